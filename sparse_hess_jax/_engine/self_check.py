"""The comparison of a newly prepared engine with true products of the user's own objective."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.call import Call, split
from .._base.dtypes import with_weak_type
from .._base.layout import Layout
from .._base.strict import is_strict
from .._base.xla import allowing_nans, is_traced
from .._pattern.graph import AdjacencyGraph, graph_of
from .._program.program import Program, flatten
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
from .check_result import NOT_FINITE, CheckResult
from .routes.problems import HessianProblem, Problem
from .static import StaticPart
from .tasks import true_products

# How far x is moved, relative to its size: off any special point, and then less far if that has
# left the domain. The last goes the other way, for a domain that ends at x.
_DISTANCES = (3e-2, 1e-4, -1e-4)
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
# Enough that some are the same at two points, and few enough to keep in a set.
_MOST_NOT_FINITE = 10_000

ValuesAt = Callable[[Call], jax.Array]


class _Refused(Exception):
    """Its cause is what the user's function raised. It may refuse a point outside its domain."""


@contextmanager
def compiling_meanwhile(reference: StaticPart[Any], sample: Call) -> Iterator[None]:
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


def faults_near(
    evaluate: ValuesAt,
    reference: StaticPart[Any],
    sample: Call,
    moves_arguments: bool = True,
    distances: Sequence[float] = _DISTANCES,
) -> CheckResult:
    """Compares `evaluate` with the function in `reference`. Inside a transformation it cannot."""
    if is_traced(sample):
        return CheckResult()
    rng, obstacle = np.random.default_rng(0), NOT_FINITE
    for distance in distances:
        points = partial(_near, sample, reference, distance, moves_arguments, rng)
        is_near = distance != distances[0] or len(distances) == 1
        try:
            with allowing_nans():
                found = _confirmed_faults(evaluate, reference, points, is_near, rng)
                is_spoiled = found is not None and found.not_finite and moves_arguments
                if is_spoiled and not _has_finite_value(reference, points()):
                    break
        except _Refused as refusal:
            if _closes_over_tracers(reference, sample):
                return CheckResult()
            obstacle = f"f or its derivative raised {refusal.__cause__!r} near x"
            continue
        except Exception as error:
            if is_strict():
                raise
            return CheckResult(obstacle=f"the comparison failed with {error!r}")
        if found is None:
            continue
        if found.is_clean or not reference.runs_once:
            return found
        # Compiled in haste, the products can be wrong themselves: XLA may round two copies of a
        # value differently, and the derivative of `max` compares them for equality.
        careful = replace(reference, runs_once=False)
        return faults_near(evaluate, careful, sample, moves_arguments, distances)
    if moves_arguments:
        # Moving the other arguments off their zeros may be what has left the domain.
        return faults_near(evaluate, reference, sample, False, distances)
    return CheckResult(obstacle=obstacle)


def _has_finite_value(reference: StaticPart[Any], call: Call) -> bool:
    """Where an objective has overflowed, its derivatives are finite only by luck."""
    if not reference.has_value or reference.problem.order == 1:
        return True
    _, (value, _) = call.apply(reference.grad)
    return bool(np.isfinite(value))


def _confirmed_faults(
    evaluate: ValuesAt,
    reference: StaticPart[Any],
    points: Callable[[], Call],
    accepts_a_part: bool,
    rng: np.random.Generator,
) -> CheckResult | None:
    """None if the points lie outside the domain: wholly, or partly unless it `accepts_a_part`.

    Two programs may put a point on different sides of a kink, but hardly two points.
    """
    problem, columns = reference.problem, None
    options, found = problem.options, []
    for _ in range(2):
        call = points()
        products = _products(reference, call)
        signs = rng.choice([-1, 1], (1, problem.structure.shape[not _is_transposed(problem)]))
        directions, truth = products(signs * rng.uniform(0.5, 1, signs.shape))
        if truth.size and not np.isfinite(truth).any():
            return None
        try:
            values = np.asarray(evaluate(call), float)
        except Exception as failure:
            if is_strict():
                raise
            return CheckResult(error=failure)
        matrix, not_finite = _multiplied(problem, values), _not_finite(problem, values, truth[0])
        error, size = mismatch(matrix, directions, truth)
        finite = np.isfinite(error)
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
        faults = _entries_off(reference, call, matrix, columns, directions, truth, size)
        found.append((*faults, not_finite))
        if not any(found[-1]):
            is_enough = finite.all() or (finite.any() and accepts_a_part) or columns.size
            return CheckResult() if is_enough else None
    missing, wrong, spoiled = (sorted(a & b) for a, b in zip(*found, strict=True))
    return CheckResult(missing, wrong, spoiled)


