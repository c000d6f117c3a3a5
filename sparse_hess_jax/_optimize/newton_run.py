"""The compiled part of `newton` and `least_squares`: the loop, and its derivative."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp

from .._base.call import Call
from .._base.layout import Layout
from .._engine import SparseHessian
from .._engine.access import is_approximate, structure_of
from .._linalg.analysis import analysis_of
from .._linalg.choice import SolverChoice
from .._linalg.solver import Solver
from .bounded_objective import BoundedObjective
from .bounds import Box
from .driver import CONVERGED, run
from .exact_solve import solve_with_exact_hessian
from .flat_objective import FlatObjective
from .implicit import as_minimum, without_derivatives
from .iteration import Newton, NewtonState
from .leaps import Leaping
from .model import restricted
from .reporting import Recorder
from .result import NewtonResult
from .running import RunMaker, Settings

# Builds a method from the objective, the linear solver, the rounding unit of the coarsest variable,
# the method's own options, and the recorder.
MethodBuilder = Callable[[BoundedObjective, Solver, float, Any, Recorder], Newton | Leaping]


@dataclass(frozen=True)
class NewtonRun:
    """The compiled part of a solver: the loop, and the derivative of its solution.

    It is the key of a program in the engine's cache, so equal calls compile once.
    """

    method: MethodBuilder
    choice: SolverChoice
    flat_objective: FlatObjective
    settings: Settings
    # Whether the result is wanted at once, outside any trace, so that no derivative can follow.
    runs_now: bool

    @classmethod
    def maker(cls, method: MethodBuilder, solver: str) -> RunMaker:
        return partial(cls, method, SolverChoice.named(solver, needs_definiteness=True))

    def __call__(
        self,
        hess: SparseHessian,
        call: Call,
        box: Box | None,
        options: Any,
        listener: jax.Array | None,
    ) -> NewtonResult:
        x0, flat_objective, settings = call.args[0], self.flat_objective, self.settings
        layout, hessian = Layout.of(x0), partial(flat_objective.hessian, hess, call)
        analysis = analysis_of(structure_of(hess)[0])
        solver = self.choice.analyse(analysis, has_update=flat_objective.dense is not None)
        recorder = settings.recorder(listener, layout)
        options = jax.tree.map(lambda v: jnp.asarray(v).astype(layout.dtype), options)
        bounded = flat_objective.bounded(hess, call, box)
        method = self.method(bounded, solver, layout.eps, options, recorder)

        def search() -> NewtonState:
            return method.last(run(cast(Any, method), layout.ravel(x0)))

        last = search() if self.runs_now else without_derivatives(search)
        (x, value, gradient, offset), (status, steps, *_) = last.point, last.progress
        recorder.finish(steps)
        converged, objective = status == CONVERGED, partial(flat_objective.value, call)
        is_held = jnp.zeros(x.shape, bool) if box is None else box.is_pressed(x, gradient)
        is_ignored, scales = last.direction_state.is_ignored, last.direction_state.scales
        is_free = ~is_ignored & ~is_held

        def onto_bounds(x: jax.Array) -> jax.Array:
            if box is None:
                return x
            return jnp.where(is_held, jnp.where(gradient > 0, box.lower, box.upper), x)

        def solve_at(x: jax.Array, b: jax.Array) -> jax.Array:
            x = x if offset is None else x + offset
            matrix = hessian(x) if offset is None else restricted(hessian(x), is_free)
            matrix = replace(matrix, shift=jnp.where(is_free, 0, scales))
            if is_approximate(hess):
                masks = is_held, is_ignored
                return solve_with_exact_hessian(objective, x, b, matrix, scales, *masks, solver)
            moved = solver.differentiable_solve(matrix, jnp.where(is_free, b, 0))
            return jnp.where(is_free, moved, 0)

        if not self.runs_now:
            x, value = as_minimum(x, converged, objective, onto_bounds, solve_at, offset)
        return NewtonResult(layout.unravel(x), value, steps, converged, status, last.trace)
