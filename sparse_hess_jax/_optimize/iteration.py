"""The Newton loop, for the driver. Each step joins a direction, its acceptance, and a stop.

The three parts can be exchanged. `with_line_search` has those of the public `newton`, and
`chord.py` has lighter ones, which keep a factorization for several steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from .._linalg.solver import Solver
from .acceptance import Backtracking
from .bounded_objective import Landscape
from .driver import RUNNING, Step
from .line_search import Iterate, Move, Rule
from .proposal import DampedNewton
from .reporting import Recorder
from .termination import Termination

MOST_STEPS = 200


class Direction(Protocol):
    def init(self, x: jax.Array) -> Any: ...
    def propose(self, state: Any, start: Iterate, progress: Any) -> Any: ...
    def after(self, state: Any, step: Step) -> Any: ...


class Acceptance(Protocol):
    def accept(self, noise: Any, proposal: Any, state: Any, outlook: Any) -> tuple[Move, Any]: ...


class Stop(Protocol):
    """Its state is the run's progress, which has a `status`."""

    def init(self, point: Iterate) -> Any: ...
    def before(self, state: Any, proposal: Any) -> Any: ...
    def after(self, state: Any, proposal: Any, outlook: Any, move: Move) -> Any: ...


class State(NamedTuple):
    point: Iterate
    # Those of the direction, the acceptance, the stop and the recorder.
    steering: Any
    noise: jax.Array
    progress: Any
    trace: Any


@dataclass(frozen=True)
class Newton:
    start_at: Callable[[jax.Array], Iterate]
    direction: Direction
    acceptance: Acceptance
    stop: Stop
    recorder: Recorder | None = None

    @classmethod
    def with_line_search(
        cls,
        landscape: Landscape,
        solver: Solver,
        rule: Rule,
        eps: float,
        gtol: jax.Array | None = None,
        recorder: Recorder | None = None,
    ) -> "Newton":
        """`eps` is the rounding unit of the coarsest variable."""
        if gtol is not None:
            # An infinite slope must not pass for one within the tolerance.
            landscape = replace(landscape, steepest=jnp.maximum(1, 2 * gtol))
        max_steps = recorder.max_steps if recorder else MOST_STEPS
        return cls(
            landscape.start_at,
            DampedNewton(landscape, solver, rule, gtol, eps),
            Backtracking(landscape, rule, has_gtol=gtol is not None),
            Termination(landscape, gtol, max_steps, solver.proves_definiteness),
            recorder,
        )

    def init(self, x: jax.Array) -> State:
        point = self.start_at(x)
        steering, trace = self.direction.init(point.x), self.recorder and self.recorder.init(point)
        return State(point, steering, jnp.zeros((), x.dtype), self.stop.init(point), trace)

    def step(self, state: State) -> State:
        before = state.progress
        proposal = self.direction.propose(state.steering, state.point, before)
        outlook = self.stop.before(before, proposal)
        move, noise = self.acceptance.accept(state.noise, proposal, before, outlook)
        after = self.stop.after(before, proposal, outlook, move)
        step = Step(before, proposal, outlook, move, after)
        trace = self.recorder and self.recorder.after(state.trace, step)
        return State(move.point, self.direction.after(state.steering, step), noise, after, trace)

    def terminate(self, state: State) -> jax.Array:
        return state.progress.status != RUNNING
