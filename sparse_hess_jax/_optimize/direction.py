"""The direction of a step: Newton's with a damped diagonal, or one of negative curvature.

The *shift* is the multiple of the variables' scales of curvature that is added to the diagonal. A
shift *works* if the solver gives a finite solution, which it does for a positive definite matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .._base.control_flow import while_loop
from .._linalg.solver import Solver, SolverState
from .damping import Damping, brake_weights
from .model import QuadraticModel, least_curvature

# The factor by which a failed shift grows, the number of tries after which the growth speeds up,
# and the most tries. Each try costs a factorization, so shifts grow quickly. The most tries span
# any range of scales met in practice.
_SHIFT_GROWTH, _TRIES_AT_ONE_RATE, _MOST_TRIES = 4.0, 4, 40
# The first shift is at least this multiple of the one that cancels a negative diagonal, since no
# shift works that leaves the diagonal negative or barely positive.
_PAST_THE_DIAGONAL = 1.1
# The most passes of inverse iteration. The share of the wanted eigenvector starts at about 1 /
# sqrt(n), and grows by at least a third on each pass.
_MOST_PASSES = 40
# Curvature below this power of eps, times the scales, is taken for rounding.
_NEGLIGIBLE_POWER = 0.6


def negligible_shift(eps: float) -> float:
    return float(eps**_NEGLIGIBLE_POWER)


class SearchDirection(NamedTuple):
    """A direction, with the shift that gave it."""

    vector: jax.Array
    shift: jax.Array
    # All the damping that was added to each diagonal entry.
    added: jax.Array


class _ShiftSearch(NamedTuple):
    """The state of the loop in `find_direction`."""

    # The numbers of solves that have failed, and that have worked.
    tries: jax.Array
    passes: jax.Array
    shift: jax.Array
    # The right-hand side of the next solve.
    right_side: jax.Array
    vector: jax.Array
    memory: SolverState
    is_over: jax.Array


def find_direction(
    model: QuadraticModel,
    damping: Damping,
    is_stationary: jax.Array,
    is_wanted: jax.Array,
    memory: SolverState,
    solver: Solver,
    tolerance: jax.Array,
    least_shift: float,
) -> tuple[SearchDirection, SolverState]:
    """Returns the direction for the first shift that works, and the solver's new `memory`.

    The direction is NaN if no shift works, and zero unless it `is_wanted`. At a stationary point it
    is a direction of negative curvature, found by inverse iteration, or zero if there is none. Both
    kinds come from one loop, so that the solver is compiled once. `tolerance` is the share of the
    residual that an iterative solver may leave. A shift is zero, or at least `least_shift`.
    """
    dtype, no = model.gradient.dtype, jnp.array(False)
    matrix = solver.for_many_shifts(replace(model.matrix, is_lenient=True))
    braking = jnp.where(is_stationary, 0, damping.brake) * brake_weights(model)
    diagonal = model.diagonal + braking
    fallback = jnp.maximum(jnp.where(is_stationary, 0, damping.fallback), least_shift)
    first_shift = jnp.where(is_stationary, least_shift, damping.shift)
    first_shift = jnp.maximum(first_shift, _PAST_THE_DIAGONAL * jnp.max(-diagonal / model.scales))
    is_singular = jnp.any(diagonal < least_curvature(model.gradient))
    first_shift = jnp.where(
        first_shift > 0, jnp.maximum(first_shift, least_shift), jnp.where(is_singular, fallback, 0)
    )

    def attempt(search: _ShiftSearch) -> _ShiftSearch:
        tries, passes, shift, right_side, *_ = search
        shifted = replace(matrix, shift=matrix.shift + braking + shift * model.scales)
        vector, memory = solver.solve_next(shifted, right_side, tolerance, search.memory)
        works = jnp.all(jnp.isfinite(vector))

        def iterated() -> tuple[jax.Array, jax.Array, jax.Array]:
            unit = vector / jnp.max(jnp.abs(vector) * jnp.sqrt(model.scales))
            is_negative = model.curvature(unit) < -least_shift / 2 * model.squared_norm(unit)
            is_over = is_negative | (passes >= _MOST_PASSES)
            return model.scales * unit, jnp.where(is_negative, unit, 0), is_over

        is_bent = is_stationary & works & (shift > least_shift)
        flat = jnp.where(is_stationary & works, 0, vector)
        right_side, vector, is_over = computed_if(is_bent, iterated, (right_side, flat, works))
        is_hopeless = computed_if(
            ~works & ~search.is_over, lambda: ~jnp.isfinite(matrix.values).all(), no
        )
        # Inverse iteration needs a shift close to the least that works.
        haste = jnp.where(is_stationary, 1, 1 + tries // _TRIES_AT_ONE_RATE).astype(dtype)
        larger = jnp.maximum(shift * _SHIFT_GROWTH**haste, fallback)
        return _ShiftSearch(
            jnp.where(works, tries, tries + 1),
            jnp.where(works, passes + 1, passes),
            jnp.where(works, shift, larger),
            right_side,
            vector,
            memory,
            is_over | is_hopeless | (tries >= _MOST_TRIES),
        )

    right_side, zero = (
        computed_if(is_stationary, lambda: _random_start(model), -model.gradient),
        jnp.int32(0),
    )
    start = _ShiftSearch(
        zero, zero, first_shift, right_side, jnp.zeros_like(right_side), memory, ~is_wanted
    )
    last = while_loop(lambda search: ~search.is_over, attempt, start)
    return SearchDirection(
        last.vector, last.shift, braking + last.shift * model.scales
    ), last.memory


def _random_start(model: QuadraticModel) -> jax.Array:
    """Returns a start for inverse iteration. No symmetry makes it orthogonal to an eigenvector."""
    return jnp.where(model.is_free, jnp.sqrt(model.scales) * scrambled(model.scales), 0)


def scrambled(like: jax.Array) -> jax.Array:
    """Returns a vector of pseudo-random numbers between -1 and 1, with the type of `like`."""
    # Knuth's multiplicative hash, folded and applied again.
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) * jnp.uint32(2_654_435_761)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(2_654_435_761)
    return bits.astype(like.dtype) / 2.0**31 - 1
