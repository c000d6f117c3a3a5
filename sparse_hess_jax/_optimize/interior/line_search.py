"""Backtracks along Newton's step until the filter accepts a point (sections 2.3 and 2.4).

If the first trial raises the violation, the constraints' curvature is the likely cause. A few
*second-order corrections* then solve again with the same factor, for the residual that was seen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import computed_if
from ..._base.control_flow import while_loop
from .filter import Judge, Merit
from .inertia import Corrected
from .newton_system import Direction, NewtonSystem

# The most corrections, and the share of the violation that each may leave.
_MOST_CORRECTIONS, _CORRECTED_SHARE = 4, 0.99
# The barrier function may hold rounding noise of this power of eps, times its size. That allows for
# terms which cancel in a third of their digits.
_NOISE_POWER = 2 / 3
# A step of this many rounding units in each unknown is too short to be judged (section 3.9).
_TINY_STEP = 10


class Move(NamedTuple):
    """A trial point `w`, which lies this `length` along the `direction`."""

    w: jax.Array
    merit: Merit
    direction: Direction
    length: jax.Array
    is_accepted: jax.Array
    # Whether the step is so small that only rounding could be seen in its merit.
    is_level: jax.Array
    # Whether the last trial to be refused was refused only by the filter.
    was_blocked: jax.Array


class _Search(NamedTuple):
    last: Move
    # The length along the plain direction, and the number of corrections that have been started.
    # That number is negative once the search backtracks.
    length: jax.Array
    corrections: jax.Array
    # The residual for the next correction.
    residual: jax.Array
    goes_on: jax.Array


def line_search(
    system: NewtonSystem,
    step: Corrected,
    w: jax.Array,
    y: jax.Array,
    residual: jax.Array,
    judge: Judge,
    is_feasible: jax.Array,
    is_wanted: jax.Array,
) -> tuple[Move, jax.Array]:
    """Returns the last trial, and the length by which it was judged.

    `is_feasible` says that the `residual` at `w` is within the tolerance.
    """
    barrier, current, eps = system.barrier, judge.current, judge.eps
    size = jnp.max(abs(step.direction.w) / (1 + abs(w)))
    shortest = jnp.maximum(judge.shortest_length, eps / jnp.maximum(size, 1))
    noise = eps**_NOISE_POWER * (1 + abs(current.value))

    def correction(residual: jax.Array) -> tuple[Direction, jax.Array]:
        direction = system.solve(step.factored, residual)
        return direction, barrier.longest_step(w, direction.w)

    def attempt(state: _Search) -> _Search:
        is_correcting, plain = state.corrections > 0, (step.direction, state.length)
        direction, length = computed_if(
            is_correcting & state.goes_on, lambda: correction(state.residual), plain
        )
        trial = barrier.moved(w, length * direction.w)
        objective, constraints = barrier.problem.functions.values(barrier.problem.variables(trial))
        multipliers = y + length * direction.y
        left = barrier.residual(trial, constraints, multipliers)
        merit = barrier.merit(trial, multipliers, objective, left)
        is_finite = jnp.isfinite(objective) & jnp.isfinite(merit.violation + merit.value)

        is_flat = (abs(judge.slope) <= noise) & (merit.value - current.value <= noise)
        is_flat &= jnp.max(abs(left), initial=0) <= barrier.problem.tolerance
        is_level = is_feasible & (is_flat | (size < _TINY_STEP * eps))
        is_progress = judge.is_progress(merit, state.length)
        is_allowed = judge.filter.allows(merit, eps)
        is_accepted = is_finite & (is_level | (is_progress & is_allowed))
        was_blocked = jnp.where(is_accepted, state.last.was_blocked, is_finite & is_progress)

        helps = merit.violation <= _CORRECTED_SHARE * state.last.merit.violation
        is_first = (state.corrections == 0) & (merit.violation >= current.violation)
        corrects = jnp.where(
            is_correcting, helps & (state.corrections < _MOST_CORRECTIONS), is_first
        )
        corrects &= is_finite & (merit.violation > 0)
        following = jnp.where(corrects | is_accepted, state.length, state.length / 2)
        return _Search(
            Move(trial, merit, direction, length, is_accepted, is_level, was_blocked),
            following,
            jnp.where(corrects, state.corrections + 1, -1),
            length * state.residual + left,
            ~is_accepted & (corrects | (following >= shortest)),
        )

    longest, no = barrier.longest_step(w, step.direction.w), jnp.array(False)
    untried = Move(w, current, step.direction, 0 * longest, no, no, no)
    start = _Search(untried, longest, jnp.int32(0), residual, is_wanted & step.is_found)
    last = while_loop(lambda state: state.goes_on, attempt, start)
    return last.last, last.length
