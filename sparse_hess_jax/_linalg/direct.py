"""A sparse LDL' factorization on the host, by QDLDL, whose ordering and analysis are kept."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import qdldl
import scipy.sparse as sp

from .._base.host_loop import host_loop
from .._pattern.graph import Graph, mirror
from .fill import factor_work
from .selected_inverse import selected_inverse

# Hours of work, and a factor of many gigabytes.
_HOPELESS_WORK = 3e12
# A pivot within this many times its rounding error may stand for a zero.
_PIVOT_MARGIN = 4


class _Factor(NamedTuple):
    solver: qdldl.Solver
    lower: sp.csc_matrix
    pivots: np.ndarray
    order: np.ndarray


class Factorization:
    """One for each structure. It keeps the last factor, which solves and derivatives share."""

    def __init__(self, graph: Graph, stored: slice | np.ndarray) -> None:
        self._graph, self._stored = graph, stored
        self._lock = threading.Lock()
        self._solver: qdldl.Solver | None = None
        self._factored: tuple[np.ndarray, np.ndarray, float] | None = None
        self._factor: _Factor | None = None
        # How many columns are eliminated into each. That depends on the structure alone.
        self._subtree_sizes: np.ndarray | None = None
        self._work, self._rehearsed_up_to = np.inf, 0.0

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

    def solve(self, values: jax.Array, shift: jax.Array, eps: float, b: jax.Array) -> jax.Array:
        def compute(factor: _Factor, b: np.ndarray) -> np.ndarray:
            return factor.solver.solve(b.astype(float))

        return self._call(compute, b.shape, eps, values, shift, b)

    def logdet(self, values: jax.Array, shift: jax.Array, eps: float) -> jax.Array:
        return self._call(lambda factor: np.log(factor.pivots).sum(), (), eps, values, shift)

    def inverse_entries(self, values: jax.Array, shift: jax.Array, eps: float) -> jax.Array:
        """The inverse, at the stored entries."""

        def compute(factor: _Factor) -> np.ndarray:
            rows, cols = self._graph.rows[self._stored], self._graph.indices[self._stored]
            return selected_inverse(factor.lower, factor.pivots, factor.order, rows, cols)

        return self._call(compute, values.shape, eps, values, shift)

    def _call(
        self,
        compute: Callable[..., np.ndarray],
        shape: tuple[int, ...],
        eps: float,
        *operands: jax.Array,
    ) -> jax.Array:
        """`compute(factor, *rest)` for values, shift and rest; NaN unless positive definite."""
        dtype = operands[0].dtype

        def on_host(*operands: jax.Array) -> np.ndarray:
            values, shift, *rest = map(np.asarray, operands)
            with self._lock:
                if not self._is_factored(values, shift, eps):
                    self._factored = self._factor = None
                    self._factor = self._factorize(values, shift, eps)
                    self._factored = values.copy(), shift.copy(), eps
                factor = self._factor
                result = np.full(shape, np.nan) if factor is None else compute(factor, *rest)
            return np.asarray(result, dtype)

        like = jax.ShapeDtypeStruct(shape, dtype)
        return jax.pure_callback(on_host, like, *operands, vmap_method="sequential")

    def _is_factored(self, values: np.ndarray, shift: np.ndarray, eps: float) -> bool:
        if self._factored is None or self._factored[2] != eps:
            return False
        return np.array_equal(self._factored[1], shift) and np.array_equal(
            self._factored[0], values
        )

    @cached_property
    def _layout(self) -> tuple[sp.csc_array, np.ndarray, np.ndarray]:
        """The upper triangle by columns, and where its values and their mirror images lie."""
        graph = self._graph
        lower, across = np.flatnonzero(graph.indices <= graph.rows), mirror(graph)
        stored = np.arange(across.size, dtype=np.int32)[self._stored]
        place = np.full(across.size, -1, np.int32)
        place[stored] = np.arange(stored.size)
        own, mirrored = place[lower], place[across[lower]]
        parts = (np.zeros(lower.size), graph.indices[lower], np.searchsorted(lower, graph.indptr))
        upper = sp.csc_array(parts, shape=(graph.n, graph.n))
        if stored.size != across.size:
            own = mirrored = np.maximum(own, mirrored)
        return upper, own, mirrored

    def _factorize(self, values: np.ndarray, shift: np.ndarray, eps: float) -> _Factor | None:
        """None if the matrix is not symmetric positive definite to its precision."""
        upper, places, mirrored = self._layout
        gap, largest = _copy_triangle(
            values.astype(float, copy=False), places, mirrored, upper.data
        )
        # Mirror images that agree in half their digits differ by rounding alone.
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
        factor = _Factor(self._solver, *self._solver.factors())
        if self._subtree_sizes is None:
            self._subtree_sizes = np.ones(self._graph.n)
            _sum_subtrees(factor.lower.indptr, factor.lower.indices, self._subtree_sizes)
        # A pivot holds the rounding errors of all that were eliminated into it: ours at their
        # worst, and those that the values came with as a random walk.
        merged = self._subtree_sizes
        noise = _PIVOT_MARGIN * np.maximum(merged * np.finfo(float).eps, np.sqrt(merged) * eps)
        return factor if (factor.pivots > noise * diagonal[factor.order]).all() else None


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
