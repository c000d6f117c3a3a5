"""Runs one greedy pass for any kind of coloring, with a guard against dense rows.

A pass has room for a fixed number of colors, which is counted in words of 64 colors. A pass that
runs out of colors is repeated with twice as many words.
"""

from collections.abc import Callable

import numpy as np

from .._base.limits import check_compressed
from .._pattern.graph import AdjacencyGraph
from .acyclic import acyclic
from .shared_rows import distance_two, restricted_star, triangular
from .star import star

KERNELS: dict[str, Callable[[AdjacencyGraph, np.ndarray, int], np.ndarray | None]] = {
    "star": star,
    "restricted_star": restricted_star,
    "distance_two": distance_two,
    "acyclic": acyclic,
    "triangular": triangular,
}
KINDS = tuple(KERNELS)
# The kinds whose matrix entries are recovered by substitution, and not read directly.
BY_SUBSTITUTION = ("acyclic", "triangular")

# Two dense rows of one color force all their neighbours to take different colors. If this many
# words of colors are too few, that is taken to have happened, and each dense row gets its own
# color.
_TRAPPED_WORDS = 4


def greedy(graph: AdjacencyGraph, kind: str, order: np.ndarray) -> np.ndarray:
    """Returns the colors found by giving each vertex of `order` in turn the least valid color."""
    words = 1
    if kind == "distance_two":
        longest_row = int(graph.degrees.max()) + 1
        check_compressed(graph.n, longest_row)
        words = -(-longest_row // 64)
    while (colors := KERNELS[kind](graph, order, words)) is None:
        if words == _TRAPPED_WORDS and kind != "distance_two" and graph.dense_rows()[order].any():
            return with_dense_rows_apart(graph, kind, order)
        check_compressed(graph.n, 64 * words + 1)
        words *= 2
    return colors


def with_dense_rows_apart(graph: AdjacencyGraph, kind: str, order: np.ndarray) -> np.ndarray:
    """Returns the colors of a greedy pass in which each dense row has a color to itself."""
    dense = graph.dense_rows()
    if kind == "distance_two" or not dense.any():
        return greedy(graph, kind, order)
    sparse_rows = np.flatnonzero(~dense)
    renumbered = (np.cumsum(~dense, dtype=np.int32) - 1)[order[~dense[order]]]
    return add_own_colors(greedy(graph.induced(sparse_rows), kind, renumbered), dense)


def add_own_colors(other_colors: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Returns colors for all vertices, with a color of its own for each in the mask `apart`.

    `other_colors` colors the other vertices. The vertices in `apart` get the lowest colors, as a
    restricted star coloring needs.
    """
    count = int(apart.sum())
    colors = np.empty(apart.size, np.int32)
    colors[apart] = np.arange(count)
    colors[~apart] = other_colors + count
    return colors
