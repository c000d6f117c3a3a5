"""Conjugate gradients with a preconditioner, in pure JAX (Hestenes and Stiefel 1952)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.control_flow import while_loop
from .matrix import Matrix
from .preconditioner import block_jacobi

# n iterations would do without rounding. Far past that, or past minutes, more will not help.
_ITERATIONS_PER_VARIABLE = 10
_SPARE_ITERATIONS = 100
_MOST_ITERATIONS = 50_000
# Powers of eps for the squared residual. Iterating ends with three quarters of the digits, as the
# last ones may never come. The true residual must then confirm half of those.
_TARGET_POWER = 1.5
_CONFIRMED_POWER = 0.75
# Curvature below this many rounding units of the diagonal's cannot be told from zero.
_CURVATURE_NOISE = 4
# The rate of convergence is judged each time that this share of a budget has been spent. It falls
# after the first few iterations, so only the latest count.
_TRIAL_SHARE = 0.15


class _CgState(NamedTuple):
    iterations: jax.Array
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    # The squared residual, weighted by the preconditioner and by the inverse diagonal.
    energy: jax.Array
    left: jax.Array
    positive: jax.Array
    # `left` when the rate was last judged, and the verdict.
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
    """The solution or NaN, and whether all curvature met on the way was positive.

    With a `budget`, it gives up once it expects to need more iterations than that to finish. A
    `tolerance` is the share of the residual that may be left.
    """
    eps = float(jnp.finfo(b.dtype).eps)
    diagonal, multiply = matrix.diagonal(), multiply or matrix.for_many_products().__matmul__
    root = jax.lax.rsqrt(diagonal)

    def weighed(residual: jax.Array) -> jax.Array:
        return jnp.sum(jnp.square(residual * root))

    # At unit size the squares can neither overflow nor vanish. This multiplies, since XLA would
    # join a division with the next one by multiplying the two divisors, which can overflow.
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
        if budget is None:
            return state
        count, left = state.iterations.astype(b.dtype), state.left
        period = jnp.ceil(_TRIAL_SHARE * budget)
        is_due, gain = count % period == 0, jnp.log(state.judged / left)
        is_quick = (period * jnp.log(left / target) < budget * gain) & (count < 2 * budget)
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
    confirmed = jnp.maximum(eps**_CONFIRMED_POWER * start, 2 * target)
    accurate = weighed(residual) <= confirmed
    solved = last.positive & (last.left <= target) & accurate
    return jnp.where(solved, size * last.x, jnp.nan), last.positive


def _power_of_two_below(size: jax.Array) -> jax.Array:
    """Both it and its inverse are normal numbers, and scaling by either rounds nothing."""
    info = jnp.finfo(size.dtype)
    size = jnp.clip(size, info.tiny, 1 / info.tiny)
    bits = jax.lax.bitcast_convert_type(size, f"int{info.bits}")
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    # A matrix product would run at reduced precision on some accelerators.
    return jnp.sum(a * b)
