"""The first part of a Newton step: the direction to search along, and the state that adapts it.

Newton's system is solved for the *free* variables. The others are in the active set of the bounds,
where each takes a diagonal step of its own, or are ignored by the objective.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if, tree_where
from .._base.xla import blank_result
from .._linalg.matrix import Matrix
from .._linalg.solver import Solver, SolverState
from .bounded_objective import BoundedObjective
from .damping import Damping
from .direction import SearchDirection, find_direction, negligible_shift
from .driver import StepRecord
from .line_search import Iterate, LineSearchOptions
from .model import QuadraticModel
from .stopping import RoundingLevels

# Conjugate gradients may leave at most this share of the residual, and less as the steps do better
# (Eisenstat and Walker 1996). A system of fewer than this many variables is solved fully, which
# costs little.
_LOOSEST, _LEAST_SOLVED_LOOSELY = 0.1, 1_000
# The last step need only bring the gradient to this share of `gtol`.
_GTOL_MARGIN = 0.3
# The tolerance in a search for negative curvature, as a share of 1 / sqrt(n). The wanted
# eigenvector makes up about 1 / sqrt(n) of the starting vector, and the solve must resolve it.
_MODE_SHARE = 0.01


class Phase(NamedTuple):
    """What a step is for. Both flags are false for a batch element whose run has ended."""

    is_newton: jax.Array
    # At a stationary point, a step looks for negative curvature, by which to leave a saddle.
    is_leaving: jax.Array

    @property
    def is_running(self) -> jax.Array:
        return self.is_newton | self.is_leaving


class DirectionState(NamedTuple):
    """What the choice of a direction keeps from one step to the next."""

    damping: Damping
    memory: SolverState
    # The latest model's scales and ignored variables. At the end they are those at the solution.
    scales: jax.Array
    is_ignored: jax.Array
    # The largest magnitude that each variable has had.
    reach: jax.Array
    # The share of the gradient's norm that the last step has left.
    fall: jax.Array
    # What a subclass of `DampedNewton` keeps besides.
    extra: Any = None


class Proposal(NamedTuple):
    """A direction to search along, with what the line search and the stopping test need to know."""

    model: QuadraticModel
    rounding: RoundingLevels
    # `direction` moves the free variables, and `path` moves all. `slope` is that of `f` along
    # `path`.
    direction: SearchDirection
    path: jax.Array
    slope: jax.Array
    # Whether a variable that is not free moves towards its bound.
    is_arriving: jax.Array
    # The longest multiple of the path that is worth trying.
    longest: jax.Array
    memory: SolverState

    @property
    def decrement(self) -> jax.Array:
        """Newton's decrement: the fall in `f` that the gradient predicts for the free variables."""
        return -jnp.sum(self.model.gradient * self.direction.vector)

    @property
    def may_be_noise(self) -> jax.Array:
        return self.rounding.may_be_noise(self.direction.vector, self.decrement)


