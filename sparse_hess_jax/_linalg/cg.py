"""Conjugate gradients with a preconditioner, in pure JAX (Hestenes and Stiefel 1952)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.control_flow import while_loop
from .matrix import Matrix
from .preconditioner import block_jacobi

# These three set the iteration limit. Without rounding, n iterations would suffice. Far beyond that
# number, or after minutes of work, more iterations will not help.
_ITERATIONS_PER_VARIABLE = 10
_SPARE_ITERATIONS = 100
_MOST_ITERATIONS = 50_000
# Tolerances on the squared relative residual, as powers of eps. The iteration stops at three
# quarters of the digits, since it may never reach the last ones. The recomputed residual must then
# confirm half of the digits that were aimed for.
_TARGET_POWER = 1.5
_CONFIRMED_POWER = 0.75
# The curvature along a direction cannot be told from zero if it is below this many rounding units
# of the curvature that the diagonal alone gives.
_CURVATURE_NOISE = 4
# The convergence rate is checked each time that this fraction of the budget has been spent. The
# rate falls after the first few iterations, so each check uses only those since the last check.
_TRIAL_SHARE = 0.15
# An iteration that still looks promising may overrun its budget by this factor.
_BUDGET_OVERRUN = 2
# The true residual drifts from the running one, and so may pass the target by this factor.
_RESIDUAL_SLACK = 2


class _CgState(NamedTuple):
    iterations: jax.Array
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    # The squared norm of the residual, weighted by the preconditioner.
    energy: jax.Array
    # The squared norm of the residual, weighted by the inverse diagonal. It decides convergence.
    left: jax.Array
    # Whether all curvature so far was positive.
    positive: jax.Array
    # The value of `left` at the last check of the rate, and whether the iteration passed that
    # check.
    judged: jax.Array
    is_promising: jax.Array


def conjugate_gradients(
    matrix: Matrix,
    b: jax.Array,
    budget: jax.Array | None = None,
    multiply: Callable[[jax.Array], jax.Array] | None = None,
    precondition: Callable[[jax.Array], jax.Array] | None = None,
    tolerance: ArrayLike = 0.0,
) -> tuple[jax.Array, jax.Array]:
    """Returns the solution or NaN, and whether all curvature met on the way was positive.

    With a `budget`, the iteration gives up once it expects to need more than that many further
    steps, or at the first check after twice that many. `tolerance` is the relative residual at
    which it may stop. `multiply` replaces the matrix's own product, and `precondition` replaces
    block Jacobi.
    """
    eps = float(jnp.finfo(b.dtype).eps)
    diagonal, multiply = matrix.diagonal(), multiply or matrix.for_many_products().__matmul__
    root = jax.lax.rsqrt(diagonal)

    def weighed(residual: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(residual * root))

    # `b` is scaled to unit size, so that squares neither overflow nor underflow. The scaling is a
    # product, since XLA would merge a division with the next one by multiplying the two divisors,
    # which can overflow.
    size = _power_of_two_below(jnp.max(jnp.abs(b) * root))
    b = b * _power_of_two_below(1 / size)
    start = weighed(b)
    target = jnp.maximum(eps**_TARGET_POWER, jnp.square(tolerance)) * start
    most = min(_MOST_ITERATIONS, _SPARE_ITERATIONS + _ITERATIONS_PER_VARIABLE * b.size)
    precondition = precondition or block_jacobi(matrix, diagonal)

    def unfinished(state: _CgState) -> jax.Array:
        return (
            state.positive & state.is_promising & (state.left > target) & (state.iterations < most)
        )

    def judged(state: _CgState) -> _CgState:
        """Checks, when a check is due, whether the recent convergence rate meets the budget."""
        if budget is None:
            return state
        count, left = state.iterations.astype(b.dtype), state.left
        period = jnp.ceil(_TRIAL_SHARE * budget)
        is_due, gain = count % period == 0, jnp.log(state.judged / left)
        is_quick = (period * jnp.log(left / target) < budget * gain) & (
            count < _BUDGET_OVERRUN * budget
        )
        return state._replace(
            judged=jnp.where(is_due, left, state.judged), is_promising=is_quick | ~is_due
        )

    def step(state: _CgState) -> _CgState:
        count, x, residual, direction, energy, *_ = state
        product = multiply(direction)
        curvature = _dot(direction, product)
        positive = curvature > _CURVATURE_NOISE * matrix.eps * _dot(direction, diagonal * direction)
        x, residual = x + energy / curvature * direction, residual - energy / curvature * product
        scaled = precondition(residual)
        new, left = _dot(residual, scaled), weighed(residual)
        direction = scaled + new / energy * direction
        return judged(_CgState(count + 1, x, residual, direction, new, left, positive, *state[-2:]))

    scaled = precondition(b)
    positive = jnp.all(diagonal > 0) & jnp.all(jnp.isfinite(scaled))
    may_start = jnp.array(True) if budget is None else budget > 0
    first = _CgState(
        jnp.int32(0), 0 * b, b, scaled, _dot(b, scaled), start, positive, start, may_start
    )
    last = while_loop(unfinished, step, first)
    # The running residual drifts from the true one when the matrix is nearly singular.
    residual = b - multiply(last.x)
    confirmed = jnp.maximum(eps**_CONFIRMED_POWER * start, _RESIDUAL_SLACK * target)
    accurate = weighed(residual) <= confirmed
    solved = last.positive & (last.left <= target) & accurate
    return jnp.where(solved, size * last.x, jnp.nan), last.positive


def _power_of_two_below(size: jax.Array) -> jax.Array:
    """Rounds `size` down to a power of two, so that scaling by the result is exact.

    The result is clipped so that both it and its inverse are normal numbers.
    """
    info = jnp.finfo(size.dtype)
    size = jnp.clip(size, info.tiny, 1 / info.tiny)
    bits = jax.lax.bitcast_convert_type(size, f"int{info.bits}")
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    # A matrix product would run at reduced precision on some accelerators.
    return jnp.sum(a * b)
