"""The public `detect_pattern` and `prepare_hessian`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.sparse import BCOO

from .._base.call import Call, sample_call
from .._base.checks import check_choice, whole_number
from .._base.limits import MAX_ENTRIES
from .._base.results import value_and_aux
from .._detection.detect import Detection, detect, unknown_primitive
from .._pattern import Pattern
from .._program.objective import Objective, trace_objective
from .._routes.interface import Problem
from .._routes.options import Options
from .._routes.sharding import place
from .choice import ROUTES, color_with_warning, plan_route, problem_with_pattern
from .contract import Contract
from .hessian import SparseHessian
from .static import Static
from .tasks import Evaluate

# The default `max_entries`: what fits any machine, or else rows far longer than any mesh has.
_ENTRIES_ALWAYS_ALLOWED = 2**24
_ENTRIES_PER_VARIABLE = 1_000
# Below this size a dense Hessian is cheap, and no surprise.
_WARN_FROM = 50


def detect_pattern(
    f: Callable[..., Any], x: Any, args: Any = (), *, max_entries: int | None = None
) -> Pattern:
    """The Hessian pattern of the scalar `f(x, *args)`, for every `x` and every floating argument.

    Integer and boolean arguments, and constants that `f` closes over, are read at their values.
    A dense result gives a warning that names the operation behind it. Past `max_entries`, by
    default the larger of 2**24 and 1,000 for each variable, that is a `PatternError`.
    """
    return _detect(trace_objective(f, sample_call(x, args), 0, False), max_entries).pattern


def prepare_hessian(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    pattern: Any = None,
    route: str = "auto",
    max_entries: int | None = None,
    **options: Any,
) -> "PreparedHessian":
    """A `SparseHessian` from the scalar objective `f(x, *args)` alone, by the fastest exact route.

    Later calls need arguments of the same shapes. An integer or boolean argument that shapes the
    pattern must also keep its values: other values raise outside `jit`, and give NaN inside.

    Args:
        pattern: Skips detection, and colors this pattern. Nothing is then fixed by `x` or `args`.
        route: `"coloring"` colors the whole Hessian. `"terms"` probes the objective's terms apart
            and sums their Hessians. `"auto"` takes the one that should be faster.
        max_entries: As for `detect_pattern`.
        **options: Those of `sparse_hessian`. `argnums` counts through `(x, *args)`. With no
            `method`, `"vjp"` stands in wherever `"jvp"` cannot enter.
    """
    check_choice("route", route, ROUTES)
    checked = Options.checked(**options)
    if "method" not in options:
        checked = checked._replace(method="exact")
    keywords = options | {"pattern": pattern, "max_entries": max_entries}
    rebuild = functools.partial(_rebuild, f, x, args, keywords)

    sample = sample_call(x, args)
    if pattern is not None:
        problem = problem_with_pattern(pattern, checked)
        static = Static(problem, _with_value(f, checked), rebuild, has_value=True)
        return PreparedHessian(static, plan_route(problem, route), problem.indices)

    objective = trace_objective(f, sample, checked.argnums, checked.has_aux)
    found = _detect(objective, max_entries)
    problem = Problem(found.pattern, checked._replace(argnums=0), found)
    if not found.is_dense:
        color_with_warning(problem)
    contract = Contract(objective, found.pinned, sample, checked.argnums)
    static = Static(
        problem,
        objective.gradient,
        rebuild,
        has_value=True,
        contract=contract,
        route_is_free=route == "auto",
    )
    pinned = place(tuple(contract.pinned.values()), checked.mesh)
    return PreparedHessian(static, plan_route(problem, route), problem.indices, pinned)


def _rebuild(
    f: Callable[..., Any], x: Any, args: Any, keywords: dict[str, Any], route: str
) -> "PreparedHessian":
    return prepare_hessian(f, x, args, route=route, **keywords)


@jax.tree_util.register_pytree_node_class
class PreparedHessian(SparseHessian):
    """A `SparseHessian` that knows its objective. Made by `prepare_hessian`."""

    def value_grad_hessian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, Any, BCOO]:
        """`(value, g, H)` with the shared work done once; `((value, aux), g, H)` with `has_aux`."""
        found = self._evaluate(Evaluate(gradient=True, value=True), Call(args, kwargs))
        return self._with_aux(found.value, found.aux), found.gradient, self._to_bcoo(found.values)


def _detect(objective: Objective, max_entries: int | None) -> Detection:
    n = objective.layout.size
    limit = (
        max(_ENTRIES_ALWAYS_ALLOWED, _ENTRIES_PER_VARIABLE * n)
        if max_entries is None
        else whole_number("max_entries", max_entries)
    )
    found = detect(objective.scalar, objective.integers, min(limit, MAX_ENTRIES))
    for op in found.unknown:
        warnings.warn(unknown_primitive(op), stacklevel=3)
    if found.is_dense and n >= _WARN_FROM:
        warnings.warn(
            f"The Hessian is dense, with {found.pattern.nnz:,} entries for {n:,} variables: "
            f"{found.main_cause()}. Rewrite that term, or use jax.hessian.",
            stacklevel=3,
        )
    return found


def _with_value(f: Callable[..., Any], options: Options) -> Callable[..., Any]:
    """The gradient of `f`, with `(value, aux)` as its aux."""

    def scalar(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        value, aux = value_and_aux(f(*args, **kwargs), options.has_aux)
        return value, (value, aux)

    return jax.grad(scalar, options.argnums, has_aux=True)
