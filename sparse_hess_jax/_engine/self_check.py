"""Compares a newly prepared engine with true products of the user's own function.

A true product is a matrix-vector product that uses neither the pattern nor the engine's route.
Throughout, `reference` holds the function that gives these products. The comparison is made at
random points near the sample x, since x itself may be a special point where entries vanish.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.background import in_background
from .._base.call import Call, split
from .._base.dtypes import with_weak_type
from .._base.layout import Layout
from .._base.strict import is_strict
from .._base.xla import allowing_nans, is_traced
from .._pattern.graph import AdjacencyGraph, graph_of
from .._program.program import Program, flatten
from .check import (
    LEAST_COMPONENT,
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

# How far x is moved, relative to its size. The first distance leaves any special point. The second
# is tried if the first has left the domain. The last goes the other way, for a domain that ends at
# x.
_DISTANCES = (3e-2, 1e-4, -1e-4)
# The zeros of a floating argument are raised to at most this fraction of its typical element.
_OFF_ZERO = 0.1
# Each element is moved by a random share of the full distance, from this to 1.
_LEAST_MOVE = 0.5
# The most neighbours of a Hessian's worst row whose columns are inspected too. Each costs a
# product, and any one that is wrong shows the fault.
_NEIGHBOURS_TRIED = 8
# The factors by which a direction is scaled to measure rounding errors. None is a power of two,
# which would not change the rounding. There are several, as a few roundings can agree by chance.
_RESCALINGS = (0.3, 0.7, 1.1, 1.3, 1.7, 1.9)
# The engine's rounding error may be this many times the largest that the rescalings show.
_ROUNDING_MARGIN = 30
# The most rows of a Jacobian for which bisection finds the wrong column. Each halving costs a
# product.
_ROWS_HALVED = 3
# The most non-finite entries that are recorded at one point. That is enough for two points to have
# some in common, and few enough to keep in a set.
_MOST_NOT_FINITE = 10_000

# A check runs each side once. That counts as this many passes in NumPy, since the user would wait
# for those, whereas XLA compiles the true products in the background.
PASSES = 20

# Returns the engine's stored entries for a call.
ValuesAt = Callable[[Call], jax.Array]


class _Refused(Exception):
    """Wraps an error from the user's function, which may refuse a point outside its domain."""


@contextmanager
def compiling_meanwhile(reference: StaticPart[Any], sample: Call) -> Iterator[None]:
    """Compiles the true products in another thread while the `with` block runs.

    Only XLA's compiler runs there. The user's code is traced on the calling thread.
    """
    with in_background() as start:
        # The comparison will meet any error again.
        with suppress(Exception):
            if not is_traced(sample):
                problem = reference.problem
                rule = problem.step_rule
                row = np.empty((1, problem.structure.shape[not _is_transposed(problem)]))
                start(reference.compiler(true_products, rule, sample, row, passes=PASSES))
        yield


def faults_near(
    evaluate: ValuesAt,
    reference: StaticPart[Any],
    sample: Call,
    moves_arguments: bool = True,
    distances: Sequence[float] = _DISTANCES,
) -> CheckResult:
    """Returns the faults of `evaluate` near `sample`, found by comparing it with `reference`.

    The `distances` are tried in turn, until one gives points in the function's domain. With
    `moves_arguments`, the other floating arguments are moved off their zeros too. Inside a JAX
    transformation nothing can be compared, and the result is clean.
    """
    if is_traced(sample):
        return CheckResult()
    rng, obstacle = np.random.default_rng(0), NOT_FINITE
    for distance in distances:
        points = partial(_near, sample, reference, distance, moves_arguments, rng)
        is_near = distance != distances[0] or len(distances) == 1
        try:
            with allowing_nans():
                faults = _confirmed_faults(evaluate, reference, points, is_near, rng)
                is_spoiled = faults is not None and faults.not_finite and moves_arguments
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
        if faults is None:
            continue
        if faults.is_clean or not reference.compiles_quickly:
            return faults
        # Products that were compiled without optimization can be wrong themselves: XLA may round
        # two copies of a value differently, and the derivative of `max` compares them for equality.
        # NumPy's may round in yet another way. So a fault must be confirmed by products that are
        # compiled normally.
        reference.needs_xla = True
        careful = replace(reference, compiles_quickly=False)
        return faults_near(evaluate, careful, sample, moves_arguments, distances)
    if moves_arguments:
        # Moving the other arguments off their zeros may be what has left the domain.
        return faults_near(evaluate, reference, sample, False, distances)
    return CheckResult(obstacle=obstacle)


