"""The public `newton`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.call import Call, sample_call
from .._base.checks import check_choice, whole_number
from .._base.layout import Layout
from .._base.results import value_and_aux
from .._engine import SparseHessian, prepare_hessian
from .._engine.access import run_compiled, stored_values, varies_first_argument
from .._linalg.choice import SOLVERS
from .._linalg.operations import matrix_of, solve
from .descent import Iterate, LineSearch, backtrack, newton_direction
from .implicit import as_stationary_point, without_derivatives
from .reporting import NewtonStep, Reporter

# Somewhat under half the digits of each precision, which a gradient of modest scale can reach.
_GTOL_DOUBLE = 1e-6
_GTOL_SINGLE = 1e-3

_MESSAGES = ("converged", "step limit", "line search failed", "non-finite")
_CONVERGED, _STEP_LIMIT, _LINE_SEARCH_FAILED, _NON_FINITE, _RUNNING = range(5)


class Trace(NamedTuple):
    """One number for each step. Under `jit` each has length `max_steps`, padded with NaN."""

    value: jax.Array
    slope: jax.Array
    step_length: jax.Array


class NewtonResult(NamedTuple):
    """`status` is 0 (converged), 1 (step limit), 2 (line search failed) or 3 (non-finite)."""

    x: Any
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    status: jax.Array
    trace: Trace

    @property
    def message(self) -> str:
        """The status in words."""
        return _MESSAGES[int(self.status)]


def newton(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    hessian: SparseHessian | None = None,
    solver: str = "auto",
    gtol: Any = None,
    max_steps: int = 200,
    shrink: Any = 0.5,
    sufficient_decrease: Any = 0.1,
    initial_step: Any = 1.0,
    callback: Callable[[NewtonStep], Any] | None = None,
    progress: bool = False,
) -> NewtonResult:
    """Minimize `f(x, *args)` by Newton's method with a backtracking line search, in one loop.

    The direction is Newton's wherever the Hessian is positive definite; elsewhere the Hessian
    is shifted until it is. Trial points that are not finite are backed away from. The solution
    is differentiable in `args`, and its derivative is NaN unless the run converged.

    Args:
        hessian: An engine for `f`. By default one is prepared, and compiled, on every call.
        solver: `"auto"`, `"direct"` or `"cg"`, as for `solve`.
        gtol: Stop when the gradient's 2-norm is at most this: 1e-6, or 1e-3 in float32.
        max_steps: The most steps to take.
        shrink: The factor by which a rejected step is shortened.
        sufficient_decrease: The share of the decrease promised by the slope that a step must keep.
        initial_step: The first step length that each line search tries.
        callback: Called on the host after each step, with one named tuple of `step`, `x`, `value`,
            `gradient_norm`, `slope`, `step_length` and `shift`.
        progress: Show a progress bar.
    """
    check_choice("solver", solver, SOLVERS)
    call = sample_call(x0, args)
    if gtol is None:
        gtol = _GTOL_DOUBLE if Layout.of(x0).eps <= jnp.finfo(jnp.float64).eps else _GTOL_SINGLE
    _check_range("gtol", gtol, "at least 0", lambda v: v >= 0)
    _check_range("shrink", shrink, "between 0 and 1", lambda v: 0 < v < 1)
    _check_range("sufficient_decrease", sufficient_decrease, "in [0, 1)", lambda v: 0 <= v < 1)
    _check_range("initial_step", initial_step, "positive and finite", lambda v: 0 < v < jnp.inf)
    max_steps = whole_number("max_steps", max_steps)
    hess = prepare_hessian(f, x0, args) if hessian is None else hessian
    if not varies_first_argument(hess, call):
        raise ValueError("newton minimizes over the first argument, so hessian needs argnums=0.")

    task = _Loop(_Same(f), solver, max_steps, _Same(callback), progress)
    rule = LineSearch(shrink, sufficient_decrease, initial_step)
    result = run_compiled(hess, task, call, gtol, rule)
    if isinstance(result.steps, jax.core.Tracer):
        return result
    columns = (jnp.asarray(jax.device_get(column)[: int(result.steps)]) for column in result.trace)
    return result._replace(trace=Trace(*columns))


def _check_range(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> None:
    if not isinstance(value, jax.core.Tracer) and not holds(float(value)):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")


class _Same:
    """Compares a function that may not be hashable, such as a model that holds arrays."""

    def __init__(self, function: Any) -> None:
        self.function = function
        # Each access to a method makes a new object.
        self._key = (
            id(getattr(function, "__self__", None)),
            id(getattr(function, "__func__", function)),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


class _State(NamedTuple):
    point: Iterate
    steps: jax.Array
    status: jax.Array
    last_shift: jax.Array
    trace: Trace


@dataclass(frozen=True)
class _Loop:
    """The compiled part. It lives in the engine's cache, so equal calls compile once."""

    f: _Same
    solver: str
    max_steps: int
    callback: _Same
    progress: bool

    def __call__(
        self, hess: SparseHessian, call: Call, gtol: jax.Array, rule: LineSearch
    ) -> NewtonResult:
        x0, *args = call.args
        layout = Layout.of(x0)

        def objective(x: jax.Array) -> jax.Array:
            result = call.with_variable(0, layout.unravel(x)).apply(self.f.function)
            return value_and_aux(result, has_aux=False)[0]

        def values_at(x: jax.Array) -> jax.Array:
            return stored_values(hess, layout.unravel(x), *args)

        def evaluate(x: jax.Array) -> Iterate:
            return Iterate(x, *jax.value_and_grad(objective)(x))

        def status_at(point: Iterate, steps: jax.Array) -> jax.Array:
            cases = [~point.is_finite, point.gradient_norm <= gtol, steps >= self.max_steps]
            return jnp.select(cases, [_NON_FINITE, _CONVERGED, _STEP_LIMIT], _RUNNING)

        def step(state: _State) -> _State:
            point, matrix = state.point, matrix_of(hess, values_at(state.point.x))
            direction, shift = newton_direction(
                matrix, point.gradient, state.last_shift, self.solver
            )
            slope = jnp.sum(point.gradient * direction)
            trial, length, accepted = backtrack(evaluate, point, direction, slope, rule)
            point = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, point)
            steps = state.steps + accepted
            failure = jnp.where(jnp.isfinite(slope), _LINE_SEARCH_FAILED, _NON_FINITE)
            row = (jnp.where(accepted, item, jnp.nan) for item in (point.value, slope, length))
            trace = Trace(
                *(c.at[state.steps].set(v) for c, v in zip(state.trace, row, strict=True))
            )
            x = layout.unravel(point.x)
            report(
                accepted,
                NewtonStep(steps, x, point.value, point.gradient_norm, slope, length, shift),
            )
            status = jnp.where(accepted, status_at(point, steps), failure)
            return _State(
                point, steps, status, jnp.where(shift > 0, shift, state.last_shift), trace
            )

        def minimize() -> _State:
            point, steps = evaluate(layout.ravel(x0)), jnp.int32(0)
            dtypes = point.value.dtype, layout.dtype, layout.dtype
            trace = Trace(*(jnp.full(max(self.max_steps, 1), jnp.nan, dtype) for dtype in dtypes))
            start = _State(
                point, steps, status_at(point, steps), jnp.zeros((), layout.dtype), trace
            )
            return jax.lax.while_loop(lambda state: state.status == _RUNNING, step, start)

        report = Reporter(self.callback.function, self.progress, self.max_steps)
        last = without_derivatives(minimize)
        report.finish(last.steps)
        converged = last.status == _CONVERGED

        def solve_at(x: jax.Array, b: jax.Array) -> jax.Array:
            values = values_at(x) * jnp.where(converged, 1, jnp.nan).astype(x.dtype)
            return solve(hess, values, b, solver=self.solver)

        x = as_stationary_point(last.point.x, jax.grad(objective), solve_at)
        return NewtonResult(
            layout.unravel(x), objective(x), last.steps, converged, last.status, last.trace
        )
