"""Groups the entries of each row by their column's color.

A probe is the product of the matrix with the indicator vector of one color. In each row, it returns
the sum of one such group.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph


def color_groups(graph: AdjacencyGraph, colors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each entry, the position of its group's first entry and whether it is alone."""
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
    """Fills `first` and `alone`. `latest[c]` is the first entry of the latest group of color c."""
    for v in range(indptr.size - 1):
        start = indptr[v]
        for p in range(start, indptr[v + 1]):
            color = colors[indices[p]]
            if latest[color] < start:
                latest[color] = p
            first[p] = latest[color]
            alone[latest[color]] = False
            alone[p] = latest[color] == p
