"""The sums that probes return: the entries of one row whose columns share a color."""

import numpy as np

from .._base.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph


def color_groups(graph: AdjacencyGraph, colors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
