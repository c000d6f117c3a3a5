"""The phase that restores feasibility when the line search finds no step (section 3.3).

It minimizes the 1-norm of the residual, near the point at which it began. It ends as soon as the
violation has fallen, at a point that the interrupted phase's filter allows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .barrier import PENALTY, Barrier, Duals, Phase
from .filter import Filter, Merit
from .functions import Evaluation
from .scaling import ScaledProblem

# The phase must leave at most this share of the violation.
_VIOLATION_LEFT = 0.9
# If it is needed again for the same barrier problem, it must reach this share of its last goal too.
# Otherwise the two phases can undo each other's work for hundreds of steps.
_GOAL_LEFT = 0.5
# Afterwards no bound's multiplier starts above this.
_LARGEST_MULTIPLIER = 1e3


class Course(NamedTuple):
    """All that changes between the phases."""

    w: jax.Array
    duals: Duals
    phase: Phase
    filter: Filter


class Interrupted(NamedTuple):
    """What is kept of the main phase."""

    mu: jax.Array
    filter: Filter
    # The violation that the phase must reach.
    goal: jax.Array

    def again(self, course: Course, merit: Merit) -> "Interrupted":
        """Returns the record for a further interruption, at a point of this merit."""
        mu, goal = course.phase.mu, _VIOLATION_LEFT * merit.violation
        goal = jnp.where(mu == self.mu, jnp.minimum(goal, _GOAL_LEFT * self.goal), goal)
        return Interrupted(mu, course.filter.with_entry(merit), goal)


def _without_elastics(problem: ScaledProblem, w: jax.Array) -> jax.Array:
    return w.at[problem.n + problem.functions.m :].set(0)


def entered(problem: ScaledProblem, course: Course, at: Evaluation) -> Course:
    """Starts the phase or, if it has started, centres its elastic unknowns again."""
    phase, w = course.phase, _without_elastics(problem, course.w)
    residual, is_again = Barrier(problem, phase).residual(w, at.constraints), phase.is_restoring
    mu = jnp.where(is_again, phase.mu, jnp.maximum(phase.mu, jnp.max(abs(residual), initial=0)))
    # With these, the equations hold and the barrier function is least. The form avoids cancelling.
    unit, size = mu / PENALTY, abs(residual)
    smaller = unit / 2 * (1 + unit / (size + jnp.hypot(size, unit)))
    p, q = smaller + jnp.maximum(residual, 0), smaller + jnp.maximum(-residual, 0)
    kept = problem.n + problem.functions.m
    w = jnp.concatenate([w[:kept], p, q])
    lower = jnp.concatenate([jnp.minimum(course.duals.lower[:kept], PENALTY), mu / p, mu / q])
    duals = Duals(0 * residual, lower, jnp.minimum(course.duals.upper, PENALTY))
    anchor = jnp.where(is_again, phase.anchor, w[: problem.n])
    phase = phase._replace(mu=mu, is_restoring=jnp.array(True), anchor=anchor)
    return Course(w, duals, phase, Filter.starting_at(0 * mu))


def resumed(problem: ScaledProblem, course: Course, interrupted: Interrupted) -> Course:
    """Returns to the main phase. The equations' multipliers have yet to be estimated."""
    phase = course.phase._replace(mu=interrupted.mu, is_restoring=jnp.array(False))
    w = _without_elastics(problem, course.w)
    lower, upper = (jnp.minimum(z, _LARGEST_MULTIPLIER) for z in Barrier(problem, phase).central(w))
    return Course(w, Duals(0 * course.duals.y, lower, upper), phase, interrupted.filter)


def has_restored(
    problem: ScaledProblem, course: Course, at: Evaluation, interrupted: Interrupted
) -> jax.Array:
    w, _, phase, old_filter = resumed(problem, course, interrupted)
    barrier = Barrier(problem, phase)
    merit = Merit(jnp.sum(abs(barrier.residual(w, at.constraints))), barrier.value(w, at.value))
    has_fallen = merit.violation <= interrupted.goal
    return has_fallen & old_filter.allows(merit, problem.eps)
