"""The symbolic analysis of a sparsity structure, which is cached for as long as it lives."""

import threading
from functools import cache, cached_property, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from .._base.limits import check_entries
from .._pattern import Pattern
from .._pattern.graph import graph_of, mirror, shared_with_mirror
from .._pattern.structure import Structure
from .blocks import Blocks, find_blocks
from .cholesky.direct import Cholesky
from .jax_cholesky.direct import JaxCholesky
from .jax_cholesky.plan import Schedule
from .ldl.direct import Ldl
from .product import product_with
from .symbolic.elimination import HOPELESS_WORK, EliminationTree, best_elimination, fill_in_error
from .symbolic.supernodes import Supernodes

# The most columns in a `RowTable`. The loop over them is unrolled, so this bounds compile time.
_WIDEST_TABLE = 64
# A scattered term costs about as much as this many gathered ones.
_SCATTER_PRICE = 3


# Both Cholesky factorizations, and all factorizations, have the same methods.
AnyCholesky = Cholesky | JaxCholesky
AnyMethod = AnyCholesky | Ldl


class RowTable(NamedTuple):
    """The plan of a table that holds the first `width` entries of each row, for fast products.

    `starts` and `lengths` locate each row in the stored values. `overflow` indexes the entries that
    do not fit in the table.
    """

    width: int
    starts: np.ndarray
    lengths: np.ndarray
    overflow: np.ndarray


