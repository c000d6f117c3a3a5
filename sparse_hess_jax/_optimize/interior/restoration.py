"""The phase that restores feasibility when the line search gets nowhere (section 3.3).

It minimizes the norm of the residual, near the point at which it began. It ends as soon as the
violation has fallen, at a point that the interrupted phase's filter allows.

The paper takes the 1-norm, which needs two more unknowns for each constraint. As both phases are
one compiled loop, those would slow every step. A sum of squares needs none: each equation yields by
`give` times its multiplier, at the cost of `give / 2` times the multiplier's square.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import computed_if, tree_where, updated_if
from .barrier import Barrier, Duals, Phase
from .filter import Filter, Merit
from .functions import Evaluation
from .scaling import ScaledProblem

# The phase must leave at most this share of the violation.
_VIOLATION_LEFT = 0.9
# If it is needed again for the same barrier problem, it must reach this share of its last goal too.
# Otherwise the two phases can undo each other's work for hundreds of steps.
_GOAL_LEFT = 0.5
# A typical unit of violation costs this much, and no bound's multiplier starts a phase above it.
_PENALTY = 1e3


class Course(NamedTuple):
    """All that changes between the phases."""

    w: jax.Array
    duals: Duals
    phase: Phase
    filter: Filter


class Interrupted(NamedTuple):
    """What is kept of the main phase, with the violation that restoration must reach."""

    mu: jax.Array
    filter: Filter
    goal: jax.Array

    def again(self, course: Course, merit: Merit) -> "Interrupted":
        """Returns the record for a further interruption, at a point of this merit."""
        mu, goal = course.phase.mu, _VIOLATION_LEFT * merit.violation
        goal = jnp.where(mu == self.mu, jnp.minimum(goal, _GOAL_LEFT * self.goal), goal)
        return Interrupted(mu, course.filter.with_entry(merit), goal)


def next_course(
    problem: ScaledProblem,
    course: Course,
    at: Evaluation,
    interrupted: Interrupted,
    enters: jax.Array,
    must_leave: jax.Array,
) -> tuple[Course, jax.Array]:
    """Enters the phase, or leaves it if it may or must. Also returns whether it has left."""
    was_restoring = course.phase.is_restoring

    def changed(old: tuple[Course, jax.Array]) -> tuple[Course, jax.Array]:
        onwards = tree_where(enters, _entered(problem, old[0], at), old[0])
        back = _resumed(problem, old[0], interrupted)
        barrier = Barrier(problem, back.phase)
        merit = barrier.merit(
            back.w, back.duals.y, at.value, barrier.residual(back.w, at.constraints, 0)
        )
        may_leave = (merit.violation <= interrupted.goal) & back.filter.allows(merit, problem.eps)
        leaves = was_restoring & (may_leave | must_leave)
        back = back._replace(filter=back.filter.emptied_if(must_leave))
        return tree_where(leaves, back, onwards), leaves

    return updated_if(enters | was_restoring, changed, (course, jnp.array(False)))


def with_mu(problem: ScaledProblem, phase: Phase, mu: jax.Array, y: jax.Array) -> Phase:
    """Returns the phase for the next barrier problem, whose `give` suits what is still violated."""
    is_due = phase.is_restoring & (mu < phase.mu)
    give = computed_if(is_due, lambda: _give_for(problem, phase.give * y), phase.give)
    return phase._replace(mu=mu, give=give)


def _give_for(problem: ScaledProblem, residual: jax.Array) -> jax.Array:
    """Returns the `give` at which the squares cost as much as the paper's 1-norm would."""
    sizes = abs(residual) + problem.eps * problem.tolerance
    typical = jnp.sum(sizes * (sizes / jnp.sum(sizes)))
    return jnp.maximum(typical, problem.tolerance) / _PENALTY


def _entered(problem: ScaledProblem, course: Course, at: Evaluation) -> Course:
    w, duals, phase, _ = course
    residual = Barrier(problem, phase).residual(w, at.constraints, 0)
    mu = jnp.maximum(phase.mu, jnp.max(abs(residual), initial=0))
    phase = phase._replace(mu=mu, give=_give_for(problem, residual), anchor=w[: problem.n])
    duals = Duals(residual / phase.give, *(jnp.minimum(z, _PENALTY) for z in duals[1:]))
    return Course(w, duals, phase, Filter.starting_at(0 * mu))


def _resumed(problem: ScaledProblem, course: Course, interrupted: Interrupted) -> Course:
    """Returns to the main phase. The equations' multipliers have yet to be estimated.

    Those of the bounds are at least 1, as in a cold start. Smaller ones would give long steps,
    which the bounds cut to nothing.
    """
    phase = course.phase._replace(mu=interrupted.mu, give=0 * interrupted.mu)
    sides = zip(problem.has_bounds, Barrier(problem, phase).central(course.w), strict=True)
    lower, upper = (jnp.where(has, jnp.clip(z, 1, _PENALTY), 0) for has, z in sides)
    return Course(course.w, Duals(0 * course.duals.y, lower, upper), phase, interrupted.filter)
