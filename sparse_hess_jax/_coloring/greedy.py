"""One greedy pass of any kind, with room for its colors and a guard against dense rows."""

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
BY_SUBSTITUTION = ("acyclic", "triangular")

# Two dense rows of one color force all their neighbours apart. Past this many words of colors,
# an order is taken to have fallen into that trap.
_TRAPPED_WORDS = 4


def greedy(graph: AdjacencyGraph, kind: str, order: np.ndarray) -> np.ndarray:
    """Give each vertex of `order` in turn the least color that is valid."""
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
    """A greedy pass in which each dense row has a color to itself."""
    dense = graph.dense_rows()
    if kind == "distance_two" or not dense.any():
        return greedy(graph, kind, order)
    rest = np.flatnonzero(~dense)
    renumbered = (np.cumsum(~dense, dtype=np.int32) - 1)[order[~dense[order]]]
    return add_own_colors(greedy(graph.induced(rest), kind, renumbered), dense)


def add_own_colors(colors_of_rest: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Colors for all vertices. Those `apart` get the lowest, as restricted star needs."""
    count = int(apart.sum())
    colors = np.empty(apart.size, np.int32)
    colors[apart] = np.arange(count)
    colors[~apart] = colors_of_rest + count
    return colors
