"""The two halves of a Newton step: a direction that descends, and how far to follow it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.choice import for_many_shifts, solve_vector
from .._linalg.matrix import Matrix

# Shifts start at a share of the mean diagonal that hardly bends the step. Each try costs a
# factorization, so they grow quickly, and the last spans any range of scales met in practice.
_FIRST_SHIFT = 1e-3
_SHIFT_GROWTH = 4.0
_MOST_SHIFTS = 60
# No shift works that leaves the diagonal negative, or barely positive.
_PAST_THE_DIAGONAL = 1.1
# A change in a long sum below this power of eps may be rounding alone. The gradient must then
# fall to this share, which its own rounding does not do for long.
_LEVEL_POWER = 2 / 3
_FLATTER = 0.99


class Iterate(NamedTuple):
    x: jax.Array
    value: jax.Array
    gradient: jax.Array

    @property
    def gradient_norm(self) -> jax.Array:
        return jnp.sqrt(jnp.sum(self.gradient**2))

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


class LineSearch(NamedTuple):
    shrink: float | jax.Array
    sufficient_decrease: float | jax.Array
    initial_step: float | jax.Array


def newton_direction(
    matrix: Matrix, gradient: jax.Array, last_shift: jax.Array, solver: str
) -> tuple[jax.Array, jax.Array]:
    """The Newton direction if the matrix is positive definite, or that of a shifted one that is."""
    diagonal = matrix.diagonal()
    # A zero Hessian has no scale of its own, so the gradient lends it one.
    size = jnp.mean(jnp.abs(diagonal))
    size = jnp.where(size > 0, size, jnp.max(jnp.abs(gradient)))
    first = jnp.where(last_shift > 0, last_shift / _SHIFT_GROWTH, _FIRST_SHIFT * size)
    first = jnp.maximum(first, -_PAST_THE_DIAGONAL * jnp.min(diagonal))
    first = jnp.maximum(first, jnp.finfo(first.dtype).tiny)
    matrix = for_many_shifts(matrix, solver)
    can_work = jnp.all(jnp.isfinite(matrix.values))

    def attempt(state: tuple[jax.Array, ...]) -> tuple[Any, ...]:
        tries, _, shift = state
        shift = jnp.where(tries == 0, 0, jnp.where(tries == 1, first, _SHIFT_GROWTH * shift))
        direction = -solve_vector(dataclasses.replace(matrix, shift=shift), gradient, solver)
        return tries + 1, direction, shift

    def failed(state: tuple[jax.Array, ...]) -> jax.Array:
        tries, direction, _ = state
        return can_work & (tries < _MOST_SHIFTS) & ~jnp.all(jnp.isfinite(direction))

    start = (jnp.int32(0), jnp.full_like(gradient, jnp.nan), jnp.zeros_like(first))
    _, direction, shift = jax.lax.while_loop(failed, attempt, start)
    return direction, shift


def backtrack(
    evaluate: Callable[[jax.Array], Iterate],
    start: Iterate,
    direction: jax.Array,
    slope: jax.Array,
    rule: LineSearch,
) -> tuple[Iterate, jax.Array, jax.Array]:
    """The first acceptable point along `direction`, its step length, and whether there is one."""
    eps = float(jnp.finfo(start.x.dtype).eps)
    size = jnp.abs(start.value)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, length, _ = state
        length = jnp.where(jnp.isinf(length), rule.initial_step, rule.shrink * length)
        point = evaluate(start.x + length * direction)
        change = point.value - start.value
        descends = (change < 0) & (change <= rule.sufficient_decrease * length * slope)
        # Near the optimum the decrease is lost in rounding, and the gradient has to show it.
        level = jnp.abs(change) <= eps**_LEVEL_POWER * jnp.maximum(size, 1)
        flattens = level & (point.gradient_norm < _FLATTER * start.gradient_norm)
        return point, length.astype(slope.dtype), point.is_finite & (descends | flattens)

    def rejected(state: tuple[Any, ...]) -> jax.Array:
        _, length, accepted = state
        # A shorter step could not change the value. The floor ends the search where that is zero.
        worthwhile = -length * slope > eps * jnp.maximum(size, eps**2)
        return ~accepted & jnp.isfinite(slope) & (jnp.isinf(length) | worthwhile)

    untried = start, jnp.full_like(slope, jnp.inf), jnp.array(False)
    return jax.lax.while_loop(rejected, attempt, untried)
