"""The public `newton`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from .._base.call import sample_call
from .._engine import SparseHessian
from .._linalg.solver import Solver
from .._program.objective import checked_layout
from .bounded_objective import BoundedObjective
from .bounds import box_of
from .flat_objective import FlatObjective
from .iteration import MOST_STEPS, Newton
from .line_search import DEFAULT_LINE_SEARCH, LineSearchOptions
from .newton_run import NewtonRun
from .projected import with_projected_steps
from .reporting import NewtonStep, Recorder
from .result import NewtonResult
from .running import Settings, check_range, minimized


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
            may also have a few dense terms of low rank, such as `jnp.sum(x) ** 2`. An engine
            with `convex` gives projected steps at first, and exact ones near the minimum.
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
    run = NewtonRun.maker(_with_line_search, solver)
    settings = Settings.checked(max_steps, callback, progress)
    call = sample_call(x0, args)
    box = box_of(bounds, checked_layout(f, call, 0))
    if gtol is not None:
        check_range("gtol", gtol, "at least 0", lambda v: v >= 0)
    check_range("shrink", shrink, "between 0 and 1", lambda v: 0 < v < 1)
    check_range("sufficient_decrease", sufficient_decrease, "in [0, 1)", lambda v: 0 <= v < 1)
    check_range("initial_step", initial_step, "positive and finite", lambda v: 0 < v < jnp.inf)
    options = gtol, LineSearchOptions(shrink, sufficient_decrease, initial_step)
    return minimized(FlatObjective, f, call, box, hessian, settings, run, options)


def _with_line_search(
    objective: BoundedObjective, solver: Solver, eps: float, options: Any, recorder: Recorder
) -> Newton:
    gtol, search_options = options
    method = Newton.with_line_search(objective, solver, search_options, eps, gtol, recorder)
    return with_projected_steps(method) if objective.projects else method
