"""The last part of a Newton step: whether it is needed at all, and whether the run has ended.

A run that reaches a stationary point goes on to look for negative curvature, and has converged if
there is none. The *decrement* is the fall in `f` that the gradient predicts for a Newton step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .bounded_objective import BoundedObjective
from .drift import Drift
from .driver import CONVERGED, LINE_SEARCH_FAILED, NON_FINITE, RUNNING, STEP_LIMIT
from .line_search import Iterate, LineSearchResult
from .proposal import Phase, Proposal
from .stopping import has_stalled


class Progress(NamedTuple):
    """How far a run has come. It is the state of the stopping test."""

    status: jax.Array
    steps: jax.Array
    # The norm of the gradient, and whether only the curvature remains to be looked at.
    norm: jax.Array
    is_stationary: jax.Array
    # Newton's decrement in the last step. It is infinite if the last step was no Newton step, and
    # zero if its line search failed.
    decrement: jax.Array
    # The evidence that variables run off to infinity. It is kept only if there is no `gtol`.
    drift: Drift | None

    @property
    def phase(self) -> Phase:
        is_running = self.status == RUNNING
        return Phase(is_running & ~self.is_stationary, is_running & self.is_stationary)


class Assessment(NamedTuple):
    """What a proposal shows before it is tried."""

    # Whether the decrement no longer falls, and may be noise.
    is_stalled: jax.Array
    # Whether only rounding is left.
    is_settled: jax.Array
    # Whether a stationary point has no negative curvature.
    is_minimum: jax.Array
    # Whether a step is needed, and within the limit on steps.
    is_needed: jax.Array
    # Whether a step is tried, if only to polish the point.
    is_tried: jax.Array


@dataclass(frozen=True)
class Termination:
    """Decides before each step whether to try it, and afterwards whether the run has ended."""

    objective: BoundedObjective
    # The tolerance for the gradient's norm. Without it, the run goes on until only rounding is
    # left.
    gtol: jax.Array | None
    max_steps: int
    # Whether a Newton step with no shift proves that the Hessian is positive definite.
    trusts_the_solver: bool

    def init(self, point: Iterate) -> Progress:
        norm = self.objective.norm(point)
        return Progress(
            status=jnp.where(point.is_finite, jnp.int32(RUNNING), NON_FINITE),
            steps=jnp.int32(0),
            norm=norm,
            is_stationary=self._passes(norm),
            decrement=jnp.full((), jnp.inf, point.x.dtype),
            drift=Drift.none(point.x) if self.gtol is None else None,
        )

    def before(self, state: Progress, proposal: Proposal) -> Assessment:
        phase, rounding, path = state.phase, proposal.rounding, proposal.path
        is_stalled = proposal.may_be_noise & has_stalled(proposal.decrement, state.decrement)
        is_settled = jnp.array(False)
        if self.gtol is None:
            is_wanted = phase.is_newton & ~proposal.is_arriving
            is_settled = rounding.only_rounding_is_left(
                proposal.direction, is_stalled, is_wanted, self.objective.at
            )
        is_minimum = phase.is_leaving & jnp.all(path == 0)
        goes_on = phase.is_running & ~is_settled & ~is_minimum & jnp.isfinite(proposal.slope)
        polishes = is_settled & (state.steps > 0) & rounding.may_be_short(path)
        has_steps = state.steps < self.max_steps
        return Assessment(
            is_stalled,
            is_settled,
            is_minimum,
            goes_on & has_steps,
            (goes_on | polishes) & has_steps,
        )

    def after(
        self, state: Progress, proposal: Proposal, assessment: Assessment, move: LineSearchResult
    ) -> Progress:
        """Returns the progress after the line search `move`, with the run's new status."""
        is_newton, is_leaving = state.phase
        rounding, is_taken = proposal.rounding, move.is_accepted
        norm, is_stuck = self.objective.norm(move.point), assessment.is_needed & ~is_taken
        # A point is no saddle if its negative curvature leads nowhere, to within the tolerance.
        is_futile = self._passes(norm) | rounding.is_short(move.point.x - rounding.point.x)
        is_minimum = assessment.is_minimum | (is_leaving & (is_stuck | (is_taken & is_futile)))
        if self.trusts_the_solver:
            is_minimum |= assessment.is_settled & (proposal.direction.shift == 0)
        is_stationary = assessment.is_settled | self._passes(norm)

        drift, runs_off = state.drift, jnp.array(False)
        if drift is not None:
            step = jnp.where(is_newton, rounding.significant(proposal.direction.vector), 0)
            drift = drift.after(proposal.model, step, is_taken, move.point.gradient)
            runs_off = (is_minimum | assessment.is_settled) & drift.is_seen
        # A failed line search is a stall, whose cause may be rounding. One more step finds that out
        # or, if there is a `gtol` to meet, tries another direction.
        gets_a_look = is_stuck & (state.decrement > 0)
        # The first condition that holds gives the status.
        endings = [
            (runs_off, LINE_SEARCH_FAILED),
            (is_minimum, CONVERGED),
            (is_taken | gets_a_look | (is_stationary & is_newton), RUNNING),
            (~jnp.isfinite(proposal.slope), NON_FINITE),
            (state.steps < self.max_steps, LINE_SEARCH_FAILED),
        ]
        status = jnp.int32(STEP_LIMIT)
        for condition, code in reversed(endings):
            status = jnp.where(condition, jnp.int32(code), status)
        return Progress(
            status=status,
            steps=state.steps + is_taken.astype(jnp.int32),
            norm=norm,
            is_stationary=is_stationary,
            decrement=jnp.where(is_taken, jnp.where(is_newton, proposal.decrement, jnp.inf), 0),
            drift=drift,
        )

    def _passes(self, norm: jax.Array) -> jax.Array:
        """Whether the gradient's norm is within `gtol`, or is zero if there is no `gtol`."""
        return norm <= (0 if self.gtol is None else self.gtol)
