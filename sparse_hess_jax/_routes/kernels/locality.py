"""An order of the variables in which any stretch has few neighbours outside it.

Distances from three far-apart variables serve as coordinates, and the order follows Morton's curve
through those. That finds the compact pieces of a mesh, however its nodes are numbered.
"""

import numpy as np

from ..._base.host_loop import host_loop
from ..._pattern.graph import Graph

# An order is judged by this many stretches of it, none shorter than what is summed in the cache.
_STRETCHES, _LEAST_ENTRIES = 8, 60_000
# Reordering costs set-up time and sequential reads. So the variables' own order stays, unless this
# share of the entries leaves its stretch, and the new order keeps less than this part of those.
_MANY_LEAVING, _WORTH_IT = 0.5, 0.4
_ROWS_SAMPLED = 4_000
# A row this many times as long as the mean is a shared parameter's, and near to everything.
_HUB = 10
_AXES, _BITS = 3, 20


def ranks_by_locality(graph: Graph) -> np.ndarray | None:
    """Each variable's place in the order, or None if its own number is as good."""
    lengths = np.diff(graph.indptr)
    is_hub = lengths > _HUB * lengths.mean()
    stretch = max(_LEAST_ENTRIES, 1 + graph.indices.size // _STRETCHES)
    before = _share_leaving(*graph, is_hub, graph.indptr[:-1] // stretch)
    if before < _MANY_LEAVING:
        return None
    order = np.argsort(_morton_codes(*graph, is_hub), kind="stable")
    ranks, stretches = np.empty(graph.n, np.int32), np.empty(graph.n, graph.indptr.dtype)
    ranks[order], stretches[order] = np.arange(graph.n), np.cumsum(lengths[order]) // stretch
    return ranks if _share_leaving(*graph, is_hub, stretches) < _WORTH_IT * before else None


@host_loop
def _share_leaving(
    indptr: np.ndarray, indices: np.ndarray, is_hub: np.ndarray, stretches: np.ndarray
) -> float:
    leaving, seen = 0, 1
    for i in range(0, is_hub.size, 1 + is_hub.size // _ROWS_SAMPLED):
        for p in range(indptr[i], indptr[i] if is_hub[i] else indptr[i + 1]):
            leaving += stretches[indices[p]] != stretches[i] and not is_hub[indices[p]]
            seen += 1
    return leaving / seen


@host_loop
def _morton_codes(indptr: np.ndarray, indices: np.ndarray, is_hub: np.ndarray) -> np.ndarray:
    n = is_hub.size
    codes, nearest = np.zeros(n, np.int64), np.full(n, n, np.int32)
    starts, queue = np.arange(n).astype(np.int32), np.empty(n, np.int32)
    # The first search only finds a corner of each component to start from.
    for axis in range(-1, _AXES):
        distance = np.where(is_hub, 0, -1).astype(np.int32)
        head = tail = components = offset = 0
        for start in starts:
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
        starts, shift = starts[:components], 0
        while offset >> shift >= 1 << _BITS:
            shift += 1
        for i in range(n if axis >= 0 else 0):
            for bit in range(_BITS):
                codes[i] |= (distance[i] >> shift >> bit & 1) << (_AXES * bit + axis)
    return codes
