"""The public `newton`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.call import Call, sample_call
from .._base.checks import check_choice, whole_number
from .._base.layout import Layout
from .._base.results import value_and_aux
from .._base.snapshot import snapshot
from .._engine import SparseHessian, prepare_hessian
from .._engine.access import run_compiled, stored_values, varies_first_argument
from .._linalg.choice import SOLVERS, differentiable_solve
from .._linalg.operations import matrix_of
from .bounds import Box, box_of
from .implicit import as_minimum, without_derivatives
from .iteration import CONVERGED, Iteration, Trace
from .line_search import Iterate, Rule
from .model import restricted
from .reporting import NewtonStep, Reporter

_MESSAGES = ("converged", "step limit", "line search failed", "non-finite")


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
    bounds: Any = None,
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

    The Hessian's diagonal is shifted where it is not positive definite, and where steps keep
    falling short. A saddle is left along its negative curvature. The solution is differentiable
    in `args` and `bounds`, and its derivative is NaN unless the run converged.

    Args:
        bounds: `(lower, upper)`, each a scalar or a pytree like `x0`, and infinite where there is
            none. The start is moved inside, and `f` is never called outside.
        hessian: An engine for `f`. By default one is prepared, and compiled, on every call.
        solver: `"auto"`, `"direct"` or `"cg"`, as for `solve`.
        gtol: Stop when the gradient's 2-norm is at most this, leaving out what bounds hold. By
            default it stops once only rounding is left, whatever the units of `f` and `x`.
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
    box = box_of(bounds, Layout.of(x0))
    if gtol is not None:
        _check_range("gtol", gtol, "at least 0", lambda v: v >= 0)
    _check_range("shrink", shrink, "between 0 and 1", lambda v: 0 < v < 1)
    _check_range("sufficient_decrease", sufficient_decrease, "in [0, 1)", lambda v: 0 <= v < 1)
    _check_range("initial_step", initial_step, "positive and finite", lambda v: 0 < v < jnp.inf)
    max_steps = whole_number("max_steps", max_steps)
    hess = prepare_hessian(f, x0, args) if hessian is None else hessian
    if not varies_first_argument(hess, call):
        raise ValueError("newton minimizes over the first argument, so hessian needs argnums=0.")

    task = _Loop(_Same(f, _state_of(f)), solver, max_steps, _Same(callback), progress)
    rule = Rule(shrink, sufficient_decrease, initial_step)
    result = run_compiled(hess, task, call, box, gtol, rule)
    if isinstance(result.steps, jax.core.Tracer):
        is_taken = jnp.arange(max(max_steps, 1), dtype=result.steps.dtype) < result.steps
        # JAX's search for NaN would stop at the padding.
        padding = 0 if jax.debug_nans.value else jnp.nan
        columns = [jnp.where(is_taken, column, padding) for column in result.trace]
    else:
        columns = [jnp.asarray(jax.device_get(own)[: int(result.steps)]) for own in result.trace]
    return result._replace(trace=Trace(*columns))


def _check_range(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> None:
    if not isinstance(value, jax.core.Tracer) and not holds(float(value)):
        raise ValueError(f"{name} must be {wanted}, but it is {value}.")


def _state_of(f: Callable[..., Any]) -> Hashable:
    try:
        return snapshot(f)
    except TypeError:
        # It holds too much to watch, so it is compiled anew.
        return object()


class _Same:
    """Compares a function that may not be hashable, such as a model that holds arrays."""

    def __init__(self, function: Any, state: Hashable = None) -> None:
        self.function = function
        # Each access to a method makes a new object.
        self._key = (
            id(getattr(function, "__self__", None)),
            id(getattr(function, "__func__", function)),
            state,
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@dataclass(frozen=True)
class _Loop:
    """The compiled part. It lives in the engine's cache, so equal calls compile once."""

    f: _Same
    solver: str
    max_steps: int
    callback: _Same
    progress: bool

    def __call__(
        self,
        hess: SparseHessian,
        call: Call,
        box: Box | None,
        gtol: jax.Array | None,
        rule: Rule,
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

        def report(is_taken: jax.Array, step: NewtonStep) -> None:
            reporter(is_taken, step._replace(x=layout.unravel(step.x)))

        reporter = Reporter(self.callback.function, self.progress, self.max_steps)
        gtol, rule = jax.tree.map(lambda v: jnp.asarray(v).astype(layout.dtype), (gtol, rule))
        blank = matrix_of(hess, jnp.zeros(hess.rows.shape, layout.dtype))
        iteration = Iteration(
            evaluate,
            values_at,
            blank,
            box,
            gtol,
            rule,
            self.solver,
            self.max_steps,
            layout.eps,
            report,
        )
        last = without_derivatives(lambda: iteration.run(layout.ravel(x0)))
        reporter.finish(last.steps)
        converged, (x, _, gradient) = last.status == CONVERGED, last.point
        is_free = ~last.is_ignored
        if box is not None:
            is_held = box.holds(x, gradient)
            is_free &= ~is_held

        def pinned(x: jax.Array) -> jax.Array:
            if box is None:
                return x
            return jnp.where(is_held, jnp.where(gradient > 0, box.lower, box.upper), x)

        def solve_at(x: jax.Array, b: jax.Array) -> jax.Array:
            matrix = matrix_of(hess, values_at(x))
            matrix = matrix if box is None else restricted(matrix, is_free)
            matrix = replace(matrix, shift=jnp.where(is_free, 0, last.scales))
            moved = differentiable_solve(matrix, jnp.where(is_free, b, 0), self.solver)
            return jnp.where(is_free, moved, 0)

        x, value = as_minimum(x, converged, objective, pinned, solve_at)
        return NewtonResult(
            layout.unravel(x), value, last.steps, converged, last.status, last.trace
        )
