"""An order of the variables in which any stretch has few neighbours outside it.

Distances from three far-apart variables serve as coordinates, and the order follows Morton's curve
through those. That finds the compact pieces of a mesh, however its nodes are numbered.
"""

import numpy as np

from .._base.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph

# An order is judged by this many stretches of it, none shorter than what is summed in the cache.
_STRETCHES, _LEAST_ENTRIES = 8, 60_000
# Reordering costs set-up time and sequential reads. So the variables' own order stays, unless this
# share of the entries leaves its stretch, and the new order keeps less than this part of those.
_MANY_LEAVING, _WORTH_IT = 0.5, 0.4
_ROWS_SAMPLED = 4_000
# A row this many times as long as the mean is a shared parameter's, and near to everything.
_HUB = 10
_AXES, _BITS = 3, 20


def ranks_by_locality(graph: AdjacencyGraph) -> np.ndarray | None:
    """Each variable's place in the order, or None if its own number is as good."""
    lengths = np.diff(graph.indptr)
    is_hub = lengths > _HUB * lengths.mean()
    stretch = max(_LEAST_ENTRIES, 1 + graph.indices.size // _STRETCHES)
    before = _share_leaving(*graph, is_hub, graph.indptr[:-1] // stretch)
    if before < _MANY_LEAVING:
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
    """Each search starts from the variable of its component that is farthest from the others'."""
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
        # A graph this shallow has more than four dimensions, and no compact pieces.
        if offset < n**0.25:
            return
        count, shift = components, 0
        while offset >> shift >= 1 << _BITS:
            shift += 1
        for i in range(n if axis >= 0 else 0):
            for bit in range(_BITS):
                codes[i] |= (distance[i] >> shift >> bit & 1) << (_AXES * bit + axis)
