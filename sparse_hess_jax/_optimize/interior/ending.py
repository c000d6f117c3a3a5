"""Decides whether a run has ended, and how."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import computed_if
from ..driver import (
    CONVERGED,
    INFEASIBLE,
    LINE_SEARCH_FAILED,
    NON_FINITE,
    RUNNING,
    STEP_LIMIT,
    UNBOUNDED,
)
from .divergence import Divergence
from .functions import Evaluation
from .line_search import Move
from .optimality import Errors, Report
from .restoration import Course
from .scaling import ScaledProblem

# A step is idle if rounding hides its gain, and it leaves more than this share of the least error.
_IDLE_SHARE = 0.9
# After this many idle steps the barrier parameter falls, and after the second number a run ends.
_IDLE_BEFORE_FALL, _MOST_IDLE = 2, 10
# A run ends after this many line searches in a row have failed.
_MOST_FAILURES = 8
# Noise in the derivatives may hold the scaled error above the tolerance. After this many steps
# within this multiple of it, the conditions in the user's units decide alone.
_NEAR_STEPS, _NEAR = 5, 100.0


class Progress(NamedTuple):
    status: jax.Array
    # The steps so far, with those of an earlier run, and the count at which this run must end.
    steps: jax.Array
    last_step: jax.Array
    # The counts of the latest failed line searches, idle steps and near points in a row.
    failures: jax.Array
    idle: jax.Array
    near: jax.Array
    # The least error of this barrier problem.
    least_error: jax.Array
    divergence: Divergence
    # Whether the restoration phase has converged to a feasible point, which the filter refuses.
    has_nothing_to_restore: jax.Array

    @classmethod
    def starting_at(
        cls, x: jax.Array, value: jax.Array, steps: jax.Array, last_step: jax.Array
    ) -> "Progress":
        zero, error = jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
        divergence, no = Divergence.starting_at(x, value), jnp.array(False)
        return cls(jnp.int32(RUNNING), steps, last_step, zero, zero, zero, error, divergence, no)

    @property
    def is_idling(self) -> jax.Array:
        return self.idle >= _IDLE_BEFORE_FALL

    def afresh(self) -> "Progress":
        """Returns the progress for a new barrier problem."""
        return self._replace(
            idle=0 * self.idle, least_error=jnp.full_like(self.least_error, jnp.inf)
        )

    def after(self, move: Move, has_failed: jax.Array, error: jax.Array) -> "Progress":
        """Counts a pass, after which the barrier problem has this error."""
        is_idle = move.is_level & (error >= _IDLE_SHARE * self.least_error)
        return self._replace(
            steps=self.steps + move.is_accepted.astype(jnp.int32),
            failures=jnp.where(move.is_accepted, 0, self.failures + has_failed.astype(jnp.int32)),
            idle=jnp.where(move.is_level, self.idle + is_idle.astype(jnp.int32), 0),
            least_error=jnp.where(move.is_level, jnp.minimum(self.least_error, error), error),
        )

    def judged(
        self,
        problem: ScaledProblem,
        course: Course,
        at: Evaluation,
        roundings: jax.Array,
        errors: Errors,
        least_mu: jax.Array,
        is_finite: jax.Array,
    ) -> "Progress":
        x, is_restoring = course.w[: problem.n], course.phase.is_restoring
        error = errors.for_barrier(0.0)
        near = jnp.where(error <= _NEAR * problem.tolerance, self.near + 1, 0)
        is_stuck = (self.failures >= _MOST_FAILURES) | (self.idle >= _MOST_IDLE)
        is_solved = (error <= problem.tolerance) & errors.is_centred_for(least_mu)
        is_solved |= (near > _NEAR_STEPS) | (is_stuck & (near > 0))
        is_met = ~is_restoring & (errors.feasibility <= problem.tolerance)
        divergence = self.divergence.after(x, problem.weight * at.value, is_met, problem.eps)
        has_diverged = divergence.has_diverged & divergence.was_feasible

        def in_user_units() -> tuple[jax.Array, jax.Array]:
            report = Report.of(problem, problem.variables(course.w), at, course.duals, roundings)
            return report.is_feasible, report.is_optimal

        no = jnp.array(False)
        is_feasible, is_optimal = computed_if(is_solved | has_diverged, in_user_units, (no, no))
        endings = (
            (~is_finite, NON_FINITE),
            (~is_restoring & is_solved & is_optimal, CONVERGED),
            (is_restoring & is_solved & ~is_feasible, INFEASIBLE),
            (~is_restoring & has_diverged & is_feasible, UNBOUNDED),
            (is_stuck, LINE_SEARCH_FAILED),
            (self.steps >= self.last_step, STEP_LIMIT),
        )
        status = jnp.int32(RUNNING)
        for holds, ending in reversed(endings):
            status = jnp.where(holds, ending, status)
        has_nothing_to_restore = is_restoring & is_solved & is_feasible
        return self._replace(
            status=status,
            near=near,
            divergence=divergence,
            has_nothing_to_restore=has_nothing_to_restore,
        )
