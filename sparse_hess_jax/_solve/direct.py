"""A sparse LDL' factorization on the host, by QDLDL, whose ordering and analysis are kept."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
import qdldl
import scipy.sparse as sp

from .._coloring.graph import graph_of, mirror
from .._jit import host_loop
from .._recovery import Structure
from .fill import factor_work
from .matrix import Matrix
from .selected_inverse import selected_inverse

# Hours of work, and a factor of many gigabytes.
_HOPELESS_WORK = 3e12


class Factorization:
    """One for each structure. It keeps the last factor, which solves and derivatives share."""

    def __init__(self, structure: Structure) -> None:
        self._graph = graph_of(structure.pattern)
        self._lock = threading.Lock()
        self._solver: Any = None
        self._factored: tuple[np.ndarray, np.ndarray] | None = None
        self._pivots: np.ndarray | None = None
        self._work, self._rehearsed_up_to = np.inf, 0.0
        self._select = structure.select

    def work(self, most: float) -> float:
        """About how many multiplications a factorization takes; infinity past `most`."""
        if self._work == np.inf and most > self._rehearsed_up_to:
            self._work, self._rehearsed_up_to = factor_work(self._graph, most), most
        return self._work if self._work <= most else np.inf

    def check_affordable(self) -> None:
        if self.work(_HOPELESS_WORK) == np.inf:
            raise ValueError(
                f"The factor of this pattern fills in: it would take over {_HOPELESS_WORK:.0e} "
                "multiplications. solve and newton can use solver='cg'; logdet and "
                "inverse_diagonal need a pattern with small separators."
            )

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return self._call(lambda b: self._solver.solve(b.astype(float)), b.shape, matrix, b)

    def logdet(self, matrix: Matrix) -> jax.Array:
        return self._call(lambda: np.log(np.asarray(self._pivots)).sum(), (), matrix)

    def inverse_entries(self, matrix: Matrix) -> jax.Array:
        """The inverse, at the stored entries."""

        def compute() -> np.ndarray:
            rows, cols = self._select(self._graph.rows), self._select(self._graph.indices)
            factor, pivots, order = self._solver.factors()
            return selected_inverse(factor, pivots, order, rows, cols)

        return self._call(compute, matrix.values.shape, matrix)

    def _call(
        self, compute: Callable[..., Any], shape: tuple[int, ...], matrix: Matrix, *extra: jax.Array
    ) -> jax.Array:
        """`compute(*extra)` with `matrix` factored, or NaN unless it is positive definite."""
        dtype = matrix.values.dtype

        def on_host(*operands: Any) -> np.ndarray:
            values, shift, *rest = map(np.asarray, operands)
            with self._lock:
                if not self._is_factored(values, shift):
                    self._factored = None
                    self._pivots = self._factor(values, shift)
                    self._factored = values.copy(), shift.copy()
                result = np.full(shape, np.nan) if self._pivots is None else compute(*rest)
            return np.asarray(result, dtype)

        like = jax.ShapeDtypeStruct(shape, dtype)
        operands = matrix.values, matrix.shift, *extra
        return jax.pure_callback(on_host, like, *operands, vmap_method="sequential")

    def _is_factored(self, values: np.ndarray, shift: np.ndarray) -> bool:
        if self._factored is None or self._factored[0].dtype != values.dtype:
            return False
        return np.array_equal(self._factored[1], shift) and np.array_equal(
            self._factored[0], values
        )

    @cached_property
    def _layout(self) -> tuple[sp.csc_array, np.ndarray, np.ndarray]:
        """The upper triangle by columns, and where its values and their mirror images lie."""
        graph = self._graph
        lower, across = np.flatnonzero(graph.indices <= graph.rows), mirror(graph)
        stored = self._select(np.arange(across.size, dtype=np.int32))
        place = np.full(across.size, -1, np.int32)
        place[stored] = np.arange(stored.size)
        own, mirrored = place[lower], place[across[lower]]
        parts = (np.zeros(lower.size), graph.indices[lower], np.searchsorted(lower, graph.indptr))
        upper = sp.csc_array(parts, shape=(graph.n, graph.n))
        if stored.size != across.size:
            own = mirrored = np.maximum(own, mirrored)
        return upper, own, mirrored

    def _factor(self, values: np.ndarray, shift: np.ndarray) -> np.ndarray | None:
        """The pivots, or None if the matrix is not symmetric positive definite to its precision."""
        upper, places, mirrored = self._layout
        eps = float(np.finfo(values.dtype).eps)
        gap, largest = _copy_triangle(
            values.astype(float, copy=False), places, mirrored, upper.data
        )
        if not gap <= np.sqrt(eps) * largest < np.inf:
            return None
        upper.data[upper.indptr[1:] - 1] += shift
        diagonal = upper.data[upper.indptr[1:] - 1]
        if not ((diagonal > 0).all() and np.isfinite(diagonal).all()):
            return None
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except RuntimeError:
            return None
        factor, pivots, order = self._solver.factors()
        # A pivot holds the rounding errors of all that were eliminated into it.
        merged = np.ones(pivots.size)
        _sum_subtrees(factor.indptr, factor.indices, merged)
        noise = 4 * np.maximum(merged * np.finfo(float).eps, np.sqrt(merged) * eps)
        return pivots if (pivots > noise * diagonal[order]).all() else None


def factorization_of(structure: Structure) -> Factorization:
    if structure.factorization is None:
        structure.factorization = Factorization(structure)
    return structure.factorization


@host_loop
def _copy_triangle(
    values: np.ndarray, places: np.ndarray, mirrored: np.ndarray, triangle: np.ndarray
) -> tuple[float, float]:
    """The widest gap between a value and its mirror image, and the largest value."""
    gap = largest = 0.0
    for k in range(triangle.size):
        triangle[k] = value = values[places[k]]
        apart = abs(value - values[mirrored[k]])
        if not apart < np.inf:
            return np.inf, np.inf
        gap, largest = max(gap, apart), max(largest, abs(value))
    return gap, largest


@host_loop
def _sum_subtrees(indptr: np.ndarray, indices: np.ndarray, sizes: np.ndarray) -> None:
    """A column's parent in the elimination tree is its first row below the diagonal."""
    for column in range(sizes.size):
        if indptr[column] < indptr[column + 1]:
            sizes[indices[indptr[column]]] += sizes[column]
