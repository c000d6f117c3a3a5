"""Chooses a fill-reducing elimination order, and computes its tree and column counts.

The *work* of an order is the sum of the factor's squared column counts, which is about the number
of operations in a factorization.
"""

import os
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._loops.host_loop import host_loop
from ..._pattern.graph import AdjacencyGraph
from .dissection import dissection_by_search
from .minimum_degree import minimum_degree

try:
    import pymetis
except ImportError:
    pymetis = None

# No factorization is attempted beyond this work, which means minutes and many gigabytes.
HOPELESS_WORK = 3e12
# The variables' own order is kept if the factor has at most this many times as many entries below
# the diagonal as the matrix.
_LITTLE_FILL = 1.3
# The work above which nested dissection is tried, per entry of the matrix and in total. The
# ordering takes as long as some 20,000 operations per entry, so a few dozen factorizations could
# then repay it.
_DISSECTED_FROM_EACH, _DISSECTED_FROM = 400, 2e7
# On 3D meshes, nested dissection needs less work than minimum degree by up to about this factor. So
# minimum degree may exceed the limit on work by this factor before the search is abandoned.
_DISSECTION_GAIN = 5
# A shallow tree may take this many times the work of minimum degree.
_MOST_FILLING = 20
# A variable that meets this share of all others would lie in the first separator anyway.
_HUB_SHARE = 0.25
# The memory per entry of the factor. It covers the entry, the explicit zeros that supernodes add,
# and the frontal matrices.
_BYTES_PER_ENTRY = 16


class EliminationTree(NamedTuple):
    """An elimination order with its tree. Columns are numbered in the order of elimination."""

    # The variable of each column.
    order: np.ndarray
    # The parent of each column, or -1 for a root.
    parent: np.ndarray
    # The number of entries below the diagonal in each column of the factor.
    counts: np.ndarray
    work: float

    @property
    def fits_in_memory(self) -> bool:
        return _BYTES_PER_ENTRY * int(self.counts.sum(dtype=np.int64)) <= memory_bytes()

    def doubled(self) -> "EliminationTree":
        """Returns the tree for the matrix in which each entry has become a full 2 by 2 block."""

        def interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.stack([first, second], axis=1, dtype=np.int32).ravel()

        following = 2 * np.arange(self.order.size) + 1
        parent = interleaved(following, np.maximum(2 * self.parent, -1))
        counts = interleaved(2 * self.counts + 1, 2 * self.counts)
        work = float(np.square(counts, dtype=float).sum())
        return EliminationTree(
            interleaved(2 * self.order, 2 * self.order + 1), parent, counts, work
        )