def _has_finite_value(reference: StaticPart[Any], call: Call) -> bool:
    """Returns False if the function is a scalar objective whose value at `call` is not finite.

    Where an objective has overflowed, its derivatives are finite only by luck.
    """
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
    """Returns the faults that show at both of two random points, each drawn by `points`.

    One point is not enough, since two programs may put it on different sides of a kink. That will
    hardly happen twice.

    Returns None if a point lies outside the domain, so that no row can be compared. A point at
    which only some rows are finite, and none of them is suspect, also gives None unless
    `accepts_a_part`.
    """
    problem, columns = reference.problem, None
    options, faults_by_point = problem.options, []
    for _ in range(2):
        call = points()
        products = _products(reference, call)
        signs = rng.choice([-1, 1], (1, problem.structure.shape[not _is_transposed(problem)]))
        directions, truth = products(signs * rng.uniform(LEAST_COMPONENT, 1, signs.shape))
        if truth.size and not np.isfinite(truth).any():
            return None
        try:
            values = np.asarray(evaluate(call), float)
        except Exception as failure:
            if is_strict():
                raise
            return CheckResult(error=failure)
        matrix = _matrix_for_products(problem, values)
        not_finite = _not_finite(problem, values, truth[0])
        error, size = mismatch(matrix, directions, truth)
        finite = np.isfinite(error)
        error, size = np.where(finite, error, 0), np.where(finite, size, 0)
        eps = Layout.of(call.variable(options.argnums)).eps
        if columns is None:
            columns = suspect_rows(error, size, tolerance(options.method, eps), rng)
            if columns.size and isinstance(problem, HessianProblem):
                # If the products are not symmetric, the cause of a row's error lies in the columns
                # of its neighbours.
                columns = np.union1d(columns, matrix[[error.argmax()]].indices[:_NEIGHBOURS_TRIED])
            elif columns.size:
                worst = columns[np.argsort(-error[columns])[:_ROWS_HALVED]]
                columns = columns_behind(worst, matrix, directions[0], products)
        faults = _entries_off(reference, call, matrix, columns, directions, truth, size)
        faults_by_point.append((*faults, not_finite))
        if not any(faults_by_point[-1]):
            is_enough = finite.all() or (finite.any() and accepts_a_part) or columns.size
            return CheckResult() if is_enough else None
    missing, wrong, not_finite_at_both = (
        sorted(a & b) for a, b in zip(*faults_by_point, strict=True)
    )
    return CheckResult(missing, wrong, not_finite_at_both)


def _entries_off(
    reference: StaticPart[Any],
    call: Call,
    matrix: sp.csr_array,
    columns: np.ndarray,
    directions: np.ndarray,
    truth: np.ndarray,
    size: np.ndarray,
) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """Returns the missing entries and the wrong stored entries in `columns` of `matrix`.

    `truth` holds the true products with `directions`, and `size` the size of each row's terms.
    """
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
    missing, wrong = (_as_reported(problem, places) for places in both)
    # A finite difference across a kink is no derivative, so only its zeros can be trusted.
    return missing, wrong if options.is_exact else set()


def _not_finite(problem: Problem, values: np.ndarray, product: np.ndarray) -> set[tuple[int, int]]:
    """Returns stored entries that are not finite, although the true `product` is in their rows."""
    positions = np.flatnonzero(~np.isfinite(values))
    # A finite difference may step out of the domain where a true product does not.
    if not (positions.size and problem.options.is_exact):
        return set()
    rows, cols = problem.structure.rows[positions], problem.structure.cols[positions]
    sides = (rows, cols) if problem.order == 2 else (cols if _is_transposed(problem) else rows,)
    is_sound = np.all([np.isfinite(product[side]) for side in sides], axis=0)
    places = zip(
        *(index[is_sound][:_MOST_NOT_FINITE].tolist() for index in (rows, cols)), strict=True
    )
    return set(in_lower_triangle(places) if problem.order == 2 else places)


def _is_transposed(problem: Problem) -> bool:
    """Returns whether the true products are with the transpose, as a Jacobian's are by `"vjp"`."""
    return problem.order == 1 and problem.product_method == "vjp"


def _matrix_for_products(problem: Problem, values: np.ndarray) -> sp.csr_array:
    """Returns the engine's matrix in SciPy, transposed if the true products are."""
    if isinstance(problem, HessianProblem):
        return problem.structure.to_symmetric(values)
    matrix = problem.structure.to_scipy(values)
    return matrix.T.tocsr() if _is_transposed(problem) else matrix


