"""What `newton` and `least_squares` share: preparing, running the loop, and its derivative.

An *engine* is the `SparseHessian` that gives the matrix for each step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call
from .._base.checks import whole_number
from .._base.layout import Layout
from .._base.xla import is_traced
from .._engine import SparseHessian
from .._engine.access import is_approximate, run_task, structure_of
from .._linalg.analysis import analysis_of
from .._linalg.choice import SolverChoice
from .._linalg.solver import Solver
from .._program.frozen import without_objects
from .bounded_objective import BoundedObjective
from .bounds import Box
from .driver import CONVERGED, run
from .exact_solve import solve_with_exact_hessian
from .flat_objective import FlatObjective, FunctionKey
from .implicit import as_minimum, without_derivatives
from .iteration import Newton, NewtonState
from .leaps import Leaping
from .memory import remembered
from .model import restricted
from .reporting import NewtonStep, Recorder, Trace, listening
from .result import NewtonResult

# How often a usual run passes through its loop, with an allowance for the line search.
USUAL_PASSES = 15

# Builds a method from the objective, the linear solver, the rounding unit of the coarsest variable,
# the method's own options, and the recorder.
MethodBuilder = Callable[[BoundedObjective, Solver, float, Any, Recorder], Newton | Leaping]


@dataclass(frozen=True)
class Settings:
    """The options of a run that are compiled in."""

    method: MethodBuilder
    choice: SolverChoice
    max_steps: int
    callback: FunctionKey
    progress: bool

    @classmethod
    def checked(
        cls,
        method: MethodBuilder,
        solver: str,
        max_steps: int,
        callback: Callable[[NewtonStep], Any] | None,
        progress: bool,
    ) -> "Settings":
        choice = SolverChoice.named(solver, needs_definiteness=True)
        max_steps = whole_number("max_steps", max_steps)
        return cls(method, choice, max_steps, FunctionKey(callback), progress)


def minimized(
    kind: type[FlatObjective],
    f: Callable[..., Any],
    call: Call,
    box: Box | None,
    hessian: SparseHessian | None,
    settings: Settings,
    options: Any,
) -> NewtonResult:
    """Minimizes `f` from the call's first argument. `options` is a pytree of numbers."""
    is_outside, callback = not is_traced((call, box, options)), settings.callback.function
    # A user's `jit` keeps its callback for good, which a remembered program must not.
    may_remember = hessian is None and (is_outside or callback is None)
    preparation = remembered(f, inside(call, box), kind) if may_remember else None
    if preparation is not None:
        (flat_objective, hess), call = preparation, without_objects(call)
    elif hessian is None:
        flat_objective, hess = kind.prepared(FunctionKey.watching(f), inside(call, box))
    else:
        flat_objective, hess = kind(FunctionKey.watching(f)), hessian
    flat_objective.check(hess, call)

    # Only a remembered objective is known to close over nothing that is being differentiated.
    runs_now = is_outside and preparation is not None
    with listening(callback if is_outside else None) as listener:
        settings = replace(settings, callback=FunctionKey(None)) if is_outside else settings
        task, passes = _CompiledRun(flat_objective, settings, runs_now), USUAL_PASSES * runs_now
        result = run_task(hess, task, call, box, options, listener, passes=passes)
    if isinstance(result.steps, jax.core.Tracer):
        is_taken = jnp.arange(max(settings.max_steps, 1), dtype=result.steps.dtype) < result.steps
        # JAX's search for NaN would stop at the padding.
        padding = 0 if jax.debug_nans.value else jnp.nan
        columns = [jnp.where(is_taken, column, padding) for column in result.trace]
        return result._replace(trace=Trace(*columns))
    columns = [jax.device_get(column)[: int(result.steps)] for column in result.trace]
    return jax.device_put(result._replace(trace=Trace(*columns)))


def inside(call: Call, box: Box | None) -> Call:
    """Returns the call with its start moved within the bounds.

    The check of the Hessian then has most to compare, since `f` may be undefined outside.
    """
    if box is None or is_traced((call, box)):
        return call
    layout = Layout.of(call.args[0])
    x = np.clip(layout.ravel_on_host(call.args[0]), *map(np.asarray, box))
    return call.with_variable(0, layout.unravel_on_host(x))


def check_range(name: str, value: Any, wanted: str, is_valid: Callable[[float], bool]) -> None:
    if not isinstance(value, jax.core.Tracer) and not is_valid(float(value)):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")


@dataclass(frozen=True)
class _CompiledRun:
    """The compiled part of a solver: the loop, and the derivative of its solution.

    It is the key of a program in the engine's cache, so equal calls compile once.
    """

    flat_objective: FlatObjective
    settings: Settings
    # Whether the result is wanted at once, outside any trace, so that no derivative can follow.
    runs_now: bool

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
        solver = settings.choice.analyse(analysis, has_update=flat_objective.dense is not None)
        recorder = Recorder(
            settings.callback.function, listener, settings.progress, settings.max_steps, layout
        )
        options = jax.tree.map(lambda v: jnp.asarray(v).astype(layout.dtype), options)
        bounded = flat_objective.bounded(hess, call, box)
        method = settings.method(bounded, solver, layout.eps, options, recorder)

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
