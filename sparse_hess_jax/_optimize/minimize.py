"""The public `minimize`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import Call, sample_call
from .._base.layout import Layout
from .._base.xla import blank_result
from .._program.objective import checked_layout
from .bounds import BOUNDS, LIMITS, Box, box_of
from .interior.functions import FlatProblem, Pair
from .interior.run import ConstrainedRun, Options
from .reporting import NewtonStep
from .result import MinimizeResult
from .running import Settings, check_range, minimized

# Hard problems take hundreds of steps, and each costs only a row of the trace.
_MOST_STEPS = 3_000
# The default tolerances. Float32 cannot resolve a barrier function to much less.
_TOLERANCE, _FLOAT32_TOLERANCE = 1e-8, 1e-5


def minimize(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    constraints: Callable[..., Any] | None = None,
    limits: Any = (0, 0),
    bounds: Any = None,
    start: MinimizeResult | None = None,
    tol: Any = None,
    max_steps: int = _MOST_STEPS,
    callback: Callable[[NewtonStep], Any] | None = None,
    progress: bool = False,
) -> MinimizeResult:
    """Minimize `f(x, *args)` under constraints, by a primal-dual interior-point method.

    It finds a local solution, and works under `jit` and `vmap`. The solution, its value and its
    multipliers are differentiable in `args`, `limits` and `bounds`. Their derivatives are NaN
    unless the run converged.

    Args:
        f: The objective `f(x, *args)`, which returns a real scalar.
        x0: The start: any pytree of floating arrays. It need not satisfy any constraint or bound.
        args: A tuple of the other arguments of `f` and of `constraints`.
        constraints: The function `constraints(x, *args)`, which returns any pytree of real arrays.
        limits: `(lower, upper)` for the constraints, each a scalar or a pytree like them. Equal
            limits make an equation, and an infinite one or None is no limit.
        bounds: `(lower, upper)` for `x`, as for `newton`. No function is evaluated outside them.
        start: An earlier result, whose `x` and multipliers are a warm start in place of `x0`.
        tol: The tolerance of the optimality conditions. The default is 1e-8, or 1e-5 in float32.
        max_steps: The most steps to take.
        callback: Called on the host after each step, as for `newton`. Its `gradient_norm` is the
            largest error in the scaled optimality conditions.
        progress: Show a progress bar.

    Returns:
        A `MinimizeResult`. A run that fails does not raise, so look at its `converged`.

    Raises:
        PatternError: The Lagrangian's Hessian or the constraints' Jacobian is too dense.
        TypeError: `x0` is not floating, `args` is no tuple, or a function returns a wrong type.
        ValueError: The bounds or limits cross, or they or `start` do not match the problem.

    Examples:
        >>> def on_circle(x):
        ...     return jnp.sum(x**2) - 2
        >>> result = shj.minimize(jnp.sum, jnp.array([0.0, -1.0]), constraints=on_circle)
        >>> print(result.converged, *(f"{v:.3f}" for v in (*result.x, result.multipliers)))
        True -1.000 -1.000 0.500
    """
    settings, call = Settings.checked(max_steps, callback, progress), sample_call(x0, args)
    layout = checked_layout(f, call, 0)
    if layout.eps > np.finfo(np.float32).eps:
        raise TypeError("minimize needs x0 in float32 or float64. Convert it with astype.")
    if tol is None:
        tol = _TOLERANCE if layout.eps <= np.finfo(float).eps else _FLOAT32_TOLERANCE
    check_range("tol", tol, "positive and finite", lambda v: 0 < v < np.inf)
    rows = _layout_of(constraints, call, layout.dtype)
    box = box_of((None, None) if bounds is None else bounds, layout, BOUNDS)
    options = Options(
        _limits_for(rows, limits, layout.dtype), tol, _checked_start(start, layout, rows)
    )
    run = partial(ConstrainedRun, rows)
    return minimized(FlatProblem, Pair(f, constraints), call, box, None, settings, run, options)


def _layout_of(constraints: Callable[..., Any] | None, call: Call, dtype: np.dtype) -> Layout:
    if constraints is None:
        return Layout.of(None)
    if not callable(constraints):
        raise TypeError(
            f"constraints must be one function, but it is {type(constraints).__name__}. Let "
            "constraints(x, *args) return them all as a pytree, and pass their ranges as limits=."
        )
    leaves, tree = jax.tree.flatten(
        blank_result(lambda: call.apply(constraints), jax.ShapeDtypeStruct)
    )
    if kinds := [
        str(leaf.dtype) for leaf in leaves if not jnp.issubdtype(leaf.dtype, jnp.floating)
    ]:
        raise TypeError(
            f"constraints must return real floating-point arrays, but it returned {kinds[0]}. For "
            "g(x) <= 1, return g(x) itself and pass limits=(None, 1)."
        )
    return Layout(tree, tuple(leaf.shape for leaf in leaves), (dtype,) * len(leaves))


def _limits_for(rows: Layout, limits: Any, dtype: np.dtype) -> Box:
    if limits is None:
        raise TypeError("limits must be a pair (lower, upper). For equations, pass (0, 0).")
    if rows.shapes:
        return box_of(limits, rows, LIMITS)
    if not (isinstance(limits, tuple | list) and all(type(v) is int and v == 0 for v in limits)):
        raise ValueError("limits were given, but there are no constraints. For x, pass bounds=.")
    return Box(*np.zeros((2, 0), dtype))


def _checked_start(start: Any, layout: Layout, rows: Layout) -> tuple[Any, Any, Any] | None:
    if start is None:
        return None
    if not isinstance(start, MinimizeResult):
        raise TypeError(
            f"start must be an earlier result of minimize, but it is {type(start).__name__}. To "
            "start from a point alone, pass it as x0."
        )
    parts = {"x": layout, "multipliers": rows, "bound_multipliers": layout}
    for name, like in parts.items():
        leaves, tree = jax.tree.flatten(getattr(start, name))
        if (tree, tuple(map(np.shape, leaves))) != (like.tree, like.shapes):
            raise ValueError(
                f"start.{name} must be {like.tree} with shapes {list(like.shapes)}, as in this "
                "problem. A warm start needs the result of a problem of the same shape."
            )
    return start.x, start.multipliers, start.bound_multipliers