class Analysis:
    """All that the solvers derive from one structure. Each part is computed on first use.

    An analysis must not refer to its structure, which is its weak key in the cache. Otherwise
    neither would ever be freed. `tree` is the elimination tree, if it is already known.
    """

    def __init__(self, structure: Structure, tree: EliminationTree | None = None) -> None:
        self.n, self.is_triangle = structure.n, structure.triangle != "full"
        self._graph, self._stored = graph_of(structure.pattern), structure.kept
        self._indptr, self._lock = structure.indptr, threading.Lock()
        self._tree = tree
        self._cholesky: Cholesky | None = None
        # The largest limit on work under which a factorization has been sought.
        self._tried_up_to = 0.0
        # The same two for the factorization in JAX, which has an order of its own.
        self._schedule: Schedule | None = None
        self._scheduled_up_to = 0.0
        # Maps a dtype to the native matrix-vector product.
        self.product = cache(
            partial(product_with, structure.indptr, structure.cols, self.is_triangle)
        )

    @property
    def pattern_entries(self) -> int:
        """The number of entries in the whole pattern, counting both triangles."""
        return self._graph.indices.size

    @property
    def stored_entries(self) -> int:
        return int(self._indptr[-1])

    def affordable_cholesky(self, max_work: float) -> Cholesky | None:
        """Returns the planned factorization, or None if it is too costly.

        It may take at most `max_work` multiplications, and must fit in memory.
        """
        with self._lock:
            if self._cholesky is None and max_work > self._tried_up_to:
                self._tree = tree = self._tree or best_elimination(self._graph, max_work)
                self._tried_up_to = max_work
                if tree is not None and tree.work <= max_work and tree.fits_in_memory:
                    self._cholesky = Cholesky(Supernodes.of(self._graph, tree, self.places()))
        return self._cholesky if self._cholesky and self._cholesky.work <= max_work else None

    def cholesky(self) -> Cholesky:
        """Returns the planned factorization, or raises ValueError if it fills in too much."""
        if planned := self.affordable_cholesky(HOPELESS_WORK):
            return planned
        raise fill_in_error()

    def jax_schedule(self, max_work: float) -> Schedule | None:
        """Returns the batches of the factorization in JAX, or None if it is too costly."""
        with self._lock:
            if self._schedule is None and max_work > self._scheduled_up_to:
                self._schedule = Schedule.cheapest(self._graph, max_work)
                self._scheduled_up_to = max_work
        return self._schedule

    @cached_property
    def jax_cholesky(self) -> JaxCholesky:
        """The factorization in JAX. Raises ValueError if it fills in too much."""
        if (schedule := self.jax_schedule(HOPELESS_WORK)) is None:
            raise fill_in_error()
        rows, cols = self.select(self._graph.rows), self.select(self._graph.indices)
        return JaxCholesky(schedule, rows, cols, self.is_triangle)

    @cached_property
    def ldl(self) -> Ldl:
        """The factorization with pivoting, on the same supernodes as the Cholesky factorization."""
        return Ldl(self.cholesky().plan)

    @cached_property
    def doubled(self) -> "Doubled":
        """The structure in which each entry of the whole pattern has become a 2 by 2 block."""
        with self._lock:
            self._tree = self._tree or best_elimination(self._graph, HOPELESS_WORK)
        if self._tree is None:
            raise fill_in_error()
        indptr, cols = self._graph
        check_entries(4 * cols.size)
        pattern = sp.csr_array((np.ones(cols.size, bool), cols, indptr), shape=(self.n, self.n))
        blocks = Structure(Pattern(sp.kron(pattern, np.ones((2, 2), bool), format="csr")), "full")
        rows = self._graph.rows
        upper = 2 * (np.arange(cols.size, dtype=np.int32) + indptr[rows])
        return Doubled(
            Analysis(blocks, self._tree.doubled()), upper, upper + 2 * np.diff(indptr)[rows]
        )

    def select(self, by_entry: np.ndarray) -> np.ndarray:
        """Returns the stored entries' items, given one item for each entry of the whole pattern."""
        return by_entry[self._stored]

    def mirrors(self) -> np.ndarray:
        """Returns, for each entry (i, j) of the whole pattern, the position of (j, i) in it."""
        return mirror(self._graph)

    def places(self) -> np.ndarray:
        """Returns the index in the stored values of each entry of the whole pattern.

        An entry (i, j) that is not stored gets the index of (j, i).
        """
        places = np.arange(self.pattern_entries, dtype=np.int32)
        if isinstance(self._stored, slice):
            return places
        places = np.where(self._stored, np.cumsum(self._stored, dtype=np.int32) - 1, -1)
        return shared_with_mirror(self._graph, places)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The index in the stored values of each diagonal entry."""
        is_diagonal = (self._graph.rows == self._graph.indices)[self._stored]
        return np.flatnonzero(is_diagonal).astype(np.int32)

    @cached_property
    def blocks(self) -> Blocks | None:
        return find_blocks(self._graph, self.places)

    @cached_property
    def row_table(self) -> RowTable:
        # The table is planned on the host, since JAX can lower a cumulative sum to a loop as long
        # as the data.
        starts, lengths = self._indptr[:-1], np.diff(self._indptr)
        # One more column pays off while at least one row in `_SCATTER_PRICE` has an entry in it.
        width = int(min(np.quantile(lengths, 1 - 1 / _SCATTER_PRICE), _WIDEST_TABLE))
        beyond = np.arange(self._indptr[-1]) - np.repeat(starts, lengths) >= width
        return RowTable(width, starts, lengths, np.flatnonzero(beyond).astype(np.int32))


class Doubled(NamedTuple):
    """A structure of 2 by 2 blocks. Variable `i` of the original has become `2 i` and `2 i + 1`.

    For each entry of the original's whole pattern, `upper` and `lower` give the position of the
    first entry in the two rows of its block. The row's second entry follows it.
    """

    analysis: Analysis
    upper: np.ndarray
    lower: np.ndarray


_ANALYSES: WeakKeyDictionary[Structure, Analysis] = WeakKeyDictionary()


def analysis_of(structure: Structure) -> Analysis:
    """Returns the one cached analysis of a structure."""
    if structure not in _ANALYSES:
        _ANALYSES.setdefault(structure, Analysis(structure))
    return _ANALYSES[structure]
