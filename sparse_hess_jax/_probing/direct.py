"""Plans direct recovery, in which each entry is read from one place in the compressed matrix.

The compressed matrix holds one Hessian-vector product for each color. A position in it is
`color * n + row`.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph


def direct_sources(graph: AdjacencyGraph, colors: np.ndarray) -> np.ndarray:
    """Returns the position to read for each entry. Entries (i, j) and (j, i) read the same one."""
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
    """Fills `sources` row by row. `counts` holds the current row's entries of each color.

    `cursor[j]` is the first entry of row j that has no source yet.
    """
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
