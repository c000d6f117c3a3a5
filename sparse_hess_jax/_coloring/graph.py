"""A pattern seen as a graph: variables are vertices, off-diagonal entries are edges."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._jit import host_loop
from .._pattern import Pattern


class Graph(NamedTuple):
    """Sorted int32 CSR in which every vertex also lists itself."""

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
        """A mask of the rows that are long both for this size and beside the typical row."""
        degrees = self.degrees
        return degrees > max(32, 4 * np.sqrt(self.n), 4 * self.indices.size / self.n)

    def induced(self, vertices: np.ndarray) -> "Graph":
        """The subgraph on `vertices`, numbered in that order."""
        number = np.full(self.n, -1, np.int32)
        number[vertices] = np.arange(vertices.size, dtype=np.int32)
        indptr, indices = np.zeros(vertices.size + 1, np.int32), np.empty_like(self.indices)
        _fill_induced(*self, vertices.astype(np.intp, copy=False), number, indptr, indices)
        indices = indices[: indptr[-1]]
        if (vertices[1:] > vertices[:-1]).all():
            return Graph(indptr, indices)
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
    count = 0
    for k in range(vertices.size):
        for p in range(indptr[vertices[k]], indptr[vertices[k] + 1]):
            if number[indices[p]] >= 0:
                new_indices[count] = number[indices[p]]
                count += 1
        new_indptr[k + 1] = count


def graph_of(pattern: Pattern) -> Graph:
    return Graph(pattern._indptr, pattern._indices)


def from_scipy(matrix: sp.csr_array) -> Graph:
    matrix.sort_indices()
    return Graph(*(part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices)))


def mirror(graph: Graph) -> np.ndarray:
    """For each entry (i, j), the position of (j, i)."""
    positions = np.empty_like(graph.indices)
    _fill_mirror(graph.indices, graph.indptr.copy(), positions)
    return positions


@host_loop
def _fill_mirror(indices: np.ndarray, cursor: np.ndarray, positions: np.ndarray) -> None:
    for p in range(indices.size):
        positions[p] = cursor[indices[p]]
        cursor[indices[p]] += 1


def color_groups(graph: Graph, colors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the entries of each row by their column's color: a probe returns each group's sum.

    Returns, for each entry, the position of its group's first entry, and whether it is alone.
    """
    first, alone = np.empty_like(graph.indices), np.empty(graph.indices.size, bool)
    _fill_groups(*graph, colors, np.full(int(colors.max()) + 1, -1, np.int32), first, alone)
    return first, alone


@host_loop
def _fill_groups(
    indptr: np.ndarray,
    indices: np.ndarray,
    colors: np.ndarray,
    latest: np.ndarray,
    first: np.ndarray,
    alone: np.ndarray,
) -> None:
    for v in range(indptr.size - 1):
        start = indptr[v]
        for p in range(start, indptr[v + 1]):
            color = colors[indices[p]]
            if latest[color] < start:
                latest[color] = p
            first[p] = latest[color]
            alone[latest[color]] = False
            alone[p] = latest[color] == p
