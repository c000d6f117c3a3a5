"""Direct recovery: each entry stands alone somewhere in the probes.

Positions count through the compressed matrix, one probe after another: `color * n + row`.
"""

import numpy as np

from .._base.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph


def direct_sources(graph: AdjacencyGraph, colors: np.ndarray) -> np.ndarray:
    """Where to read each entry. An entry and its mirror image read the same place."""
    sources = np.empty_like(graph.indices)
    counts = np.zeros(int(colors.max()) + 1, np.int32)
    _fill_sources(*graph, colors, graph.indptr.copy(), counts, sources)
    return sources


@host_loop
def _fill_sources(
    indptr: np.ndarray,
    indices: np.ndarray,
    colors: np.ndarray,
    cursor: np.ndarray,
    counts: np.ndarray,
    sources: np.ndarray,
) -> None:
    n = colors.size
    for i in range(n):
        for p in range(indptr[i], indptr[i + 1]):
            counts[colors[indices[p]]] += 1
        # The cursor has passed the entries left of the diagonal, which earlier rows filled.
        for p in range(cursor[i], indptr[i + 1]):
            j = indices[p]
            # In a valid coloring, an entry that is not alone in its row is alone in its column.
            source = colors[j] * n + i if counts[colors[j]] == 1 else colors[i] * n + j
            sources[p] = sources[cursor[j]] = source
            cursor[j] += 1
        for p in range(indptr[i], indptr[i + 1]):
            counts[colors[indices[p]]] = 0
