"""Compares a computed matrix with true products, to find entries that its pattern lacks.

A true product is a matrix-vector product taken from the user's function, without the pattern, by
automatic differentiation or by finite differences. Products with random vectors show which rows are
off. A few whole columns are then computed, to name the entries at fault. For a Hessian, column i is
the same as the suspect row i. For a Jacobian, `columns_behind` finds the columns.

Throughout, `noise` is the relative tolerance that `tolerance` returns. The *trusted digits* are
those that this tolerance leaves: six, if it is 1e-6.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp

from .._base.checks import list_some
from .._base.errors import PatternError
from .._coloring import color
from .._pattern import Pattern
from .._pattern.graph import AdjacencyGraph, graph_of
from .._probing.direct import direct_sources

# Products are computed this many at a time, so that one compiled program serves them all.
BATCH = 4
# The most columns to inspect, and the most entries to report from each. Each column costs a
# product, and a few entries are enough to show the cause.
_COLUMNS_TRIED = 12
_ENTRIES_PER_COLUMN = 8
# The error of a finite difference is a power of eps, times derivatives of unknown size. These
# factors allow for those derivatives, and raise no false alarm on the benchmark problems.
_FORWARD_MARGIN = 30
_CENTERED_MARGIN = 300
# A row is suspect once its error passes this fraction of the tolerance, since random signs can
# cancel most of an entry's effect.
_SUSPECT_SHARE = 0.25
# The relative tolerance of a stored entry is `noise` to this power. Such an entry has rounding
# errors of its own, so only a loss of most of the trusted digits is a fault.
_BEYOND_DOUBT = 1 / 3
# The powers of eps in the error of a forward and of a centered difference.
_FORWARD_POWER, _CENTERED_POWER = 1 / 2, 2 / 3
# The components of a random direction have magnitudes from this to 1, so that none is near zero.
LEAST_COMPONENT = 0.5

# Takes directions as rows. Returns the directions, and the true matrix times each. Finite
# differences first multiply each component by its step, and return those scaled directions.
Products = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# The (row, column) positions of entries.
Places = list[tuple[int, int]]


def tolerance(method: str, eps: float) -> float:
    """Returns the size, relative to its row, below which an entry cannot be told from noise."""
    if method == "forward":
        return _FORWARD_MARGIN * eps**_FORWARD_POWER
    # An exact method gets the same power as centered differences, which allows cancellation to take
    # a third of the digits.
    return (_CENTERED_MARGIN if method == "centered" else 1) * eps**_CENTERED_POWER


def _with_half_the_digits(noise: float) -> float:
    """Returns the relative error at which half of the trusted digits are lost."""
    return np.sqrt(noise)


def check(
    matrix: sp.csr_array, pattern: Pattern, substitutes: bool, products: Products, noise: float
) -> None:
    """Raises `PatternError` if the Hessian `matrix` disagrees with the true products.

    `substitutes` says whether the entries were recovered by substitution, that is, by subtracting
    other entries from a product, and not read from one directly.
    """
    n = matrix.shape[0]
    rng = np.random.default_rng(0)
    magnitudes = rng.uniform(LEAST_COMPONENT, 1, (BATCH, n))
    directions, truth = products(magnitudes * rng.choice([-1, 1], (BATCH, n)))
    if not (np.isfinite(truth).all() and np.isfinite(matrix.data).all()):
        raise ValueError(
            "The Hessian is not finite at this x, so the pattern cannot be checked there. "
            "Choose a point where the gradient is smooth."
        )
    steps = np.abs(directions).max(axis=0)

    def raise_if_located(error: np.ndarray, size: np.ndarray) -> None:
        # `largest` estimates the largest entry. The Hessian serves as its own transpose.
        suspects, largest = suspect_rows(error, size, noise, rng), (size / steps).max()
        missing, _ = wrong_entries(suspects, matrix, graph_of(pattern), products, noise, largest)
        if missing:
            raise missing_entries_error(in_lower_triangle(missing))

    error, size = mismatch(matrix, directions, truth)
    raise_if_located(error, size)
    if substitutes and (error > noise * size).any():
        # Substitution spreads an error far from the missing entry. Direct recovery keeps it close.
        raise_if_located(*mismatch(_read_directly(pattern, products), directions, truth))
    # With no entry to blame, only a loss of half the trusted digits is beyond doubt.
    if error.max() > _with_half_the_digits(noise) * size.max():
        raise PatternError(
            f"The Hessian differs from true products by {error.max() / size.max():.1e} of their "
            f"size, most in row {error.argmax()}, but no missing entry was found. Check that "
            "grad is the gradient of a scalar function, and that the step suits the scale of x."
        )


def missing_entries_error(missing: Places) -> PatternError:
    """Returns the error that reports the `missing` entries."""
    return PatternError(
        f"The pattern lacks entries of the Hessian, among them {list_some(missing)}, counted from "
        "0. Entries inside the pattern may be wrong too. Add the missing ones, or let "
        "detect_pattern find the pattern.",
        missing,
    )


def in_lower_triangle(places: Iterable[tuple[int, int]]) -> Places:
    """Returns the distinct positions, with those above the diagonal mirrored below it."""
    return sorted({(max(place), min(place)) for place in places})


def mismatch(
    matrix: sp.csr_array, directions: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each row, the largest error of its products, and their scale `|A| |v|`."""
    sizes = sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        size = sizes @ np.abs(directions).max(axis=0) + np.abs(truth).max(axis=0)
        return np.abs(matrix @ directions.T - truth.T).max(axis=1), size


