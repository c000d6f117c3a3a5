"""The public `detect_pattern` and `prepare_hessian`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.sparse import BCOO

from .._base.call import Call, sample_call
from .._base.results import value_and_aux
from .._coloring import Coloring
from .._pattern import Pattern
from .choice import problem_with_pattern
from .hessian import SparseHessian
from .preparation import MatrixKind
from .reading import read_objective
from .routes.options import METHODS, Options
from .routes.problems import HessianProblem
from .tasks import Evaluate


def detect_pattern(
    f: Callable[..., Any], x: Any, args: Any = (), *, max_entries: int | None = None
) -> Pattern:
    """The Hessian pattern of the scalar `f(x, *args)`, for every `x` and every floating argument.

    Integer and boolean arguments, and constants that `f` closes over, are read at their values.
    A dense result gives a warning that names the operation behind it. Past `max_entries`, by
    default the larger of 2**24 and 1,000 for each variable, that is a `PatternError`.
    """
    return read_objective(HessianProblem, f, sample_call(x, args), Options(), max_entries)[
        1
    ].pattern


def prepare_hessian(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    pattern: Any = None,
    route: str = "auto",
    native: bool = True,
    max_entries: int | None = None,
    check: bool = True,
    **options: Any,
) -> "PreparedHessian":
    """A `SparseHessian` from the scalar objective `f(x, *args)` alone, by the fastest exact route.

    Later calls need arguments of the same shapes. An integer or boolean argument that shapes the
    pattern must also keep its values: other values raise outside `jit`, and give NaN inside.
    Python ints are compiled in: other values are prepared again, which an array avoids.

    Args:
        pattern: Skips detection, and colors this pattern. Nothing is then fixed by `x` or `args`.
        route: `"coloring"` colors the whole Hessian. `"kernels"` writes code for each term's
            second derivatives. It probes the terms that it cannot unroll apart, and `"terms"` does
            that for all. `"auto"` takes the route that should be fastest.
        native: On a CPU, kernels run as machine code where that is supported. `False` keeps them
            in pure JAX, as on other devices.
        max_entries: As for `detect_pattern`.
        check: Compares the result once with true products of `f`, at a point near `x`, and warns
            if they differ or cannot be compared. If kernels differ under `"auto"`, it probes
            instead. It is skipped inside a transformation.
        **options: Those of `sparse_hessian`. `argnums` counts through `(x, *args)`. With no
            `method`, `"vjp"` stands in wherever `"jvp"` cannot enter.
    """
    return _HESSIAN.prepare(
        f,
        sample_call(x, args),
        pattern=pattern,
        route=route,
        native=native,
        max_entries=max_entries,
        check=check,
        options=options,
    )


@jax.tree_util.register_pytree_node_class
class PreparedHessian(SparseHessian):
    """A `SparseHessian` that knows its objective. Made by `prepare_hessian`."""

    def value_grad_hessian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, Any, BCOO]:
        """`(value, g, H)` with the shared work done once; `((value, aux), g, H)` with `has_aux`."""
        found = self._evaluate(Evaluate(gradient=True, value=True), Call(args, kwargs))
        return self._with_aux(found.value, found.aux), found.gradient, self._to_bcoo(found.values)


def _with_value(f: Callable[..., Any], options: Options) -> Callable[..., Any]:
    """The gradient of `f`, with `(value, aux)` as its aux."""

    def scalar(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        value, aux = value_and_aux(f(*args, **kwargs), options.has_aux)
        return value, (value, aux)

    return jax.grad(scalar, options.argnums, has_aux=True)


def _with_pattern(
    pattern: Any, _f: Callable[..., Any], _sample: Call, options: Options
) -> tuple[HessianProblem, Coloring | Pattern]:
    problem = problem_with_pattern(pattern, options)
    return problem, pattern if isinstance(pattern, Coloring) else problem.pattern


_HESSIAN = MatrixKind(
    PreparedHessian, HessianProblem, Options._fields, METHODS, _with_value, _with_pattern
)