def _entries_off(
    reference: StaticPart[Any],
    call: Call,
    matrix: sp.csr_array,
    columns: np.ndarray,
    directions: np.ndarray,
    truth: np.ndarray,
    size: np.ndarray,
) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """In the true `columns`: entries that the pattern lacks, and stored ones that differ."""
    if not columns.size:
        return set(), set()
    problem, products = reference.problem, _products(reference, call)
    options = problem.options
    eps = max(Layout.of(call.variable(options.argnums)).eps, _coarsest_eps(reference, call))
    floor = _rounding_level(products, directions, truth) if options.is_exact else 0.0
    if isinstance(problem, HessianProblem):
        graph, largest = graph_of(problem.pattern), (size / np.abs(directions[0])).max()
    else:
        matrix, largest = matrix.T.tocsr(), size.max()
        graph = AdjacencyGraph(matrix.indptr, matrix.indices)
    noise = tolerance(options.method, eps)
    both = wrong_entries(columns, matrix, graph, products, noise, largest, floor)
    missing, wrong = (_as_stored(problem, places) for places in both)
    # A difference that steps over a kink is no derivative, so only its zeros can be trusted.
    return missing, wrong if options.is_exact else set()


def _not_finite(problem: Problem, values: np.ndarray, product: np.ndarray) -> set[tuple[int, int]]:
    """Some stored entries that are not finite, though a true product that holds them is."""
    spoiled = np.flatnonzero(~np.isfinite(values))
    # A difference may step out of the domain where a true product does not.
    if not (spoiled.size and problem.options.is_exact):
        return set()
    rows, cols = problem.structure.rows[spoiled], problem.structure.cols[spoiled]
    sides = (rows, cols) if problem.order == 2 else (cols if _is_transposed(problem) else rows,)
    is_sound = np.all([np.isfinite(product[side]) for side in sides], axis=0)
    places = zip(*(own[is_sound][:_MOST_NOT_FINITE].tolist() for own in (rows, cols)), strict=True)
    return set(in_lower_triangle(places) if problem.order == 2 else places)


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


def _products(reference: StaticPart[Any], call: Call) -> Products:
    def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rule = reference.problem.step_rule
        try:
            pairs = [reference.run(true_products, rule, call, row[None]) for row in directions]
            scaled, results = (np.concatenate(own, dtype=float) for own in zip(*pairs, strict=True))
        except Exception as error:
            raise _Refused from error
        return scaled, results

    return products


def _rounding_level(products: Products, directions: np.ndarray, truth: np.ndarray) -> float:
    """Products are linear but for rounding. That shows it even where all else has cancelled."""
    factors = np.array(_RESCALINGS)[:, None]
    with np.errstate(invalid="ignore"):
        gaps = np.abs(products(factors * directions)[1] / factors - truth)
    return _ROUNDING_MARGIN * float(gaps.max(initial=0, where=np.isfinite(gaps)))


def _program_of(reference: StaticPart[Any], call: Call) -> Program:
    signature, traced = split(call)
    return flatten(jax.make_jaxpr(lambda own: signature.join(own).apply(reference.grad))(traced))


def _closes_over_tracers(reference: StaticPart[Any], call: Call) -> bool:
    """The function then belongs to a transformation, so its products have no values yet."""
    try:
        return is_traced([var.value for var in _program_of(reference, call).constants()])
    except Exception:
        # The function refuses these arguments, which the caller is about to report.
        return False


def _coarsest_eps(reference: StaticPart[Any], call: Call) -> float:
    """An objective may compute in less precision than x has."""
    results = (var for op in _program_of(reference, call).all_ops() for var in op.outputs)
    return max((float(jnp.finfo(var.dtype).eps) for var in results if var.inexact), default=0.0)


def _near(
    sample: Call,
    reference: StaticPart[Any],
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
