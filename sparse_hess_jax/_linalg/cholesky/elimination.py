"""The order in which to eliminate the variables, and the tree and column counts that it gives.

Work is the sum of the squared column counts, which is about the operations of a factorization.
"""

import os
from typing import NamedTuple

import numpy as np

from ..._base.host_loop import host_loop
from ..._pattern.graph import AdjacencyGraph
from .minimum_degree import minimum_degree

try:
    import pymetis
except ImportError:
    pymetis = None

# Minutes of work, and a factor of many gigabytes.
HOPELESS_WORK = 3e12
# The variables' own order stands if the factor has at most this many times the triangle's entries.
_LITTLE_FILL = 1.3
# Nested dissection takes as long as some 20,000 operations for each entry. It is tried where a few
# dozen factorizations could repay that.
_DISSECTED_FROM_EACH, _DISSECTED_FROM = 400, 2e7
# On meshes in space, it beats minimum degree by up to about this factor.
_DISSECTION_GAIN = 5
# For each entry of the factor: itself, the zeros that supernodes add, and the fronts.
_BYTES_PER_ENTRY = 16


class EliminationTree(NamedTuple):
    """Columns are numbered as they are eliminated."""

    order: np.ndarray
    # -1 for a root.
    parent: np.ndarray
    # Of the entries below the diagonal.
    counts: np.ndarray
    work: float

    @property
    def fits_in_memory(self) -> bool:
        return _BYTES_PER_ENTRY * int(self.counts.sum(dtype=np.int64)) <= memory_bytes()


def memory_bytes() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return np.inf


def fills_in() -> ValueError:
    return ValueError(
        f"The factor of this pattern fills in: it would take over {HOPELESS_WORK:.0e} operations, "
        "or more memory than there is. solve and newton can use solver='cg'; all else needs a "
        "pattern with small separators."
    )


def is_within(graph: AdjacencyGraph, most: float) -> bool:
    tree = best_elimination(graph, most, enough=most)
    return tree is not None and tree.fits_in_memory


def best_elimination(
    graph: AdjacencyGraph, most: float, enough: float = 0.0
) -> EliminationTree | None:
    """None past `most` work. The search ends at an order that needs only `enough`."""
    is_dense = graph.dense_rows()
    inner, border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)

    def tree(order: np.ndarray, most: float, entries: float = np.inf) -> EliminationTree | None:
        return _tree(graph, np.append(inner[order], border).astype(np.int32), most, entries)

    below = (graph.indices.size - graph.n) / 2
    if found := tree(np.arange(inner.size), most, _LITTLE_FILL * below):
        return found
    core = graph.induced(inner) if border.size else graph
    order, work = minimum_degree(core, border.size, most * (_DISSECTION_GAIN if pymetis else 1))
    if work == np.inf:
        return None
    best = tree(order, most)
    enough = max(enough, _DISSECTED_FROM, _DISSECTED_FROM_EACH * graph.indices.size)
    if pymetis is None or (best and best.work <= enough) or core.indices.size == core.n:
        return best
    return tree(_nested_dissection(core), best.work if best else most) or best


def _nested_dissection(graph: AdjacencyGraph) -> np.ndarray:
    """By METIS (Karypis and Kumar 1998), which takes no edge from a vertex to itself."""
    index = pymetis.zero_copy_dtype()
    starts = graph.indptr.astype(index) - np.arange(graph.n + 1, dtype=index)
    edges = graph.indices[graph.indices != graph.rows].astype(index)
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, edges))[0])


def ranks_of(order: np.ndarray) -> np.ndarray:
    ranks = np.empty_like(order)
    ranks[order] = np.arange(order.size, dtype=order.dtype)
    return ranks


def _tree(
    graph: AdjacencyGraph, order: np.ndarray, most: float, entries: float
) -> EliminationTree | None:
    parent, counts = np.full(graph.n, -1, np.int32), np.zeros(graph.n, np.int32)
    seen = np.empty(graph.n, np.int32)
    work = _count(*graph, order, ranks_of(order), float(most), float(entries), parent, counts, seen)
    return EliminationTree(order, parent, counts, work) if work <= most else None


@host_loop
def _count(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    ranks: np.ndarray,
    most_work: float,
    most_entries: float,
    parent: np.ndarray,
    counts: np.ndarray,
    seen: np.ndarray,
) -> float:
    """A row of the factor is the union of the paths up the tree from its entries (Liu 1990)."""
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
        if work > most_work or entries > most_entries:
            return np.inf
    return work
