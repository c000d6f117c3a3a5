"""The public `detect_pattern` and `prepare_hessian`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.sparse import BCOO

from .._base.call import Call, sample_call
from .._base.checks import check_choice
from .._base.results import value_and_aux
from .._detection.detect import detect
from .._detection.sparsity import TooDense
from .._pattern import Pattern
from .._program.objective import Objective, trace_objective
from .._routes.interface import Declined, Problem
from .._routes.options import Options
from .._routes.sharding import place
from .choice import ROUTES, plan_route, problem_with_pattern
from .contract import Changes, Contract
from .guard import narrowed
from .hessian import SparseHessian
from .reading import read_objective
from .self_check import compare_once, compiling_meanwhile
from .static import Static
from .tasks import Evaluate

# Each holds a route's arrays, and a loop over Python ints would make them without end.
_RETRACED_ENGINES_KEPT = 16


def detect_pattern(
    f: Callable[..., Any], x: Any, args: Any = (), *, max_entries: int | None = None
) -> Pattern:
    """The Hessian pattern of the scalar `f(x, *args)`, for every `x` and every floating argument.

    Integer and boolean arguments, and constants that `f` closes over, are read at their values.
    A dense result gives a warning that names the operation behind it. Past `max_entries`, by
    default the larger of 2**24 and 1,000 for each variable, that is a `PatternError`.
    """
    return read_objective(f, sample_call(x, args), 0, False, max_entries)[1].pattern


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
        route: `"coloring"` colors the whole Hessian. `"terms"` probes the objective's terms apart
            and sums their Hessians. `"kernels"` writes code for each term's second derivatives,
            and probes only what it cannot unroll. `"auto"` takes the one that should be fastest.
        native: On a CPU, kernels run as machine code where that is supported. `False` keeps them
            in pure JAX, as on other devices.
        max_entries: As for `detect_pattern`.
        check: Compares the result once with true products of `f`, at a point near `x`, and warns
            if they differ. It is skipped inside a transformation.
        **options: Those of `sparse_hessian`. `argnums` counts through `(x, *args)`. With no
            `method`, `"vjp"` stands in wherever `"jvp"` cannot enter.
    """
    check_choice("route", route, ROUTES)
    options["native"] = native
    checked = Options.checked(**options)
    if "method" not in options:
        checked = checked._replace(method="exact")
    keywords = options | {"pattern": pattern, "max_entries": max_entries, "check": False}
    rebuild = functools.partial(_rebuild, f, x, args, keywords)

    sample, grad = sample_call(x, args), _with_value(f, checked)
    if pattern is not None:
        objective, problem = None, problem_with_pattern(pattern, checked)
    else:
        objective, found = read_objective(f, sample, checked.argnums, checked.has_aux, max_entries)
        problem = Problem(found.pattern, checked, found)
    reference = Static(problem, grad, rebuild, has_value=True, runs_once=True)
    with compiling_meanwhile(reference, sample) if check else contextlib.nullcontext():
        if objective is None:
            static = Static(problem, grad, rebuild, has_value=True)
            hess = PreparedHessian(static, plan_route(problem, route), problem.indices)
        else:
            contract = Contract(objective, found.pinned, sample, checked.argnums)
            hess = _from_program(objective, contract, problem, route, rebuild)
            retrace = functools.partial(_retrace, f, contract, problem, route, rebuild)
            hess._static.retraced = functools.lru_cache(_RETRACED_ENGINES_KEPT)(retrace)
    if check:
        compare_once(lambda call: hess._evaluate(Evaluate(), call).values, reference, sample)
    return hess


def _from_program(
    objective: Objective,
    contract: Contract,
    problem: Problem,
    route: str,
    rebuild: Callable[[str], "PreparedHessian"],
) -> "PreparedHessian":
    static = Static(
        problem,
        objective.gradient,
        rebuild,
        has_value=True,
        contract=contract,
        route_is_free=route == "auto",
    )
    pinned = place(tuple(map(narrowed, contract.pinned.values())), problem.options.mesh)
    return PreparedHessian(static, plan_route(problem, route), problem.indices, pinned)


def _retrace(
    f: Callable[..., Any],
    contract: Contract,
    problem: Problem,
    route: str,
    rebuild: Callable[[str], "PreparedHessian"],
    changes: Changes,
) -> "PreparedHessian":
    """An engine with the same structure, for a call that differs in what was compiled in."""
    options, pattern = problem.options, problem.structure.pattern
    sample = contract.sample_with(changes)
    objective = trace_objective(f, sample, options.argnums, options.has_aux)
    try:
        program, found = detect(objective.program, objective.integers, pattern.nnz)
    except TooDense:
        raise contract.refusal(changes) from None
    if found.pattern | pattern != pattern:
        raise contract.refusal(changes)
    objective, problem = objective._replace(program=program), problem.with_detection(found)
    own = Contract(objective, found.pinned, sample, options.argnums)
    try:
        return _from_program(objective, own, problem, route, rebuild)
    except Declined:
        return _from_program(objective, own, problem, "auto", rebuild)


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


def _with_value(f: Callable[..., Any], options: Options) -> Callable[..., Any]:
    """The gradient of `f`, with `(value, aux)` as its aux."""

    def scalar(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        value, aux = value_and_aux(f(*args, **kwargs), options.has_aux)
        return value, (value, aux)

    return jax.grad(scalar, options.argnums, has_aux=True)
