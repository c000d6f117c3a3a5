"""The second part of a Newton step: how far to follow the proposed direction, if at all."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .bounded_objective import BoundedObjective
from .line_search import LineSearchOptions, LineSearchResult, search_line
from .proposal import Proposal
from .termination import Assessment, Progress


@dataclass(frozen=True)
class Backtracking:
    """Chooses the length of a step by a backtracking line search."""

    objective: BoundedObjective
    search_options: LineSearchOptions
    # Whether the run stops at a gradient tolerance, instead of when only rounding is left.
    has_gtol: bool

    def accept(
        self, noise: jax.Array, proposal: Proposal, state: Progress, assessment: Assessment
    ) -> tuple[LineSearchResult, jax.Array]:
        """Returns the result of the line search, and the `noise` to pass to the next step.

        `noise` is the rounding noise seen in `f`, or zero if there is no more than expected. It is
        reset after a decrease that is larger than the noise.
        """
        objective, rounding, start = self.objective, proposal.rounding, proposal.rounding.point
        move, level = search_line(
            lambda length: objective.trial(start, length * proposal.path),
            start,
            self.search_options,
            rounding.noise_levels(noise, proposal.may_be_noise),
            proposal.longest,
            assessment.is_tried,
            lambda point: objective.norm(point) < state.norm,
            # With a `gtol` to meet, steps go on after a stall, and are judged by the gradient.
            assessment.is_stalled & state.phase.is_newton & self.has_gtol,
        )
        if not self.has_gtol:
            # Variables that are on their way to zero are tried at zero.
            is_zeroed = rounding.vanishing(move.point.x) & move.is_accepted
            move = move._replace(point=objective.with_zeros_if_better(move.point, is_zeroed))
        gain = (start.value - move.point.value).astype(level.dtype)
        return move, jnp.where((gain <= level) & (level > rounding.level), level, 0)
