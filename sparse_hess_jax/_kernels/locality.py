"""Orders the variables so that neighbours in the pattern's graph lie close together.

An order is cut into stretches of consecutive rows, and is good if few entries join different
stretches. Graph distances from three far-apart variables serve as coordinates, and the new order
follows the Z-order curve (Morton 1966) through them. That finds the compact pieces of a mesh,
however its nodes are numbered.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph

# An order is judged by cutting it into this many stretches. A stretch holds at least
# `_LEAST_ENTRIES` entries, so that it is no shorter than what is summed in the cache.
_STRETCHES, _LEAST_ENTRIES = 8, 60_000
# Reordering costs set-up time, and gives up sequential reads. So the variables' own order stays,
# unless the share `_MANY_LEAVING` of the entries leave their stretch, and the new order brings that
# share below `_WORTH_IT` times what it was.
_MANY_LEAVING, _WORTH_IT = 0.5, 0.4
# The most rows from which that share is estimated.
_ROWS_SAMPLED = 4_000
# A row more than this many times as long as the mean is a hub. It belongs to a shared parameter,
# which is near to everything, so hubs are ignored.
_HUB = 10
# The number of coordinates, and the bits of each. A Morton code of all of them fits in an int64.
_AXES, _BITS = 3, 20
# A mesh of n nodes in d dimensions is about n ** (1 / d) edges deep. A graph that is shallower than
# n to this power has more than four dimensions, and no compact pieces.
_LEAST_DEPTH_EXPONENT = 0.25


def ranks_by_locality(graph: AdjacencyGraph) -> np.ndarray | None:
    """Returns each variable's rank in the new order, or None if its own order is good enough."""
    lengths = np.diff(graph.indptr)
    is_hub = lengths > _HUB * lengths.mean()
    stretch = max(_LEAST_ENTRIES, 1 + graph.indices.size // _STRETCHES)
    share_before = _share_leaving(*graph, is_hub, graph.indptr[:-1] // stretch)
    if share_before < _MANY_LEAVING:
        return None
    codes, (nearest, distance, queue) = (
        np.zeros(graph.n, np.int64),
        np.zeros((3, graph.n), np.int32),
    )
    starts = np.arange(graph.n, dtype=np.int32)
    _fill_morton_codes(*graph, is_hub, starts, nearest, distance, queue, codes)
    order = np.argsort(codes, kind="stable")
    ranks, stretches = np.empty(graph.n, np.int32), np.empty(graph.n, graph.indptr.dtype)
    ranks[order], stretches[order] = np.arange(graph.n), np.cumsum(lengths[order]) // stretch
    return ranks if _share_leaving(*graph, is_hub, stretches) < _WORTH_IT * share_before else None


@host_loop
def _share_leaving(
    indptr: np.ndarray, indices: np.ndarray, is_hub: np.ndarray, stretches: np.ndarray
) -> float:
    """Estimates the share of entries whose row and column lie in different stretches."""
    leaving, seen = 0, 1
    for i in range(0, is_hub.size, 1 + is_hub.size // _ROWS_SAMPLED):
        for p in range(indptr[i], indptr[i] if is_hub[i] else indptr[i + 1]):
            leaving += stretches[indices[p]] != stretches[i] and not is_hub[indices[p]]
            seen += 1
    return leaving / seen


@host_loop
def _fill_morton_codes(
    indptr: np.ndarray,
    indices: np.ndarray,
    is_hub: np.ndarray,
    starts: np.ndarray,
    nearest: np.ndarray,
    distance: np.ndarray,
    queue: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Fills `codes` with each variable's Morton code, by one breadth-first search for each axis.

    In each connected component, a search starts from the variable that is farthest from the starts
    of the earlier searches. `codes` must be zero and `starts` must list all variables on entry.
    `starts`, `nearest`, `distance` and `queue` are used as workspace.
    """
    n = count = is_hub.size
    # The first search only finds a corner of each component.
    for axis in range(-1, _AXES):
        for i in range(n):
            distance[i] = 0 if is_hub[i] else -1
        head = tail = components = offset = 0
        for k in range(count):
            start = starts[k]
            if distance[start] >= 0:
                continue
            # Components lie one after another along each axis.
            distance[start], queue[tail], farthest = offset, start, start
            tail += 1
            while head < tail:
                i = queue[head]
                head += 1
                nearest[i] = (
                    distance[i] - offset if axis <= 0 else min(nearest[i], distance[i] - offset)
                )
                if nearest[i] > nearest[farthest]:
                    farthest = i
                for p in range(indptr[i], indptr[i + 1]):
                    if distance[indices[p]] < 0:
                        distance[indices[p]], queue[tail] = distance[i] + 1, indices[p]
                        tail += 1
            offset = distance[queue[tail - 1]] + 1
            starts[components] = farthest
            components += 1
        if offset < n**_LEAST_DEPTH_EXPONENT:
            return
        count, shift = components, 0
        while offset >> shift >= 1 << _BITS:
            shift += 1
        for i in range(n if axis >= 0 else 0):
            for bit in range(_BITS):
                codes[i] |= (distance[i] >> shift >> bit & 1) << (_AXES * bit + axis)