def memory_bytes() -> float:
    """Returns the size of the machine's physical memory, or infinity if it is unknown."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return np.inf


def fill_in_error() -> ValueError:
    """Returns the error to raise for a pattern whose factor is too costly."""
    return ValueError(
        f"The factor of this pattern fills in: it would take over {HOPELESS_WORK:.0e} operations, "
        "or more memory than there is. solve and newton can use solver='cg'; all else needs a "
        "pattern with small separators."
    )


def best_elimination(graph: AdjacencyGraph, max_work: float) -> EliminationTree | None:
    """Returns the tree of the best order found, or None if its work would exceed `max_work`.

    The variables' own order is tried first, then minimum degree, and then nested dissection, unless
    the work is already small. Dense rows always come last.
    """
    inner = _InnerVariables(graph, graph.dense_rows())
    below = (graph.indices.size - graph.n) / 2
    if natural_tree := inner.tree(np.arange(inner.size), max_work, _LITTLE_FILL * below):
        return natural_tree
    order, work = inner.minimum_degree(max_work * (_DISSECTION_GAIN if pymetis else 1))
    if work == np.inf:
        return None
    best = inner.tree(order, max_work)
    enough = max(_DISSECTED_FROM, _DISSECTED_FROM_EACH * graph.indices.size)
    if not inner.suits_metis or (best and best.work <= enough):
        return best
    return inner.tree(_nested_dissection(inner.graph), best.work if best else max_work) or best


def shallow_eliminations(graph: AdjacencyGraph, max_work: float) -> Iterator[EliminationTree]:
    """Yields the trees of several orders, for a factorization that also gains by having few levels.

    Minimum degree comes last. It gives a deep tree for a chain, but suits a graph with no small
    separators. An order is left out if its work exceeds `max_work`, or is far above another's.
    """
    is_dense = graph.dense_rows()
    sparse = _InnerVariables(graph, is_dense)
    by_degree, work = sparse.minimum_degree(max_work * _DISSECTION_GAIN)
    if work == np.inf:
        return
    max_work = min(max_work, max(_MOST_FILLING * work, _DISSECTED_FROM_EACH * graph.indices.size))
    # Dense rows that meet only a part of the variables, as cameras do, must be dissected too.
    inner = _InnerVariables(graph, is_dense & (graph.degrees > _HUB_SHARE * graph.n))
    orders = [(inner, dissection_by_search(inner.graph)), (sparse, by_degree)]
    if inner.suits_metis and work > _DISSECTED_FROM:
        orders.insert(1, (inner, _nested_dissection(inner.graph)))
    yield from filter(None, (part.tree(order, max_work) for part, order in orders))


class _InnerVariables:
    """The variables that are ordered. The others, whose rows are dense, come last."""

    def __init__(self, whole: AdjacencyGraph, is_dense: np.ndarray) -> None:
        self._inner, self._border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
        self._whole, self.size = whole, self._inner.size

    @cached_property
    def graph(self) -> AdjacencyGraph:
        return self._whole.induced(self._inner) if self._border.size else self._whole

    @property
    def suits_metis(self) -> bool:
        return pymetis is not None and self.graph.indices.size > self.size

    def minimum_degree(self, max_work: float) -> tuple[np.ndarray, float]:
        return minimum_degree(self.graph, self._border.size, max_work)

    def tree(
        self, order: np.ndarray, max_work: float, max_entries: float = np.inf
    ) -> EliminationTree | None:
        whole_order = np.append(self._inner[order], self._border).astype(np.int32)
        return _tree(self._whole, whole_order, max_work, max_entries)


def _nested_dissection(graph: AdjacencyGraph) -> np.ndarray:
    """Returns the order from METIS (Karypis and Kumar 1998), which accepts no self-loops."""
    index = pymetis.zero_copy_dtype()
    starts = graph.indptr.astype(index) - np.arange(graph.n + 1, dtype=index)
    edges = graph.indices[graph.indices != graph.rows].astype(index)
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, edges))[0])


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    """Returns the inverse of the permutation `order`."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size, dtype=order.dtype)
    return ranks


def _tree(
    graph: AdjacencyGraph, order: np.ndarray, max_work: float, max_entries: float
) -> EliminationTree | None:
    """Returns the tree of `order`, or None if its factor exceeds `max_work` or `max_entries`."""
    parent, counts = np.full(graph.n, -1, np.int32), np.zeros(graph.n, np.int32)
    seen = np.empty(graph.n, np.int32)
    ranks, limits = inverse_permutation(order), (float(max_work), float(max_entries))
    work = _count(*graph, order, ranks, *limits, parent, counts, seen)
    return EliminationTree(order, parent, counts, work) if work <= max_work else None


@host_loop
def _count(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    ranks: np.ndarray,
    max_work: float,
    max_entries: float,
    parent: np.ndarray,
    counts: np.ndarray,
    seen: np.ndarray,
) -> float:
    """Fills `parent` and `counts`, and returns the work, or infinity once a limit is exceeded.

    A row of the factor is the union of the paths up the tree from the matrix's entries in that row
    (Liu 1990). `seen` is workspace.
    """
    work = entries = 0
    for i in range(order.size):
        seen[i] = i
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = ranks[indices[p]]
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                work, entries = work + 2 * counts[j] + 1, entries + 1
                counts[j] += 1
                seen[j], j = i, parent[j]
        if work > max_work or entries > max_entries:
            return np.inf
    return work