@dataclass(frozen=True)
class DampedNewton:
    """Proposes Newton's direction with a damped diagonal, or one of negative curvature."""

    objective: BoundedObjective
    solver: Solver
    search_options: LineSearchOptions
    gtol: jax.Array | None
    # The rounding unit of the coarsest variable.
    eps: float

    @property
    def least_shift(self) -> float:
        return negligible_shift(self.eps)

    def init(self, x: jax.Array) -> DirectionState:
        blank = blank_result(lambda: self.objective.hessian(x))
        return DirectionState(
            damping=Damping.none(x.dtype),
            memory=self.solver.start_series(blank),
            scales=jnp.zeros_like(x),
            is_ignored=jnp.zeros(x.shape, bool),
            reach=jnp.abs(x),
            fall=jnp.ones((), x.dtype),
        )

    def matrix_at(self, state: DirectionState, start: Iterate, progress: Any) -> Matrix:
        return self.objective.hessian(start.inner)

    def propose(self, state: DirectionState, start: Iterate, progress: Any) -> Proposal:
        """Returns a Newton step or, at a stationary point, a step off the saddle."""
        phase, matrix = progress.phase, self.matrix_at(state, start, progress)
        model = QuadraticModel.at(start, matrix, self.objective.box, state.scales)
        rounding = RoundingLevels(model, start, state.reach, self.eps)
        direction, memory = find_direction(
            model,
            state.damping,
            phase.is_leaving,
            phase.is_running,
            state.memory,
            self.solver,
            self._tolerance(state, progress.norm, phase),
            self.least_shift,
        )
        path = self._path(rounding, direction.vector, phase.is_leaving)
        longest = state.damping.longest_step(direction.shift, self.search_options)
        return Proposal(model, rounding, direction, *path, longest, memory)

    def after(self, state: DirectionState, step: StepRecord) -> DirectionState:
        """Returns the state for the next step, with the damping adapted to the line search."""
        before, proposal, assessment, move, _ = step
        model, (vector, shift, _), old_damping = proposal.model, proposal.direction, state.damping
        damping = old_damping.after(
            model, vector, shift, move, self.search_options, ~proposal.may_be_noise
        )
        if self.gtol is not None:
            is_stuck_in_noise = assessment.is_needed & assessment.is_stalled & ~move.is_accepted
            old_damping = tree_where(is_stuck_in_noise, old_damping.nearly_diagonal(), old_damping)
        is_adapted = move.is_accepted & before.phase.is_newton
        damping = tree_where(is_adapted, damping, old_damping)
        return self.carried_over(state, step)._replace(damping=damping)

    def carried_over(self, state: DirectionState, step: StepRecord) -> DirectionState:
        """Returns the state with all that the step has shown, but with the old damping."""
        return state._replace(
            memory=step.proposal.memory,
            scales=step.proposal.model.scales,
            is_ignored=step.proposal.model.is_ignored,
            reach=jnp.maximum(state.reach, jnp.abs(step.move.point.x)),
            fall=step.after.norm / step.before.norm,
        )

    def _path(
        self, rounding: RoundingLevels, vector: jax.Array, is_leaving: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Returns a proposal's `path`, `slope` and `is_arriving`, from the free variables' step."""
        model, point, box = rounding.model, rounding.point, self.objective.box
        is_bent = is_leaving & jnp.any(jnp.abs(vector) > 0)
        path = computed_if(is_bent, lambda: self._off_the_saddle(rounding, vector), vector)
        if box is None:
            return path, jnp.sum(point.gradient * path), jnp.array(False)
        is_alone = ~model.is_free & ~box.is_pressed(point.x, point.gradient) & ~is_leaving
        path = jnp.where(is_alone, -point.gradient / model.scales, path)
        feasible = jnp.where(is_alone, box.project(point.x + path) - point.x, path)
        return path, jnp.sum(point.gradient * feasible), jnp.any(is_alone & (feasible != 0))

    def _off_the_saddle(self, rounding: RoundingLevels, vector: jax.Array) -> jax.Array:
        """Gives a direction of negative curvature a length, and a sign that the bounds allow.

        Where either sign would do, it takes one along which `f` does not rise.
        """
        model, box = rounding.model, self.objective.box
        vector = jnp.where(jnp.sum(model.gradient * vector) > 0, -vector, vector)
        if box is not None:
            ways = [jnp.where(box.blocks(rounding.point.x, v), 0, v) for v in (vector, -vector)]
            ahead, back = map(model.curvature, ways)
            vector = jnp.where(ahead < 0, ways[0], jnp.where(back < 0, ways[1], 0))
        # The step is as long as x or, if x is zero, has length 1. The line search adjusts it.
        x_size, vector_size = model.squared_norm(rounding.hidden_sizes), model.squared_norm(vector)
        length = jnp.where(x_size > 0, jnp.sqrt(x_size / vector_size), 1 / jnp.max(jnp.abs(vector)))
        return jnp.where(vector_size > 0, length * vector, 0)

    def _tolerance(self, state: DirectionState, norm: jax.Array, phase: Phase) -> jax.Array:
        """Returns the share of the residual that conjugate gradients may leave."""
        n = state.reach.size
        if n < _LEAST_SOLVED_LOOSELY:
            return jnp.zeros_like(norm)
        enough = 0 if self.gtol is None else _GTOL_MARGIN * self.gtol / norm
        forcing = jnp.minimum(jnp.maximum(state.fall**2, enough), _LOOSEST)
        return jnp.where(phase.is_leaving, _MODE_SHARE / n**0.5, forcing)
