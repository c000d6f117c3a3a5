"""The public `newton`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call, sample_call
from .._base.checks import whole_number
from .._base.layout import Layout
from .._base.xla import is_traced
from .._engine import SparseHessian
from .._engine.access import run_task, structure_of
from .._linalg.analysis import analysis_of
from .._linalg.choice import SolverChoice
from .._program.frozen import without_objects
from .._program.objective import checked_layout
from .bounds import Box, box_of
from .driver import CONVERGED, MESSAGES, run
from .flat_objective import FlatObjective, FunctionKey
from .implicit import as_minimum, without_derivatives
from .iteration import MOST_STEPS, Newton, NewtonState
from .line_search import DEFAULT_LINE_SEARCH, LineSearchOptions
from .memory import remembered
from .model import restricted
from .reporting import NewtonStep, Recorder, Trace, listening

# How often a usual run passes through its loop, with an allowance for the line search.
_USUAL_PASSES = 15


class NewtonResult(NamedTuple):
    """What `newton` returns. It is a named tuple, and so a pytree.

    Attributes:
        x: The last point, like `x0`.
        value: The objective there.
        steps: The number of steps that were taken.
        converged: Whether `x` is a minimum.
        status: 0 for converged, 1 for the step limit, 2 for a line search that failed, and 3 for a
            value, gradient or Hessian that is not finite.
        trace: The arrays `value`, `slope` and `step_length`, with one number for each step. Under
            `jit` they are padded to `max_steps` with NaN, or with 0 under `jax.debug_nans`.

    Examples:
        >>> def f(x, target):
        ...     return jnp.sum(jnp.exp(x) - target * x)
        >>> result = shj.newton(f, jnp.zeros(2), (jnp.array([1.0, 2.0]),))
        >>> result.message, len(result.trace.value) == int(result.steps)
        ('converged', True)
    """

    x: Any
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    status: jax.Array
    trace: Trace

    @property
    def message(self) -> str:
        """The status in words."""
        return MESSAGES[int(self.status)]


def newton(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    hessian: SparseHessian | None = None,
    solver: str = "auto",
    gtol: Any = None,
    max_steps: int = MOST_STEPS,
    shrink: Any = DEFAULT_LINE_SEARCH.shrink,
    sufficient_decrease: Any = DEFAULT_LINE_SEARCH.sufficient_decrease,
    initial_step: Any = DEFAULT_LINE_SEARCH.initial_step,
    callback: Callable[[NewtonStep], Any] | None = None,
    progress: bool = False,
) -> NewtonResult:
    """Minimize `f(x, *args)` by Newton's method with a backtracking line search, in one loop.

    The Hessian's diagonal is shifted where it is not positive definite, and where steps keep
    falling short. A saddle is left along its negative curvature. The solution is differentiable
    in `args` and `bounds`, and its derivative is NaN unless the run converged.

    Args:
        f: The objective `f(x, *args)`, which returns a real scalar.
        x0: The start: any pytree of real floating arrays.
        args: A tuple of the other arguments.
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`, and infinite where there is
            none. The start is moved inside, and `f` is never called outside.
        hessian: An engine for `f`, with which the loop is always compiled. By default one is
            prepared and remembered, and a small problem runs at once, without compiling. Then `f`
            may also have a few dense terms of low rank, such as `jnp.sum(x) ** 2`.
        solver: `"auto"`, `"direct"`, `"jax_cholesky"` or `"cg"`, as for `solve`.
        gtol: Stop when the gradient's 2-norm is at most this, leaving out what bounds hold. By
            default it stops once only rounding is left, whatever the units of `f` and `x`.
        max_steps: The most steps to take.
        shrink: The factor by which a rejected step is shortened.
        sufficient_decrease: The share of the decrease promised by the slope that a step must keep.
        initial_step: The first step length that each line search tries.
        callback: Called on the host after each step, with one named tuple of `step`, `x`, `value`,
            `gradient_norm`, `slope`, `step_length` and `shift`.
        progress: Show a progress bar.

    Returns:
        A `NewtonResult`. A run that fails does not raise, so look at its `converged`.

    Raises:
        PatternError: The Hessian is too dense, or `hessian` was prepared for other arguments.
        TypeError: `x0` is not floating, `args` is no tuple, or `f` returns no real scalar.
        ValueError: An option is out of its range, or the bounds cross.

    Examples:
        >>> def f(x, target):
        ...     return jnp.sum(jnp.exp(x) - target * x)
        >>> result = shj.newton(f, jnp.zeros(2), (jnp.array([1.0, 2.0]),))
        >>> print(result.converged, *(f"{v:.3f}" for v in jnp.exp(result.x)))
        True 1.000 2.000
    """
    choice = SolverChoice.named(solver, needs_definiteness=True)
    call = sample_call(x0, args)
    box = box_of(bounds, checked_layout(f, call, 0))
    if gtol is not None:
        _check_range("gtol", gtol, "at least 0", lambda v: v >= 0)
    _check_range("shrink", shrink, "between 0 and 1", lambda v: 0 < v < 1)
    _check_range("sufficient_decrease", sufficient_decrease, "in [0, 1)", lambda v: 0 <= v < 1)
    _check_range("initial_step", initial_step, "positive and finite", lambda v: 0 < v < jnp.inf)
    max_steps = whole_number("max_steps", max_steps)
    search_options = LineSearchOptions(shrink, sufficient_decrease, initial_step)
    is_outside = not is_traced((call, box, gtol, search_options))
    # A user's `jit` keeps its callback for good, which a remembered program must not.
    may_remember = hessian is None and (is_outside or callback is None)
    preparation = remembered(f, _inside(call, box)) if may_remember else None
    if preparation is not None:
        (flat_objective, hess), call = preparation, without_objects(call)
    elif hessian is None:
        flat_objective, hess = FlatObjective.prepared(FunctionKey.watching(f), _inside(call, box))
    else:
        flat_objective, hess = FlatObjective(FunctionKey.watching(f)), hessian
    flat_objective.check(hess, call)

    # Only a remembered objective is known to close over nothing that is being differentiated.
    runs_now = is_outside and preparation is not None
    with listening(callback if is_outside else None) as listener:
        compiled_in = FunctionKey(None if is_outside else callback)
        task = _CompiledNewton(flat_objective, choice, max_steps, compiled_in, progress, runs_now)
        extra = box, gtol, search_options, listener
        result = run_task(hess, task, call, *extra, passes=_USUAL_PASSES if runs_now else 0)
    if isinstance(result.steps, jax.core.Tracer):
        is_taken = jnp.arange(max(max_steps, 1), dtype=result.steps.dtype) < result.steps
        # JAX's search for NaN would stop at the padding.
        padding = 0 if jax.debug_nans.value else jnp.nan
        columns = [jnp.where(is_taken, column, padding) for column in result.trace]
        return result._replace(trace=Trace(*columns))
    columns = [jax.device_get(column)[: int(result.steps)] for column in result.trace]
    return jax.device_put(result._replace(trace=Trace(*columns)))


def _inside(call: Call, box: Box | None) -> Call:
    """Returns the call with its start moved within the bounds.

    The check of the Hessian then has most to compare, since `f` may be undefined outside.
    """
    if box is None or is_traced((call, box)):
        return call
    layout = Layout.of(call.args[0])
    x = np.clip(layout.ravel_on_host(call.args[0]), *map(np.asarray, box))
    return call.with_variable(0, layout.unravel_on_host(x))


def _check_range(name: str, value: Any, wanted: str, is_pressed: Callable[[float], bool]) -> None:
    if not isinstance(value, jax.core.Tracer) and not is_pressed(float(value)):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")


@dataclass(frozen=True)
class _CompiledNewton:
    """The compiled part of `newton`: the loop, and the derivative of its solution.

    It is the key of a program in the engine's cache, so equal calls compile once.
    """

    flat_objective: FlatObjective
    choice: SolverChoice
    max_steps: int
    callback: FunctionKey
    progress: bool
    # Whether the result is wanted at once, outside any trace, so that no derivative can follow.
    runs_now: bool

    def __call__(
        self,
        hess: SparseHessian,
        call: Call,
        box: Box | None,
        gtol: jax.Array | None,
        search_options: LineSearchOptions,
        listener: jax.Array | None,
    ) -> NewtonResult:
        x0, flat_objective = call.args[0], self.flat_objective
        layout, hessian = Layout.of(x0), partial(flat_objective.hessian, hess, call)
        analysis = analysis_of(structure_of(hess)[0])
        solver = self.choice.analyse(analysis, has_update=flat_objective.dense is not None)
        recorder = Recorder(self.callback.function, listener, self.progress, self.max_steps, layout)
        gtol, search_options = jax.tree.map(
            lambda v: jnp.asarray(v).astype(layout.dtype), (gtol, search_options)
        )
        bounded = flat_objective.bounded(hess, call, box)
        method = Newton.with_line_search(
            bounded, solver, search_options, layout.eps, gtol, recorder
        )

        def search() -> NewtonState:
            return run(method, layout.ravel(x0))

        last = search() if self.runs_now else without_derivatives(search)
        (x, value, gradient, offset), (status, steps, *_) = last.point, last.progress
        recorder.finish(steps)
        converged, is_free = status == CONVERGED, ~last.direction_state.is_ignored
        if box is not None:
            is_held = box.is_pressed(x, gradient)
            is_free &= ~is_held

        def onto_bounds(x: jax.Array) -> jax.Array:
            if box is None:
                return x
            return jnp.where(is_held, jnp.where(gradient > 0, box.lower, box.upper), x)

        def solve_at(x: jax.Array, b: jax.Array) -> jax.Array:
            matrix = hessian(x) if offset is None else restricted(hessian(x + offset), is_free)
            matrix = replace(matrix, shift=jnp.where(is_free, 0, last.direction_state.scales))
            moved = solver.differentiable_solve(matrix, jnp.where(is_free, b, 0))
            return jnp.where(is_free, moved, 0)

        if not self.runs_now:
            objective = partial(flat_objective.value, call)
            x, value = as_minimum(x, converged, objective, onto_bounds, solve_at, offset)
        return NewtonResult(layout.unravel(x), value, steps, converged, status, last.trace)
