"""Reduces the number of colors by local search.

The vertices of the smallest color class are uncolored and queued. Each queued vertex takes the
color whose conflicts weigh least. The vertices in conflict are uncolored and queued in turn, so the
partial coloring is always valid. A vertex gets heavier each time that it moves, which steers the
search away from the places where it has been stuck.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._pattern.graph import AdjacencyGraph
from . import repair_acyclic, repair_star
from .budget import Budget
from .coloring import renumber

_MOVES = {"star": repair_star, "acyclic": repair_acyclic}
SEARCHABLE = tuple(_MOVES)

# Python regains control after this many units of work, to show progress and notice an interrupt.
_SLICE = 20_000_000
# The cost of the Python code around one call of `complete`, in units of work.
_CALL_OVERHEAD = 20_000
# Maps the most cells (vertices times colors) in the search's table to the units of work charged for
# one step. Steps in a large table cost more, because they miss the processor's caches.
_PRICES = {500_000: 1, 4_000_000: 4, math.inf: 5}
# The search starts only if the budget pays for this many steps for each entry of the graph.
_LEAST_STEPS_PER_ENTRY = 2
# The items of the search's `state`: the queue's head and tail. A third item is the state of the
# random number generator.
_HEAD, _TAIL = range(2)


def descend(
    graph: AdjacencyGraph, kind: str, colors: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields valid colorings with ever fewer colors than `colors`, until the budget is spent."""
    while (fewer_colors := int(colors.max())) > 0:
        smallest = np.bincount(colors).argmin()
        preferred_colors = np.where(colors == smallest, -1, colors - (colors > smallest))
        completed = complete(graph, kind, preferred_colors, fewer_colors, budget, seed)
        if completed is None:
            return
        colors = completed
        yield colors


def complete(
    graph: AdjacencyGraph,
    kind: str,
    preferred_colors: np.ndarray,
    num_colors: int,
    budget: Budget,
    seed: int,
) -> np.ndarray | None:
    """Returns a coloring with at most `num_colors` colors, or None if the budget runs out.

    The search starts from `preferred_colors`, a valid partial coloring with -1 for each uncolored
    vertex.
    """
    cells = graph.n * num_colors
    price = next(price for most, price in _PRICES.items() if cells <= most)
    least_units = price * _LEAST_STEPS_PER_ENTRY * graph.indices.size
    if budget.left < least_units or not budget.afford(cells + _CALL_OVERHEAD):
        return None
    # The queue is a ring buffer whose size is a power of two. Vertices with a preferred color come
    # first.
    queue = np.empty(1 << graph.n.bit_length(), np.int32)
    queue[: graph.n] = np.argsort(preferred_colors < 0, kind="stable")
    state = np.array([0, graph.n, seed % 2**31], np.int64)
    colors = np.full(graph.n, -1, np.int32)
    weight = np.ones(graph.n, np.int32)
    table = _MOVES[kind].empty_table(graph.n, num_colors)
    arrays = (*graph, colors, preferred_colors.astype(np.int32), weight, table, queue, state)
    while state[_HEAD] < state[_TAIL]:
        if budget.left < price:
            return None
        budget.spend(price * _MOVES[kind].repair(*arrays, min(_SLICE, budget.left // price)))
    return renumber(colors)
