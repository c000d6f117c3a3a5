"""Conjugate gradients with a diagonal preconditioner, in pure JAX (Hestenes and Stiefel 1952)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .matrix import Matrix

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


class _State(NamedTuple):
    iterations: jax.Array
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    # The squared residual, weighted by the inverse diagonal.
    energy: jax.Array
    positive: jax.Array


def conjugate_gradients(
    matrix: Matrix, b: jax.Array, iterations: int = _MOST_ITERATIONS
) -> tuple[jax.Array, jax.Array]:
    """The solution or NaN, and whether all curvature met on the way was positive."""
    eps = float(jnp.finfo(b.dtype).eps)
    diagonal, tabled = matrix.diagonal(), matrix.for_many_products()
    # At unit size the squares can neither overflow nor vanish.
    size = jnp.maximum(jnp.max(jnp.abs(b) / jnp.sqrt(diagonal)), jnp.finfo(b.dtype).tiny)
    b = b / size
    start = _dot(b, b / diagonal)
    target = eps**_TARGET_POWER * start
    iterations = min(iterations, _SPARE_ITERATIONS + _ITERATIONS_PER_VARIABLE * b.size)

    def unfinished(state: _State) -> jax.Array:
        return state.positive & (state.energy > target) & (state.iterations < iterations)

    def step(state: _State) -> _State:
        count, x, residual, direction, energy, _ = state
        product = tabled @ direction
        curvature = _dot(direction, product)
        positive = curvature > _CURVATURE_NOISE * matrix.eps * _dot(direction, diagonal * direction)
        x, residual = x + energy / curvature * direction, residual - energy / curvature * product
        left = _dot(residual, residual / diagonal)
        direction = residual / diagonal + left / energy * direction
        return _State(count + 1, x, residual, direction, left, positive)

    first = _State(jnp.int32(0), 0 * b, b, b / diagonal, start, jnp.all(diagonal > 0))
    last = jax.lax.while_loop(unfinished, step, first)
    # The running residual drifts from the true one when the matrix is nearly singular.
    residual = b - matrix @ last.x
    accurate = _dot(residual, residual / diagonal) <= eps**_CONFIRMED_POWER * start
    solved = last.positive & (last.energy <= target) & accurate
    return jnp.where(solved, size * last.x, jnp.nan), last.positive


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    # A matrix product would run at reduced precision on some accelerators.
    return jnp.sum(a * b)
