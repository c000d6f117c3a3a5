"""Conjugate gradients with a preconditioner, in pure JAX (Hestenes and Stiefel 1952)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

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
# The rate of convergence is judged only after this share of a budget.
_TRIAL_SHARE = 0.2


class _State(NamedTuple):
    iterations: jax.Array
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    # The squared residual, weighted by the preconditioner and by the inverse diagonal.
    energy: jax.Array
    left: jax.Array
    positive: jax.Array


def conjugate_gradients(
    matrix: Matrix, b: jax.Array, budget: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """The solution or NaN, and whether all curvature met on the way was positive.

    With a `budget`, it gives up once it expects to need more iterations than that to finish.
    """
    eps = float(jnp.finfo(b.dtype).eps)
    diagonal, tabled = matrix.diagonal(), matrix.for_many_products()
    # At unit size the squares can neither overflow nor vanish.
    size = jnp.maximum(jnp.max(jnp.abs(b) / jnp.sqrt(diagonal)), jnp.finfo(b.dtype).tiny)
    b = b / size
    start = _dot(b, b / diagonal)
    target = eps**_TARGET_POWER * start
    most = min(_MOST_ITERATIONS, _SPARE_ITERATIONS + _ITERATIONS_PER_VARIABLE * b.size)
    precondition = block_jacobi(matrix, diagonal)

    def unfinished(state: _State) -> jax.Array:
        count, left = state.iterations, state.left
        goes_on = state.positive & (left > target) & (count < most)
        if budget is None:
            return goes_on
        is_promising = count * jnp.log(left / target) < budget * jnp.log(start / left)
        return goes_on & ((count < _TRIAL_SHARE * budget) | (is_promising & (count < 2 * budget)))

    def step(state: _State) -> _State:
        count, x, residual, direction, energy, *_ = state
        product = tabled @ direction
        curvature = _dot(direction, product)
        positive = curvature > _CURVATURE_NOISE * matrix.eps * _dot(direction, diagonal * direction)
        x, residual = x + energy / curvature * direction, residual - energy / curvature * product
        scaled = precondition(residual)
        new, left = _dot(residual, scaled), _dot(residual, residual / diagonal)
        return _State(
            count + 1, x, residual, scaled + new / energy * direction, new, left, positive
        )

    scaled = precondition(b)
    positive = jnp.all(diagonal > 0) & jnp.all(jnp.isfinite(scaled))
    first = _State(jnp.int32(0), 0 * b, b, scaled, _dot(b, scaled), start, positive)
    last = jax.lax.while_loop(unfinished, step, first)
    # The running residual drifts from the true one when the matrix is nearly singular.
    residual = b - matrix @ last.x
    accurate = _dot(residual, residual / diagonal) <= eps**_CONFIRMED_POWER * start
    solved = last.positive & (last.left <= target) & accurate
    return jnp.where(solved, size * last.x, jnp.nan), last.positive


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    # A matrix product would run at reduced precision on some accelerators.
    return jnp.sum(a * b)
