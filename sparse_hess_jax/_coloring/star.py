"""Greedy star coloring.

The vertices are the variables, and the edges are the Hessian's entries off the diagonal. A star
coloring gives neighbours different colors and leaves no path of four vertices in two colors.
So each matrix entry can be read directly from the product with one color's indicator vector
(Gebremedhin, Tarafdar, Manne and Pothen 2007). Any two colors induce a set of stars, each with a
hub at its centre and leaves around the hub. A vertex counts as a hub once it has two leaves.

Each vertex keeps bit sets of the colors around it. So no step has to look two edges away, which
would take quadratic time on dense rows.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph

# The bit sets of each vertex: the colors on at least one neighbour, the colors on at least two, and
# the colors of neighbours that are the hub of a star in which this vertex is a leaf.
_SEEN, _TWICE, _HUBS = range(3)


def star(
    graph: AdjacencyGraph, order: np.ndarray, words: int, preferred_colors: np.ndarray | None = None
) -> np.ndarray | None:
    """Colors the vertices in `order`. Returns the colors, or None if `64 * words` are too few.

    `words` is the number of 64-bit words in each bit set. `preferred_colors` may give a color for
    each vertex. Vertices whose preferred color conflicts are colored in a second pass.
    """
    colors = np.full(graph.n, -1, np.int32)
    sets = np.zeros((graph.n, words, 3), np.int64)
    forbidden = np.zeros(words, np.int64)
    if preferred_colors is not None:
        _visit(*graph, order, preferred_colors.astype(np.int32), colors, sets, forbidden)
        order = order[colors[order] < 0]
    fitted = _visit(*graph, order, np.zeros(0, np.int32), colors, sets, forbidden)
    return colors if fitted else None


@host_loop
def _visit(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    preferred_colors: np.ndarray,
    colors: np.ndarray,
    sets: np.ndarray,
    forbidden: np.ndarray,
) -> bool:
    """Fills `colors` greedily, and returns False if it runs out of colors.

    Unless `preferred_colors` is empty, each vertex either takes that color or stays uncolored.
    """
    words = forbidden.size
    for v in order:
        for word in range(words):
            # v cannot take a neighbour's color, nor that of some vertices x on a path v-w-x. If v
            # has two neighbours in the color of w, every x is ruled out. Otherwise x is ruled out
            # only if it is a hub with w as its leaf. Both would give a two-colored path of four.
            bits = sets[v, word, _SEEN]
            for p in range(indptr[v], indptr[v + 1]):
                w = indices[p]
                neighbour_color = colors[w]
                if neighbour_color >= 0:
                    v_is_hub = sets[v, neighbour_color >> 6, _TWICE] >> (neighbour_color & 63) & 1
                    bits |= sets[w, word, _SEEN if v_is_hub else _HUBS]
            forbidden[word] = bits

        color = preferred_colors[v] if preferred_colors.size else 0
        while color < 64 * words and forbidden[color >> 6] >> (color & 63) & 1:
            color += 1
        if preferred_colors.size and color != preferred_colors[v]:
            continue
        if color >= 64 * words:
            return False

        word, bit = color >> 6, 1 << (color & 63)
        for p in range(indptr[v], indptr[v + 1]):
            w = indices[p]
            neighbour_color = colors[w]
            repeated = sets[w, word, _SEEN] & bit
            if neighbour_color >= 0:
                neighbour_bit = 1 << (neighbour_color & 63)
                if sets[v, neighbour_color >> 6, _TWICE] & neighbour_bit:
                    # v is a hub, and w is one of its leaves.
                    sets[w, word, _HUBS] |= bit
                if repeated:
                    # w has another neighbour in the color of v, so w is a hub and v is its leaf.
                    sets[v, neighbour_color >> 6, _HUBS] |= neighbour_bit
                    if not sets[w, word, _TWICE] & bit:
                        # w becomes a hub, which must be recorded at its one earlier leaf too.
                        q = indptr[w]
                        while colors[indices[q]] != color:
                            q += 1
                        sets[indices[q], neighbour_color >> 6, _HUBS] |= neighbour_bit
            sets[w, word, _TWICE] |= repeated
            sets[w, word, _SEEN] |= bit
        colors[v] = color
    return True
