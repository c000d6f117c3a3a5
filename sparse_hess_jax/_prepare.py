"""The public `detect_pattern` and `prepare_hessian`."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
from jax.experimental.sparse import BCOO

from ._arguments import Call, split_aux
from ._build import build, find_coloring, with_route
from ._coloring import Coloring, quietly_color
from ._contract import Contract
from ._engine import everything_task, products_task
from ._fusion import opaque
from ._hessian import SparseHessian
from ._limits import MAX_ENTRIES
from ._options import check_choice, whole_number
from ._pattern import Pattern
from ._probing import place
from ._route import Plan, Route, plain_route
from ._settings import Options
from ._term_route import TermPlanner
from ._tracing.detect import Detection, detect, unknown_primitive
from ._tracing.objective import Objective, check_scalar, trace_objective

ROUTES = ("auto", "coloring", "terms")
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
    recipe = _Recipe(f, x, args, options | {"pattern": pattern, "max_entries": max_entries})
    check_choice("route", route, ROUTES)
    checked = Options.checked(**options)
    if "method" not in options:
        checked = checked._replace(method="exact")
    exact = checked.is_exact
    if route == "terms" and (pattern is not None or not exact):
        raise ValueError(
            "route='terms' needs detection and an exact method. Drop pattern= and method=."
        )

    sample = sample_call(x, args)
    if pattern is not None:
        spec, arrays = build(_with_value(f, checked), find_coloring(pattern, checked), checked)
        spec.preparation = _Preparation(recipe, None, None)
        return PreparedHessian(spec, arrays)

    objective = trace_objective(f, sample, checked.argnums, checked.has_aux)
    found = _detect(objective, max_entries)
    coloring = find_coloring(found.pattern, checked, warn=not found.is_dense)

    def by_terms(forced: bool) -> tuple[Route, Plan] | None:
        ordering = checked.ordering if isinstance(checked.ordering, str) else "auto"

        def color_part(part: Pattern, effort: float) -> Coloring:
            return quietly_color(part, checked.coloring, ordering=ordering, effort=effort)

        return TermPlanner(objective.scalar, found, coloring, color_part).plan(forced)

    chosen = by_terms(route == "terms") if exact and route != "coloring" else None
    if route == "terms" and chosen is None:
        raise ValueError(
            "route='terms' needs slices, gathers or other linear steps between x and some sparse "
            "term, and this objective has none. Use route='auto'."
        )
    contract = Contract(objective, found.pinned, sample, checked.argnums)
    spec, arrays = build(objective.gradient, coloring, checked._replace(argnums=0), chosen)
    spec.preparation = _Preparation(
        recipe, contract, by_terms if exact and route == "auto" else None
    )
    pinned = place(tuple(contract.pinned.values()), checked.mesh)
    return PreparedHessian(spec, arrays._replace(pinned=pinned))


class _Recipe(NamedTuple):
    f: Callable[..., Any]
    x: Any
    args: Any
    keywords: dict[str, Any]


class _Preparation(NamedTuple):
    recipe: _Recipe
    contract: Contract | None
    # None if the route is not ours to choose.
    by_terms: Callable[[bool], tuple[Route, Plan] | None] | None


@jax.tree_util.register_pytree_node_class
class PreparedHessian(SparseHessian):
    """A `SparseHessian` that knows its objective. Made by `prepare_hessian`."""

    def value_grad_hessian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, Any, BCOO]:
        """`(value, g, H)` with the shared work done once; `((value, aux), g, H)` with `has_aux`."""
        values, gradient, value, aux = self._run(everything_task, Call(args, kwargs))
        return self._with_aux(value, aux), gradient, self._to_bcoo(values)

    def _run(self, task: Callable[..., Any], call: Call, *extra: Any) -> Any:
        contract, admitted = self._spec.preparation.contract, self._admit(call)
        first, *rest = super()._run(task, admitted, *extra)
        if contract and task is not products_task and isinstance(first, jax.core.Tracer):
            first = contract.guard(first, admitted, opaque(self._arrays.pinned))
        return first, *rest

    def _variants(self) -> Iterator[Self]:
        yield from super()._variants()
        spec = self._spec
        if spec.preparation.by_terms is not None:
            other = (
                plain_route(spec.coloring) if spec.route.split else spec.preparation.by_terms(True)
            )
            if other is not None:
                yield from SparseHessian._variants(
                    type(self)(*with_route(spec, self._arrays, *other))
                )

    def _rebuilder(self) -> Callable[[], "SparseHessian"]:
        f, x, args, keywords = self._spec.preparation.recipe
        route = "terms" if self._spec.route.split else "coloring"
        return functools.partial(prepare_hessian, f, x, args, **(keywords | {"route": route}))

    def _admit(self, call: Call) -> Call:
        contract = self._spec.preparation.contract
        return call if contract is None else contract.admit(call)

    def _variable(self, call: Call) -> Any:
        return call.variable(self._spec.preparation.recipe.keywords.get("argnums", 0))


def sample_call(x: Any, args: Any) -> Call:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple of the objective's other arguments, but it is "
            f"{type(args).__name__}. For one argument, write args=(value,)."
        )
    return Call((x, *args), {})


def _detect(objective: Objective, max_entries: int | None) -> Detection:
    n = objective.layout.size
    limit = (
        max(2**24, 1_000 * n) if max_entries is None else whole_number("max_entries", max_entries)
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
        result = f(*args, **kwargs)
        value, aux = split_aux(result, "value") if options.has_aux else (result, None)
        check_scalar(value)
        return value, (value, aux)

    return jax.grad(scalar, options.argnums, has_aux=True)
