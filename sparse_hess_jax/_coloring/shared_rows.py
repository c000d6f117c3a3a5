"""Greedy colorings in which columns of one color share no row, or only certain rows.

- Distance two: the columns share no row at all (Curtis, Powell and Reid 1974).
- Restricted star: the columns share only rows of a lower color (Powell and Toint 1979).
- Triangular: the columns share no row of the lower triangle, once rows and columns are put in the
  visiting order (Powell and Toint 1979; Coleman and Moré 1984).

Each coloring function visits the columns in `order` and returns their colors, or None if `64 *
words` colors are too few.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph


def distance_two(graph: AdjacencyGraph, order: np.ndarray, words: int) -> np.ndarray | None:
    return _greedy(graph, order, words, False, False)


def orthogonal_columns(
    columns: AdjacencyGraph, rows: int, order: np.ndarray, words: int
) -> np.ndarray | None:
    """Returns a distance-two coloring of the columns of a matrix of any shape.

    The matrix has `rows` rows, and `columns` lists the rows of each column.
    """
    return _greedy(columns, order, words, False, False, rows)


def restricted_star(graph: AdjacencyGraph, order: np.ndarray, words: int) -> np.ndarray | None:
    return _greedy(graph, order, words, True, False)


def triangular(graph: AdjacencyGraph, order: np.ndarray, words: int) -> np.ndarray | None:
    return _greedy(graph, order, words, False, True)


def _greedy(
    graph: AdjacencyGraph,
    order: np.ndarray,
    words: int,
    restricted: bool,
    lower_only: bool,
    rows: int = 0,
) -> np.ndarray | None:
    """Runs one pass: distance two, or restricted star or triangular if their flag is set."""
    colors = np.full(graph.n, -1, np.int32)
    in_row, forbidden = np.zeros((rows or graph.n, words), np.int64), np.zeros(words, np.int64)
    fitted = _visit(*graph, order, restricted, lower_only, colors, in_row, forbidden)
    return colors if fitted else None


@host_loop
def _visit(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    restricted: bool,
    lower_only: bool,
    colors: np.ndarray,
    in_row: np.ndarray,
    forbidden: np.ndarray,
) -> bool:
    """Fills `colors` greedily, and returns False if it runs out of colors.

    `in_row[w]` is the bit set of the colors that row w holds so far.
    """
    words = forbidden.size
    for v in order:
        for word in range(words):
            forbidden[word] = 0
        for p in range(indptr[v], indptr[v + 1]):
            w = indices[p]
            if not (restricted or lower_only) or colors[w] < 0:
                for word in range(words):
                    forbidden[word] |= in_row[w, word]
            elif restricted:
                last = colors[w] >> 6
                for word in range(last):
                    forbidden[word] |= in_row[w, word]
                forbidden[last] |= in_row[w, last] & ((1 << (colors[w] & 63)) - 1)

        word = 0
        while word < words and forbidden[word] == -1:
            word += 1
        if word == words:
            return False
        bit = 0
        while forbidden[word] >> bit & 1:
            bit += 1
        colors[v] = 64 * word + bit
        for p in range(indptr[v], indptr[v + 1]):
            in_row[indices[p], word] |= 1 << bit
    return True
