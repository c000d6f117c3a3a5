"""A symmetric pattern as a graph: variables are vertices, and off-diagonal entries are edges."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._loops.host_loop import host_loop
from .._loops.marks import inlined
from .pattern import Pattern

# A row is dense if it is this many times as long as both the mean row and the square root of n,
# which is the width of a plane mesh.
_DENSE_FACTOR = 4
# A row with at most this many neighbours is never dense, since it does no harm to any algorithm.
_LEAST_DENSE_LENGTH = 32


class AdjacencyGraph(NamedTuple):
    """A graph in sorted int32 CSR form, in which every vertex also lists itself."""

    indptr: np.ndarray
    indices: np.ndarray

    @property
    def n(self) -> int:
        return self.indptr.size - 1

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.indptr) - 1

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.indptr))

    def dense_rows(self) -> np.ndarray:
        """Returns a mask of the rows that are long compared with both sqrt(n) and the mean row."""
        ordinary = max(np.sqrt(self.n), self.indices.size / self.n)
        return self.degrees > max(_LEAST_DENSE_LENGTH, _DENSE_FACTOR * ordinary)

    def induced(self, vertices: np.ndarray) -> "AdjacencyGraph":
        """Returns the subgraph on `vertices`, numbered in that order."""
        number = np.full(self.n, -1, np.int32)
        number[vertices] = np.arange(vertices.size, dtype=np.int32)
        indptr, indices = np.zeros(vertices.size + 1, np.int32), np.empty_like(self.indices)
        _fill_induced(*self, vertices.astype(np.intp, copy=False), number, indptr, indices)
        indices = indices[: indptr[-1]]
        if (vertices[1:] > vertices[:-1]).all():
            return AdjacencyGraph(indptr, indices)
        # The renumbering has left the rows unsorted.
        parts = (np.ones(indices.size, bool), indices, indptr)
        return from_scipy(sp.csr_array(parts, shape=(vertices.size,) * 2))


@host_loop
def _fill_induced(
    indptr: np.ndarray,
    indices: np.ndarray,
    vertices: np.ndarray,
    number: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
) -> None:
    """Writes the subgraph's CSR arrays. `number` is each vertex's new number, or -1 if dropped."""
    count = 0
    for k in range(vertices.size):
        for p in range(indptr[vertices[k]], indptr[vertices[k] + 1]):
            if number[indices[p]] >= 0:
                new_indices[count] = number[indices[p]]
                count += 1
        new_indptr[k + 1] = count


def graph_of(pattern: Pattern) -> AdjacencyGraph:
    return AdjacencyGraph(pattern._indptr, pattern._indices)


def from_scipy(matrix: sp.csr_array) -> AdjacencyGraph:
    """Returns the index arrays of `matrix` as a graph. The matrix is sorted in place."""
    matrix.sort_indices()
    return AdjacencyGraph(
        *(part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices))
    )


def mirror(graph: AdjacencyGraph) -> np.ndarray:
    """Returns, for each entry (i, j), the position of the entry (j, i)."""
    positions = np.empty_like(graph.indices)
    _fill_mirror(graph.indices, graph.indptr.copy(), positions)
    return positions


@host_loop
def _fill_mirror(indices: np.ndarray, cursor: np.ndarray, positions: np.ndarray) -> None:
    for p in range(indices.size):
        positions[p] = cursor[indices[p]]
        cursor[indices[p]] += 1


def shared_with_mirror(graph: AdjacencyGraph, by_entry: np.ndarray) -> np.ndarray:
    """Sets the items of `by_entry` for (i, j) and (j, i) to the larger of the two.

    `by_entry` holds one number for each entry. It is changed in place, and returned.
    """
    _share_with_mirror(*graph, graph.indptr.copy(), by_entry)
    return by_entry


@host_loop
def _share_with_mirror(
    indptr: np.ndarray, indices: np.ndarray, cursor: np.ndarray, by_entry: np.ndarray
) -> None:
    for i in range(indptr.size - 1):
        # When a row's turn comes, its cursor has reached the diagonal.
        for p in range(cursor[i] + 1, indptr[i + 1]):
            mirror_entry = cursor[indices[p]]
            cursor[indices[p]] += 1
            by_entry[p] = by_entry[mirror_entry] = max(by_entry[p], by_entry[mirror_entry])


@inlined
def find_in_row(indptr: np.ndarray, indices: np.ndarray, i: int, j: int) -> int:
    """Returns the position of the entry (i, j), or -1."""
    low, high = indptr[i], indptr[i + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if indices[middle] < j else (low, middle)
    return low if low == high and indices[low] == j else -1
