"""The comparison of a newly prepared engine with true products of the user's own objective."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.call import Call, split
from .._base.checks import list_some
from .._base.dtypes import with_weak_type
from .._base.errors import users_level
from .._base.layout import Layout
from .._base.xla import allowing_nans, is_traced
from .._pattern.graph import Graph, graph_of
from .._program.program import flatten
from .._routes.problems import HessianProblem, Problem
from .check import (
    Places,
    Products,
    columns_behind,
    in_lower_triangle,
    mismatch,
    suspect_rows,
    tolerance,
    wrong_entries,
)
from .static import Static
from .tasks import true_products

# How far x is moved, relative to its size: off any special point, and then less far if that has
# left the domain.
_DISTANCES = (3e-2, 1e-4)
# Where a floating argument's zeros go, relative to its other elements.
_OFF_ZERO = 0.1
# Each costs a product, and any one that is off shows the fault.
_NEIGHBOURS_TRIED = 8
# No powers of two, which would round alike. Several, as a few roundings can agree by chance.
_RESCALINGS = (0.3, 0.7, 1.1, 1.3, 1.7, 1.9)
# Another program's rounding may be this many times the largest that those show.
_ROUNDING_MARGIN = 30
# Finding the column behind a row costs a product for each halving.
_ROWS_HALVED = 3

Evaluate = Callable[[Call], jax.Array]


class Faults(NamedTuple):
    missing: Places
    wrong: Places


@contextmanager
def compiling_meanwhile(reference: Static[Any], sample: Call) -> Iterator[None]:
    """XLA compiles the true products on another core. The user's code runs on this thread alone."""
    with ThreadPoolExecutor(1) as pool:
        # The comparison meets any error again.
        with suppress(Exception):
            if not is_traced(sample):
                problem = reference.problem
                rule, row = (
                    problem.step_rule,
                    np.empty((1, problem.structure.shape[not _is_transposed(problem)])),
                )
                pool.submit(reference.lower(true_products, rule, sample, row).compile)
        yield


def compare_once(evaluate: Evaluate, reference: Static[Any], sample: Call) -> None:
    """Warn if `evaluate` gives other entries than the function in `reference` does."""
    found = None if is_traced(sample) else faults_near(evaluate, reference, sample)
    if found and any(found):
        warnings.warn(_message(found, reference.problem), stacklevel=users_level())


def faults_near(
    evaluate: Evaluate,
    reference: Static[Any],
    sample: Call,
    moves_arguments: bool = True,
    distances: Sequence[float] = _DISTANCES,
) -> Faults | None:
    """None if nothing can be compared there."""
    rng = np.random.default_rng(0)
    for distance in distances:
        points = partial(_near, sample, reference, distance, moves_arguments, rng)
        is_last = distance == distances[-1]
        try:
            with allowing_nans():
                found = _confirmed_faults(evaluate, reference, points, is_last, rng)
        except Exception:
            # The objective may refuse the point, and with pattern= the sample need not be one.
            # Any other error comes again, and is the user's to see, in the first call.
            continue
        if found is not None:
            return found
    return None


def _confirmed_faults(
    evaluate: Evaluate,
    reference: Static[Any],
    points: Callable[[], Call],
    is_last: bool,
    rng: np.random.Generator,
) -> Faults | None:
    """None if the points lie outside the domain.

    Two programs may put a point on different sides of a kink, but hardly two points.
    """
    problem, columns = reference.problem, None
    options, found = problem.options, []
    for _ in range(2):
        call = points()
        matrix = _multiplied(problem, np.asarray(evaluate(call), float))
        products = _products(reference, call)
        signs = rng.choice([-1, 1], (1, matrix.shape[1]))
        directions, truth = products(signs * rng.uniform(0.5, 1, signs.shape))
        error, size = mismatch(matrix, directions, truth)
        finite = np.isfinite(error)
        if not finite.any():
            return None
        error, size = np.where(finite, error, 0), np.where(finite, size, 0)
        eps = Layout.of(call.variable(options.argnums)).eps
        if columns is None:
            columns = suspect_rows(error, size, tolerance(options.method, eps), rng)
            if columns.size and isinstance(problem, HessianProblem):
                # If the products are not symmetric, a row is off where other columns are.
                columns = np.union1d(columns, matrix[[error.argmax()]].indices[:_NEIGHBOURS_TRIED])
            elif columns.size:
                worst = columns[np.argsort(-error[columns])[:_ROWS_HALVED]]
                columns = columns_behind(worst, matrix, directions[0], products)
        if not columns.size:
            return Faults([], []) if finite.all() or is_last else None
        noise = tolerance(options.method, max(eps, _coarsest_eps(reference, call)))
        floor = _rounding_level(products, directions, truth) if options.is_exact else 0.0
        if isinstance(problem, HessianProblem):
            graph, largest = graph_of(problem.pattern), (size / np.abs(directions[0])).max()
        else:
            matrix, largest = matrix.T.tocsr(), size.max()
            graph = Graph(matrix.indptr, matrix.indices)
        both = wrong_entries(columns, matrix, graph, products, noise, largest, floor)
        missing, wrong = (_as_stored(problem, places) for places in both)
        # A difference that steps over a kink is no derivative, so only its zeros can be trusted.
        found.append((missing, wrong if options.is_exact else set()))
        if not any(found[-1]):
            return Faults([], [])
    return Faults(*(sorted(first & second) for first, second in zip(*found, strict=True)))


