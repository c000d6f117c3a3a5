"""Newton's method on flat vectors, for the driver: a direction, its acceptance, and a stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.solver import Solver
from .acceptance import Backtracking
from .driver import RUNNING
from .landscape import Landscape
from .line_search import Iterate, Rule
from .proposal import DampedNewton, Steering
from .reporting import NewtonStep
from .termination import Progress, Termination

MOST_STEPS = 200
Report = Callable[[jax.Array, NewtonStep], None]


class Trace(NamedTuple):
    """One number for each step. Under `jit` each has length `max_steps`, padded with NaN."""

    value: jax.Array
    slope: jax.Array
    step_length: jax.Array


class State(NamedTuple):
    point: Iterate
    # Those of the direction, the acceptance and the termination.
    steering: Steering
    noise: jax.Array
    progress: Progress
    trace: Trace


@dataclass(frozen=True)
class Newton:
    landscape: Landscape
    direction: DampedNewton
    acceptance: Backtracking
    termination: Termination
    # It gets each step, and whether that was taken.
    report: Report

    @classmethod
    def with_line_search(
        cls,
        landscape: Landscape,
        solver: Solver,
        rule: Rule,
        eps: float,
        gtol: jax.Array | None = None,
        max_steps: int = MOST_STEPS,
        report: Report = lambda *_: None,
    ) -> "Newton":
        """`eps` is the rounding unit of the coarsest variable."""
        if gtol is not None:
            # An infinite slope must not pass for one within the tolerance.
            landscape = replace(landscape, steepest=jnp.maximum(1, 2 * gtol))
        return cls(
            landscape,
            DampedNewton(landscape, solver, rule, gtol, eps),
            Backtracking(landscape, rule, tries_zeros=gtol is None),
            Termination(landscape, gtol, max_steps, solver.proves_definiteness),
            report,
        )

    def init(self, x: jax.Array) -> State:
        if (box := self.landscape.box) is not None:
            x = jnp.where(box.lower <= box.upper, box.project(x), jnp.nan)
        point, length = self.landscape.at(x), max(self.termination.max_steps, 1)
        trace = Trace(*(jnp.zeros(length, like.dtype) for like in (point.value, x, x)))
        parts = self.direction.init(x), self.acceptance.init(x), self.termination.init(point)
        return State(point, *parts, trace)

    def step(self, state: State) -> State:
        """A Newton step or, at a stationary point, one off a saddle. Either may prove needless."""
        before, phase = state.progress, state.progress.phase
        proposal = self.direction.propose(state.steering, state.point, before.norm, phase)
        outlook = self.termination.before(before, proposal)
        # With a `gtol` to meet, steps go on after a stall, and are judged by the gradient.
        is_at_noise = outlook.is_stalled & phase.is_newton & (self.termination.gtol is not None)
        move, noise = self.acceptance.accept(
            state.noise, proposal, before.norm, outlook.is_tried, is_at_noise
        )
        after = self.termination.after(before, proposal, outlook, move)
        is_stuck_in_noise = outlook.is_needed & outlook.is_stalled & ~move.is_accepted
        steering = self.direction.after(
            state.steering, proposal, move, phase, after.norm / before.norm, is_stuck_in_noise
        )

        point, shift = move.point, jnp.mean(proposal.direction.added)
        row = point.value, proposal.slope, move.length
        trace = Trace(*(c.at[before.steps].set(v) for c, v in zip(state.trace, row, strict=True)))
        step = NewtonStep(after.steps, point.x, point.value, after.norm, *row[1:], shift)
        self.report(move.is_accepted, step)
        return State(point, steering, noise, after, trace)

    def terminate(self, state: State) -> jax.Array:
        return state.progress.status != RUNNING
