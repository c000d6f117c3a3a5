"""Shifts the diagonal of Newton's matrix until its step is one towards a minimum (section 3.1).

That holds if the matrix has a positive eigenvalue for each variable, and a negative one for each
constraint. The *primal* shift makes up for negative curvature, and the *dual* shift for equations
that depend on one another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.control_flow import while_loop
from .newton_system import Direction, Factored, NewtonSystem

# The first primal shift of a run, and the range of all.
_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-20, 1e20
# A search starts at this share of the last shift. It grows by the next factor, or by the last
# factor if it is the run's first.
_SHRINKING, _GROWTH, _FIRST_GROWTH = 1 / 3, 8.0, 100.0
# The dual shift is the root of the rounding unit, times this power of the barrier parameter.
_DUAL_POWER = 0.25
# A singular matrix is slow to factor, so a dual shift is kept for this many further steps.
_DUAL_STEPS = 8


class ShiftMemory(NamedTuple):
    """The last primal shift that was not zero, and the steps for which the dual one stays."""

    primal: jax.Array
    dual_steps: jax.Array


class Corrected(NamedTuple):
    factored: Factored
    direction: Direction
    is_found: jax.Array


class _Attempt(NamedTuple):
    last: Corrected
    # The shifts to try next.
    primal: jax.Array
    dual: jax.Array
    goes_on: jax.Array


def dual_shift_for(mu: jax.Array, eps: float) -> jax.Array:
    return eps**0.5 * mu**_DUAL_POWER


def raised(shift: jax.Array) -> jax.Array:
    """Returns a primal shift that gives a much shorter step than this one."""
    return jnp.maximum(_FIRST_GROWTH * shift, _FIRST_SHIFT)


def corrected(
    system: NewtonSystem,
    residual: jax.Array,
    old: Factored,
    memory: ShiftMemory,
    least_shift: jax.Array,
    is_wanted: jax.Array,
) -> tuple[Corrected, ShiftMemory]:
    """Returns the step for the first shifts that will do. `old` only lends its memory."""
    problem = system.barrier.problem
    n, m = problem.n, problem.functions.m
    dual_shift = dual_shift_for(system.barrier.phase.mu, problem.eps)
    has_history = (memory.primal > 0) & ~system.barrier.phase.is_restoring
    first = jnp.where(
        has_history, jnp.maximum(_SHRINKING * memory.primal, _LEAST_SHIFT), _FIRST_SHIFT
    )

    def attempt(state: _Attempt) -> _Attempt:
        factored = system.factored(jnp.where(state.goes_on, state.primal, jnp.nan), state.dual)
        positive, negative, _ = system.inertia(factored)
        direction = system.solve(factored, residual)
        is_solved = jnp.isfinite(direction.w.sum() + direction.y.sum())
        is_found = is_solved & (positive == n) & (negative == m)
        may_be_dependent = (state.dual == 0) & (m > 0) & (~is_solved | (negative < m))
        growth = jnp.where(has_history, _GROWTH, _FIRST_GROWTH).astype(first.dtype)
        larger = jnp.where(state.primal > 0, growth * state.primal, first)
        # More negative eigenvalues than constraints show that the dual shift alone will not do.
        primal = jnp.where(may_be_dependent & (negative <= m), state.primal, larger)
        dual = jnp.where(may_be_dependent, dual_shift, state.dual)
        goes_on = ~is_found & (primal <= _MOST_SHIFT)
        return _Attempt(Corrected(factored, direction, is_found), primal, dual, goes_on)

    none = Direction(jnp.zeros_like(system.gradient), jnp.zeros_like(residual))
    dual = jnp.where(memory.dual_steps > 0, dual_shift, 0)
    start = _Attempt(Corrected(old, none, jnp.array(False)), least_shift, dual, is_wanted)
    result = while_loop(lambda state: state.goes_on, attempt, start).last
    _, primal, dual = result.factored
    is_new = result.is_found & (dual > 0) & (memory.dual_steps == 0)
    return result, ShiftMemory(
        jnp.where(result.is_found & (primal > 0), primal, memory.primal),
        jnp.where(is_new, _DUAL_STEPS, jnp.maximum(memory.dual_steps - 1, 0)),
    )
