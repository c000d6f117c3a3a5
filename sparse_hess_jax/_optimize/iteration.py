"""The Newton loop. Each step joins three parts: a direction, its acceptance and a stopping test.

The parts can be exchanged. `Newton.with_line_search` builds those of the public `newton`, and
`chord.py` has lighter ones, which keep a factorization for several steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from .._linalg.solver import Solver
from .acceptance import Backtracking
from .bounded_objective import BoundedObjective
from .driver import RUNNING, StepRecord
from .line_search import Iterate, LineSearchOptions, LineSearchResult
from .proposal import DampedNewton
from .reporting import Recorder
from .termination import Termination

# The default limit on the number of steps.
MOST_STEPS = 200


class DirectionPart(Protocol):
    """Proposes a direction from `start`, and updates its own state `after` each step."""

    def init(self, x: jax.Array) -> Any: ...
    def propose(self, state: Any, start: Iterate, progress: Any) -> Any: ...
    def after(self, state: Any, step: StepRecord) -> Any: ...


class AcceptancePart(Protocol):
    """Decides how far to follow a proposal, and updates the rounding `noise` seen in the value."""

    def accept(
        self, noise: Any, proposal: Any, state: Any, assessment: Any
    ) -> tuple[LineSearchResult, Any]: ...


class StoppingPart(Protocol):
    """Assesses a proposal `before` it is tried, and decides `after` the step whether to go on.

    Its state is the run's progress, which has a `status`.
    """

    def init(self, point: Iterate) -> Any: ...
    def before(self, state: Any, proposal: Any) -> Any: ...
    def after(self, state: Any, proposal: Any, assessment: Any, move: LineSearchResult) -> Any: ...


class NewtonState(NamedTuple):
    """The current point, and what each part of the loop carries from step to step."""

    point: Iterate
    # The states of the direction, the acceptance, the stopping test and the recorder, in order.
    direction_state: Any
    noise: jax.Array
    progress: Any
    trace: Any


@dataclass(frozen=True)
class Newton:
    """Newton's method, put together from its parts, as a `Method` that `driver.run` runs."""

    start_at: Callable[[jax.Array], Iterate]
    direction: DirectionPart
    acceptance: AcceptancePart
    stop: StoppingPart
    recorder: Recorder | None = None

    @classmethod
    def with_line_search(
        cls,
        objective: BoundedObjective,
        solver: Solver,
        search_options: LineSearchOptions,
        eps: float,
        gtol: jax.Array | None = None,
        recorder: Recorder | None = None,
    ) -> "Newton":
        """Returns the damped Newton method with a backtracking line search.

        `eps` is the rounding unit of the coarsest variable. `gtol` is the tolerance for the
        gradient's norm. Without it, the run goes on until only rounding is left.
        """
        if gtol is not None:
            # An infinite slope must not pass for one within the tolerance.
            objective = replace(objective, steepest=jnp.maximum(1, 2 * gtol))
        max_steps = recorder.max_steps if recorder else MOST_STEPS
        return cls(
            objective.start_at,
            DampedNewton(objective, solver, search_options, gtol, eps),
            Backtracking(objective, search_options, has_gtol=gtol is not None),
            Termination(objective, gtol, max_steps, solver.proves_definiteness),
            recorder,
        )

    def init(self, x: jax.Array) -> NewtonState:
        point = self.start_at(x)
        direction_state, trace = (
            self.direction.init(point.x),
            self.recorder and self.recorder.init(point),
        )
        return NewtonState(
            point, direction_state, jnp.zeros((), x.dtype), self.stop.init(point), trace
        )

    def step(self, state: NewtonState) -> NewtonState:
        before = state.progress
        proposal = self.direction.propose(state.direction_state, state.point, before)
        assessment = self.stop.before(before, proposal)
        move, noise = self.acceptance.accept(state.noise, proposal, before, assessment)
        after = self.stop.after(before, proposal, assessment, move)
        step = StepRecord(before, proposal, assessment, move, after)
        trace = self.recorder and self.recorder.after(state.trace, step)
        return NewtonState(
            move.point, self.direction.after(state.direction_state, step), noise, after, trace
        )

    def terminate(self, state: NewtonState) -> jax.Array:
        return state.progress.status != RUNNING

    def last(self, state: NewtonState) -> NewtonState:
        """Returns what a solver's result is read from. Other methods have larger states."""
        return state
