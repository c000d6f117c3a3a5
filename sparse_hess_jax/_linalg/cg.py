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
    error: jax.Array
    # Whether all curvature so far was positive.
    positive: jax.Array
    # The value of `error` at the last check of the rate, and whether the iteration passed that
    # check.
    checked_error: jax.Array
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
    inverse_root = jax.lax.rsqrt(diagonal)

    def error_of(residual: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(residual * inverse_root))

    # `b` is scaled to unit size, so that squares neither overflow nor underflow. The scaling is a
    # product, since XLA would merge a division with the next one by multiplying the two divisors,
    # which can overflow.
    size = _power_of_two_below(jnp.max(jnp.abs(b) * inverse_root))
    b = b * _power_of_two_below(1 / size)
    first_error = error_of(b)
    target = jnp.maximum(eps**_TARGET_POWER, jnp.square(tolerance)) * first_error
    max_iterations = min(_MOST_ITERATIONS, _SPARE_ITERATIONS + _ITERATIONS_PER_VARIABLE * b.size)
    precondition = precondition or block_jacobi(matrix, diagonal)

    def unfinished(state: _CgState) -> jax.Array:
        return (
            state.positive
            & state.is_promising
            & (state.error > target)
            & (state.iterations < max_iterations)
        )

    def with_rate_checked(state: _CgState) -> _CgState:
        """Checks, when a check is due, whether the recent convergence rate meets the budget."""
        if budget is None:
            return state
        count, error = state.iterations.astype(b.dtype), state.error
        period = jnp.ceil(_TRIAL_SHARE * budget)
        is_due, gain = count % period == 0, jnp.log(state.checked_error / error)
        is_quick = (period * jnp.log(error / target) < budget * gain) & (
            count < _BUDGET_OVERRUN * budget
        )
        return state._replace(
            checked_error=jnp.where(is_due, error, state.checked_error),
            is_promising=is_quick | ~is_due,
        )

    def step(state: _CgState) -> _CgState:
        count, x, residual, direction, energy, *_ = state
        product = multiply(direction)
        curvature = _dot(direction, product)
        positive = curvature > _CURVATURE_NOISE * matrix.eps * _dot(direction, diagonal * direction)
        x, residual = x + energy / curvature * direction, residual - energy / curvature * product
        scaled = precondition(residual)
        new_energy, error = _dot(residual, scaled), error_of(residual)
        direction = scaled + new_energy / energy * direction
        last_check = state.checked_error, state.is_promising
        return with_rate_checked(
            _CgState(count + 1, x, residual, direction, new_energy, error, positive, *last_check)
        )

    scaled = precondition(b)
    positive = jnp.all(diagonal > 0) & jnp.all(jnp.isfinite(scaled))
    may_start = jnp.array(True) if budget is None else budget > 0
    first = _CgState(
        jnp.int32(0),
        0 * b,
        b,
        scaled,
        _dot(b, scaled),
        first_error,
        positive,
        first_error,
        may_start,
    )
    last = while_loop(unfinished, step, first)
    # The running residual drifts from the true one when the matrix is nearly singular.
    residual = b - multiply(last.x)
    confirmed = jnp.maximum(eps**_CONFIRMED_POWER * first_error, _RESIDUAL_SLACK * target)
    accurate = error_of(residual) <= confirmed
    solved = last.positive & (last.error <= target) & accurate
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