def suspect_rows(
    error: np.ndarray, size: np.ndarray, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """Returns a few rows whose error is too large.

    If there are many, it takes the worst by absolute error, the worst by relative error, and some
    at random.
    """
    too_large = np.flatnonzero(error > _SUSPECT_SHARE * noise * size)
    if too_large.size <= _COLUMNS_TRIED:
        return too_large
    scores = error[too_large], error[too_large] / size[too_large], rng.random(too_large.size)
    per_score = _COLUMNS_TRIED // len(scores)
    return np.unique([too_large[np.argsort(-score)[:per_score]] for score in scores])


def columns_behind(
    rows: np.ndarray, matrix: sp.csr_array, direction: np.ndarray, products: Products
) -> np.ndarray:
    """Returns a column that causes the error in each of `rows`, without duplicates.

    In an unsymmetric matrix, a wrong row does not tell which column to inspect. Bisection finds
    one, by keeping the half of `direction` that gives the larger error.
    """

    def error(row: int, low: int, high: int) -> float:
        part = np.zeros_like(direction)
        part[low:high] = direction[low:high]
        return float(products(part[None])[1][0, row] - (matrix[[row]] @ part)[0])

    columns = []
    for row in rows.tolist():
        low, high = 0, direction.size
        total = error(row, low, high)
        while high - low > 1:
            middle = (low + high) // 2
            first = error(row, low, middle)
            is_first = abs(first) >= abs(total - first)
            low, high, total = (low, middle, first) if is_first else (middle, high, total - first)
        columns.append(low)
    return np.unique(columns)


def _products_by_group(
    groups: np.ndarray, count: int, products: Products
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a product for each group of variables, and the step that each variable was given.

    `groups` holds each variable's group, from 0 to `count - 1`, or -1 for none.
    """
    results, steps = [], np.zeros(groups.size)
    for first in range(0, count, BATCH):
        directions, result = products((groups == np.arange(first, first + BATCH)[:, None]) * 1.0)
        results.append(result)
        steps += directions.sum(axis=0)
    return np.concatenate(results)[:count], steps


def wrong_entries(
    suspects: np.ndarray,
    transpose: sp.csr_array,
    graph: AdjacencyGraph,
    products: Products,
    noise: float,
    largest: float,
    floor: float = 0.0,
) -> tuple[Places, Places]:
    """Returns the missing entries and the wrong stored entries in the columns `suspects`.

    `transpose` is the computed matrix, transposed, and `graph` lists its pattern column by column.
    `largest` is the scale of the largest entries. Absolute errors up to `floor` are ignored.
    """
    if not suspects.size:
        return [], []
    groups = np.full(graph.n, -1)
    groups[suspects] = np.arange(suspects.size)
    columns, steps = _products_by_group(groups, suspects.size, products)
    missing, wrong = set(), set()
    for j, column in zip(suspects.tolist(), columns / steps[suspects, None], strict=True):
        # The size is bounded from below, so that a column which holds only the rounding
        # errors of a cancellation is not blamed.
        least_size = _with_half_the_digits(noise) * largest
        size = np.abs(column).max(where=np.isfinite(column), initial=least_size)
        inside = np.zeros(column.size, bool)
        inside[graph.indices[graph.indptr[j] : graph.indptr[j + 1]]] = True
        error = np.abs(column - transpose[[j]].toarray()[0])
        error[error <= floor] = 0
        missing |= _worst_entries(j, np.where(inside, 0, error), noise * size)
        wrong |= _worst_entries(j, np.where(inside, error, 0), noise**_BEYOND_DOUBT * size)
    return sorted(missing), sorted(wrong)


def _worst_entries(j: int, error: np.ndarray, threshold: float) -> set[tuple[int, int]]:
    too_large = np.flatnonzero(error > threshold)
    worst = too_large[np.argsort(-error[too_large], kind="stable")[:_ENTRIES_PER_COLUMN]]
    return {(i, j) for i in worst.tolist()}


def _read_directly(pattern: Pattern, products: Products) -> sp.csr_array:
    """Returns the Hessian by a star coloring, which reads each entry from a single product."""
    graph = graph_of(pattern)
    star = color(pattern, effort=0)
    sums, steps = _products_by_group(star.colors, star.num_colors, products)
    # A product holds H_ij h_j, for the steps h. Times h_i, that is the same for (i, j) and (j, i),
    # so either can be read. The steps are first scaled to about 1, to keep h_i h_j in range.
    steps, sums = steps / np.abs(steps).max(), sums / np.abs(steps).max()
    scaled = (sums * steps).ravel()[direct_sources(graph, star._colors)]
    values = scaled / (steps[graph.rows] * steps[graph.indices])
    return sp.csr_array((values, graph.indices, graph.indptr), shape=(graph.n, graph.n))
