"""The public `prepare_gauss_newton`.

Its *engine* is that of `prepare_hessian` for an objective whose Hessian is `JᵀJ` (`squares.py`).
So it has the same routes, checks and methods.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

from .._base.call import ArgNums, Call, sample_call
from .._base.layout import Layout
from .._program.objective import checked_layout
from .engine import Engine
from .prepare import PreparedHessian, prepare_hessian
from .routes.options import GaussNewtonOptions, Options, checked_dynamic_argnums
from .routes.problems import HessianProblem
from .squares import Loss, LossAxis, LossOption, Squares, anchored, quadratic_cost, squares_of
from .squares_gradient import SquaresGradient
from .tasks import EngineOutput, Evaluate


def prepare_gauss_newton(
    r: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    loss: LossOption = None,
    f_scale: float = 1.0,
    loss_axis: LossAxis = None,
    **options: Unpack[GaussNewtonOptions],
) -> PreparedHessian:
    """Prepare the Gauss-Newton matrix `JᵀJ` of some residuals, without storing their Jacobian.

    The engine's value and gradient are those of the cost that `least_squares` minimizes. With a
    loss, each residual's part of the matrix is weighted by the slope of its loss.

    Args:
        r: The function `r(x, *args)`, which returns the residuals as any pytree of real arrays.
        x: A sample point: any pytree of real floating arrays.
        args: A tuple of samples of the other arguments.
        loss: As for `least_squares`.
        f_scale: As for `least_squares`. It is compiled in.
        loss_axis: As for `least_squares`.
        **options: `route`, `native`, `max_entries`, `check`, `dynamic_argnums`, `coloring`,
            `ordering`, `argnums`, `has_aux`, `triangle`, `batch_size` and `mesh`, as for
            `prepare_hessian`. `pattern` is that of `JᵀJ`. `method` must be exact, so `step` and
            `typical_x` do not apply.

    Returns:
        A `PreparedHessian`. Call it with the arguments of `r`.

    Raises:
        PatternError: The matrix is too dense, as when one residual reads all variables.
        TypeError: `x` is not floating, `args` is no tuple, or `r` returns complex numbers.
        ValueError: An option is unknown or out of its range.

    Examples:
        >>> def r(x):
        ...     return x[1:] - x[:-1] ** 2
        >>> x = jnp.array([1.0, 2.0, 3.0])
        >>> cost, gradient, H = shj.prepare_gauss_newton(r, x).value_grad_hessian(x)
        >>> float(cost), gradient.tolist()
        (1.0, [-2.0, 5.0, -1.0])
        >>> H.todense().tolist()
        [[4.0, -2.0, 0.0], [-2.0, 17.0, -4.0], [0.0, -4.0, 1.0]]
    """
    call, given = sample_call(x, args), dict[str, Any](options)
    named = Options.checked(**{k: given[k] for k in ("argnums", "method") if k in given})
    if not named.is_exact:
        raise ValueError(
            f"method={named.method!r} would difference the gradient, which gives the whole Hessian "
            "and not JᵀJ. Drop method=, or call prepare_hessian on the cost."
        )
    checked_layout(r, call, named.argnums)
    # The engine appends an argument, so positions must not count from the end.
    positions = np.mod(named.argnums, len(call.args)).tolist()
    argnums = given["argnums"] = tuple(positions) if isinstance(positions, list) else positions
    dynamic = given.get("dynamic_argnums", ())
    given["dynamic_argnums"] = checked_dynamic_argnums(dynamic, call, argnums)
    checked = Loss.checked(loss, f_scale, loss_axis)
    squares = squares_of(r, checked, f_scale, argnums, given.get("has_aux", False))
    return engine_for_squares(squares, call, **given)


def engine_for_squares(
    squares: Callable[..., Squares], call: Call, **options: Any
) -> "GaussNewtonHessian":
    """Returns the engine for a function that gives `Squares`. `options` are already checked."""
    argnums, has_aux = options.get("argnums", 0), options.get("has_aux", False)
    x, *args = anchored(call, argnums).args
    hess = prepare_hessian(partial(_objective, squares, argnums, has_aux), x, args, **options)
    return _adapted(hess, SquaresGradient.beside(hess, squares, call, options.get("check", True)))


@jax.tree_util.register_pytree_node_class
class GaussNewtonHessian(PreparedHessian):
    """The engine of `quadratic_cost`, which repeats the variable at the end of each call."""

    @property
    def _is_approximate(self) -> bool:
        return True

    def _admit(self, call: Call) -> tuple[Engine[HessianProblem], Call]:
        return super()._admit(anchored(call, self._static.problem.options.argnums))

    def _evaluate(self, task: Evaluate, call: Call, *rest: Any, **named: Any) -> EngineOutput:
        static, slopes = self._static, self._static.squares_gradient
        if slopes is None or not task.gradient:
            return super()._evaluate(task, call, *rest, **named)
        engine, admitted = self._admit(call)
        if engine is not self or static.call_spec is None:
            return super()._evaluate(task, call, *rest, **named)
        output = super()._evaluate(Evaluate(), call, *rest, **named)
        layout = Layout.of(call.args[0])
        # The kernels have the indices built in, so other indices must not go unnoticed.
        value, vector = (
            static.call_spec.guard(part, admitted, self._pinned)
            for part in slopes(layout.ravel(call.args[0]), *call.args[1:])
        )
        return output._replace(gradient=layout.unravel(vector), value=value)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", "(JᵀJ, ", 1)


def _objective(
    squares: Callable[..., Squares], argnums: ArgNums, has_aux: bool, /, *args: Any, **kwargs: Any
) -> Any:
    cost, aux = quadratic_cost(squares, argnums, *args, **kwargs)
    return (cost, aux) if has_aux else cost


def _adapted(engine: PreparedHessian, gradient: SquaresGradient | None) -> GaussNewtonHessian:
    children, static = engine.tree_flatten()
    static.rebuild = partial(_rebuilt, static.rebuild, gradient)
    static.squares_gradient = gradient
    return GaussNewtonHessian(static, *children)


def _rebuilt(
    rebuild: Callable[[str], PreparedHessian], gradient: SquaresGradient | None, route: str
) -> GaussNewtonHessian:
    return _adapted(rebuild(route), gradient)
