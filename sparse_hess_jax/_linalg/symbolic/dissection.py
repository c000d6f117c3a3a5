"""Nested dissection by breadth-first search (George and Liu 1978).

A *separator* is a set of variables whose removal splits a graph. It is eliminated after the parts
that it separates, so these are independent, and the elimination tree is shallow. METIS finds
smaller separators in a mesh, but it is not installed everywhere, and leaves small parts unsplit.
"""

import numpy as np

from ..._loops.host_loop import host_loop
from ..._loops.marks import compilable
from ..._pattern.graph import AdjacencyGraph

# Neither side of a separator should hold more than this share of its component.
_LARGEST_SIDE = 0.65
# Balanced separators need far fewer rounds. A graph that has none is left whole after this many.
_MOST_ROUNDS = 100
# The mark of a variable that lies in a separator.
_REMOVED = -1


def dissection_by_search(graph: AdjacencyGraph) -> np.ndarray:
    """Returns an order of elimination."""
    order, distance, queue = np.empty((3, graph.n), np.int32)
    _dissect(*graph, np.zeros(graph.n, np.int32), distance, queue, order)
    return order


@host_loop
def _dissect(
    indptr: np.ndarray,
    indices: np.ndarray,
    marks: np.ndarray,
    distance: np.ndarray,
    queue: np.ndarray,
    order: np.ndarray,
) -> None:
    """Fills `order` from its end. Each round removes one separator from each component.

    `marks` must be zero, and records the last search that reached each variable. `distance` and
    `queue` are workspace.
    """
    left = order.size
    for round_number in range(_MOST_ROUNDS + 1):
        mark = 2 * round_number + 1
        for start in range(order.size if left else 0):
            if marks[start] == _REMOVED or marks[start] >= mark:
                continue
            # The first search finds a far end of the component, from which the layers are thin.
            size = _search(indptr, indices, marks, distance, queue, start, mark)
            _search(indptr, indices, marks, distance, queue, queue[size - 1], mark + 1)
            layer, depth = _thinnest_layer(distance, queue, size), distance[queue[size - 1]]
            for k in range(size):
                i, further, neighbours = queue[k], 0, 0
                for p in range(indptr[i], indptr[i + 1]):
                    if marks[indices[p]] != _REMOVED:
                        further += distance[indices[p]] > layer
                        neighbours += 1
                # Without a middle layer, the variables that are joined to all others are taken.
                is_taken = distance[i] == layer and further > 0 if depth > 1 else neighbours == size
                if is_taken or round_number == _MOST_ROUNDS:
                    left -= 1
                    order[left] = i
            k = left
            while k < order.size and marks[order[k]] != _REMOVED:
                marks[order[k]] = _REMOVED
                k += 1


@compilable
def _search(
    indptr: np.ndarray,
    indices: np.ndarray,
    marks: np.ndarray,
    distance: np.ndarray,
    queue: np.ndarray,
    start: int,
    mark: int,
) -> int:
    """Lists the component of `start` in `queue`, by `distance` from it, and returns its size."""
    queue[0], distance[start], marks[start] = start, 0, mark
    head, size = 0, 1
    while head < size:
        i = queue[head]
        head += 1
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if marks[j] != _REMOVED and marks[j] != mark:
                queue[size], distance[j], marks[j] = j, distance[i] + 1, mark
                size += 1
    return size


@compilable
def _thinnest_layer(distance: np.ndarray, queue: np.ndarray, size: int) -> int:
    """Returns the distance whose variables best split a component that `_search` has listed."""
    depth, first = distance[queue[size - 1]], 0
    best, least = depth - 1, np.inf
    for k in range(1, size):
        layer = distance[queue[first]]
        if distance[queue[k]] > layer:
            larger_side = max(first, size - k)
            # Of equally thin layers, the one nearest to the middle wins.
            width = k - first + larger_side / size
            if layer > 0 and larger_side <= _LARGEST_SIDE * size and width < least:
                best, least = layer, width
            first = k
    return best