def _is_transposed(problem: Problem) -> bool:
    return problem.order == 1 and problem.product_method == "vjp"


def _multiplied(problem: Problem, values: np.ndarray) -> sp.csr_array:
    """The matrix whose true products are at hand."""
    if isinstance(problem, HessianProblem):
        return problem.structure.to_symmetric(values)
    matrix = problem.structure.to_scipy(values)
    return matrix.T.tocsr() if _is_transposed(problem) else matrix


def _as_stored(problem: Problem, places: Places) -> set[tuple[int, int]]:
    if isinstance(problem, HessianProblem):
        return set(in_lower_triangle(places))
    return {(j, i) for i, j in places} if _is_transposed(problem) else set(places)


def _products(reference: Static[Any], call: Call) -> Products:
    def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rule = reference.problem.step_rule
        pairs = [reference.run(true_products, rule, call, row[None]) for row in directions]
        scaled, results = (np.concatenate(rows, dtype=float) for rows in zip(*pairs, strict=True))
        return scaled, results

    return products


def _rounding_level(products: Products, directions: np.ndarray, truth: np.ndarray) -> float:
    """Products are linear but for rounding. That shows it even where all else has cancelled."""
    factors = np.array(_RESCALINGS)[:, None]
    with np.errstate(invalid="ignore"):
        gaps = np.abs(products(factors * directions)[1] / factors - truth)
    return _ROUNDING_MARGIN * float(gaps.max(initial=0, where=np.isfinite(gaps)))


def _coarsest_eps(reference: Static[Any], call: Call) -> float:
    """An objective may compute in less precision than x has."""
    signature, traced = split(call)
    jaxpr = jax.make_jaxpr(lambda leaves: signature.join(leaves).apply(reference.grad))(traced)
    results = (var for op in flatten(jaxpr).all_ops() for var in op.outputs)
    return max((float(jnp.finfo(var.dtype).eps) for var in results if var.inexact), default=0.0)


def _near(
    sample: Call,
    reference: Static[Any],
    distance: float,
    moves_arguments: bool,
    rng: np.random.Generator,
) -> Call:
    argnums, was_detected = reference.argnums, reference.problem.detection is not None

    def moved(array: np.ndarray) -> np.ndarray:
        # Zeros go up, which is where most domains lie.
        reach = np.where(array == 0, _typical(array), array * rng.choice([-1, 1], array.shape))
        return array + distance * reach * rng.uniform(0.5, 1, array.shape)

    def off_zeros(array: np.ndarray) -> np.ndarray:
        # A pattern may rightly be written for the zeros of a matrix that is stored dense.
        if array.all() or (not was_detected and array.ndim > 1 and array.any()):
            return array
        lifted = _OFF_ZERO * _typical(array) * rng.uniform(0.5, 1, array.shape)
        return np.where(array == 0, lifted, array)

    others = sample.without_variable(argnums)
    others = _map_floats(off_zeros, others) if moves_arguments else others
    return others.with_variable(argnums, _map_floats(moved, sample.variable(argnums)))


def _typical(array: np.ndarray) -> float:
    sizes = np.abs(array[np.isfinite(array) & (array != 0)], dtype=float)
    return float(np.median(sizes)) if sizes.size else 1.0


def _map_floats(change: Callable[[np.ndarray], np.ndarray], tree: Any) -> Any:
    """Each leaf keeps its type, so that the user's first call finds its program compiled."""

    def changed(leaf: Any) -> Any:
        is_number = isinstance(leaf, float | np.generic | np.ndarray | jax.Array)
        if not (is_number and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)):
            return leaf
        array = np.asarray(leaf)
        result = change(array)
        if result is array:
            return leaf
        if type(leaf) is float:
            return float(result)
        return with_weak_type(np.asarray(result, array.dtype), jax.typeof(leaf).weak_type)

    return jax.tree.map(changed, tree)


def _message(faults: Faults, problem: Problem) -> str:
    (missing, wrong), noun = faults, problem.noun
    fault = f"its pattern lacks entries, among them {list_some(missing)}"
    if not missing:
        fault = f"it is wrong in entries such as {list_some(wrong)}"
        remedy = (
            f"The products may not be {'symmetric' if problem.order == 2 else 'linear'}: check any "
            "custom derivative rule, stop_gradient or inexact solver in f. If those are right, "
            "try route='coloring' with pattern=."
        )
    elif problem.detection is None:
        remedy = "Add the missing entries, or drop pattern= to have it detected."
    else:
        remedy = (
            "Detection has misread f. Pass pattern= with those entries added, and please report "
            "the objective."
        )
    return (
        f"The prepared {noun} differs from true {noun}-vector products near x: {fault}, "
        f"counted from 0. {remedy} check=False skips this comparison."
    )