def _as_reported(problem: Problem, places: Places) -> set[tuple[int, int]]:
    """Maps positions in the matrix of `_matrix_for_products` to those reported to the user.

    A Hessian's entries are reported in the lower triangle.
    """
    if isinstance(problem, HessianProblem):
        return set(in_lower_triangle(places))
    return {(j, i) for i, j in places} if _is_transposed(problem) else set(places)


def _products(reference: StaticPart[Any], call: Call) -> Products:
    """Returns the function that takes true products at `call`. Its errors are `_Refused`."""

    def products(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        passes = PASSES if reference.compiles_quickly else 0
        run = partial(reference.run, true_products, reference.problem.step_rule, passes=passes)
        try:
            pairs = [run(call, row[None]) for row in directions]
            scaled, results = (
                np.concatenate(parts, dtype=float) for parts in zip(*pairs, strict=True)
            )
        except Exception as error:
            raise _Refused from error
        return scaled, results

    return products


def _rounding_level(products: Products, directions: np.ndarray, truth: np.ndarray) -> float:
    """Returns the absolute error that rounding can explain in a product.

    A product is linear in its direction except for rounding, so rescaling the direction measures
    the rounding error. This works even where the terms cancel and leave no size to compare with.
    """
    factors = np.array(_RESCALINGS)[:, None]
    with np.errstate(invalid="ignore"):
        gaps = np.abs(products(factors * directions)[1] / factors - truth)
    return _ROUNDING_MARGIN * float(gaps.max(initial=0, where=np.isfinite(gaps)))


def _program_of(reference: StaticPart[Any], call: Call) -> Program:
    signature, traced = split(call)
    return flatten(
        jax.make_jaxpr(lambda leaves: signature.join(leaves).apply(reference.grad))(traced)
    )


def _closes_over_tracers(reference: StaticPart[Any], call: Call) -> bool:
    """Returns whether the function closes over tracers of an enclosing transformation.

    Its products then have no values yet.
    """
    try:
        return is_traced([var.value for var in _program_of(reference, call).constants()])
    except Exception:
        # The function refuses these arguments, which the caller is about to report.
        return False


def _coarsest_eps(reference: StaticPart[Any], call: Call) -> float:
    """Returns the largest eps of any dtype in the function, which may be coarser than that of x."""
    results = (var for op in _program_of(reference, call).all_ops() for var in op.outputs)
    return max((float(jnp.finfo(var.dtype).eps) for var in results if var.inexact), default=0.0)


def _near(
    sample: Call,
    reference: StaticPart[Any],
    distance: float,
    moves_arguments: bool,
    rng: np.random.Generator,
) -> Call:
    """Returns `sample` with each element of x moved at random by up to `distance` of its size.

    With `moves_arguments`, the zeros of the other floating arguments are made nonzero.
    """
    argnums, was_detected = reference.argnums, reference.problem.detection is not None

    def moved(array: np.ndarray) -> np.ndarray:
        # A positive distance makes zeros positive, which is where most domains lie.
        reach = np.where(array == 0, _typical(array), array * rng.choice([-1, 1], array.shape))
        return array + distance * reach * rng.uniform(_LEAST_MOVE, 1, array.shape)

    def off_zeros(array: np.ndarray) -> np.ndarray:
        # A user's pattern may rightly rely on the zeros of a matrix that is stored dense.
        if array.all() or (not was_detected and array.ndim > 1 and array.any()):
            return array
        lifted = _OFF_ZERO * _typical(array) * rng.uniform(_LEAST_MOVE, 1, array.shape)
        return np.where(array == 0, lifted, array)

    others = sample.without_variable(argnums)
    others = _map_floats(off_zeros, others) if moves_arguments else others
    return others.with_variable(argnums, _map_floats(moved, sample.variable(argnums)))


def _typical(array: np.ndarray) -> float:
    """Returns the median magnitude of the finite nonzero elements, or 1 if there are none."""
    sizes = np.abs(array[np.isfinite(array) & (array != 0)], dtype=float)
    return float(np.median(sizes)) if sizes.size else 1.0


def _map_floats(change: Callable[[np.ndarray], np.ndarray], tree: Any) -> Any:
    """Applies `change` to each floating leaf of `tree`.

    Each leaf keeps its type, so that the user's first call reuses the program that the check
    compiled.
    """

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
