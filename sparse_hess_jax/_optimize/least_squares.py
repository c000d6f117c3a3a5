"""The public `least_squares`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.call import Call, sample_call
from .._base.checks import list_some
from .._engine.squares import Loss, LossAxis, LossOption
from .._program.objective import checked_layout
from .bounds import box_of
from .driver import NON_FINITE
from .flat_squares import FlatSquares, Residuals
from .levenberg_marquardt import levenberg_marquardt
from .newton_run import NewtonRun
from .reporting import NewtonStep
from .result import NewtonResult
from .running import Settings, check_range, inside, minimized
from .small_fall import FallTolerances

# Curved valleys take more steps than `newton` allows, and a step here is cheap.
_MOST_STEPS = 500
# The default `ftol`. While convergence is fast, a few more steps give nearly all digits. A slow
# tail is cut short, and sooner from this many variables on, where its steps take noticeable time.
_SMALL_PROBLEM, _LARGE_PROBLEM = FallTolerances(1e-10, 1e-14), FallTolerances(1e-6, 1e-14)
_MANY_VARIABLES = 1_000


def least_squares(
    r: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: LossOption = None,
    f_scale: Any = 1.0,
    loss_axis: LossAxis = None,
    bounds: Any = None,
    solver: str = "auto",
    ftol: Any = None,
    gtol: Any = None,
    max_steps: int = _MOST_STEPS,
    callback: Callable[[NewtonStep], Any] | None = None,
    progress: bool = False,
) -> NewtonResult:
    """Minimize half the sum of squares of `r(x, *args)`, by the method of Levenberg and Marquardt.

    The steps do not depend on the units of `r` or of any variable, and directions that `r` leaves
    free do no harm. The solution is differentiable in `args`, `f_scale` and `bounds`, and its
    derivative is NaN unless the run converged.

    Args:
        r: The function `r(x, *args)`, which returns the residuals as any pytree of real arrays.
        x0: The start: any pytree of real floating arrays.
        args: A tuple of the other arguments.
        loss: `"huber"`, `"soft_l1"`, `"cauchy"`, `"arctan"` or `"linear"`, as in SciPy, or your own
            rising function `rho`. A squared residual `z` then costs `C**2 * rho(z / C**2) / 2`.
        f_scale: `C`, the size from which a residual counts as an outlier.
        loss_axis: An axis, or a tuple of axes, of every array of residuals. The loss then takes the
            squared norm along it.
        bounds: `(lower, upper)`, as for `newton`.
        solver: `"auto"`, `"direct"`, `"jax_cholesky"` or `"cg"`, as for `solve`.
        ftol: Stop when a step promises to lower the cost by less than this share. The default is
            1e-14 while convergence is fast, and else 1e-10, or 1e-6 from 1,000 variables on.
        gtol: Stop when the gradient's 2-norm is at most this. `ftol` is then 0 by default.
        max_steps: The most steps to take.
        callback: Called on the host after each step, as for `newton`.
        progress: Show a progress bar.

    Returns:
        A `NewtonResult`, whose `value` is the cost. Look at its `converged`.

    Raises:
        PatternError: `JᵀJ` is too dense, as when one residual reads all variables.
        TypeError: `x0` is not floating, `args` is no tuple, or `r` returns complex numbers.
        ValueError: An option is out of its range, the bounds cross, or, outside `jit`, a residual
            is not finite at the start.

    Examples:
        >>> def r(x, times, data):
        ...     return x[0] * jnp.exp(-x[1] * times) - data
        >>> times = jnp.arange(5.0)
        >>> result = shj.least_squares(r, jnp.ones(2), (times, 3 * jnp.exp(-times / 2)))
        >>> print(result.converged, *(f"{v:.3f}" for v in result.x))
        True 3.000 0.500
    """
    checked, call = Loss.checked(loss, f_scale, loss_axis), sample_call(x0, args)
    layout = checked_layout(r, call, 0)
    box = box_of(bounds, layout)
    tolerances = _SMALL_PROBLEM if layout.size < _MANY_VARIABLES else _LARGE_PROBLEM
    if gtol is not None:
        check_range("gtol", gtol, "at least 0", lambda v: v >= 0)
        tolerances = FallTolerances(0.0, 0.0)
    if ftol is not None:
        check_range("ftol", ftol, "in [0, 1)", lambda v: 0 <= v < 1)
        tolerances = FallTolerances(ftol, ftol)
    run = NewtonRun.maker(levenberg_marquardt, solver)
    settings = Settings.checked(max_steps, callback, progress)
    # As an argument, the scale can change with no new preparation.
    scale = f_scale if isinstance(f_scale, jax.core.Tracer) else float(f_scale)
    scaled, options = Call((*call.args, scale), {}), (gtol, tolerances)
    result = minimized(
        FlatSquares, Residuals(r, checked), scaled, box, None, settings, run, options
    )
    is_known = not isinstance(result.status, jax.core.Tracer)
    if is_known and int(result.status) == NON_FINITE and not int(result.steps):
        _refuse_non_finite(r, inside(call, box))
    return result


def _refuse_non_finite(r: Callable[..., Any], start: Call) -> None:
    """Raises an error that names any residuals which are not finite at the start."""
    for path, leaf in jax.tree.flatten_with_path(start.apply(r))[0]:
        if isinstance(leaf, jax.core.Tracer):
            return
        if not (is_finite := np.isfinite(leaf)).all():
            places = f" at {list_some(np.argwhere(~is_finite).tolist())}" if np.ndim(leaf) else ""
            raise ValueError(
                f"The residuals r(x0){jax.tree_util.keystr(path)} are not finite{places}. Check "
                "the data, or choose a start at which r is defined."
            )
