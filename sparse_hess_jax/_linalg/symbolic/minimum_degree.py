"""An elimination order by approximate minimum degree (Amestoy, Davis and Duff 1996).

The available libraries give this order only together with a factorization, which cannot be stopped.
This implementation gives up as soon as the factor would be too costly.
"""

import numpy as np

from ..._base.buckets import empty_buckets, insert, remove
from ..._base.host_loop import host_loop
from ..._pattern.graph import AdjacencyGraph

# Columns of the factor grow as elimination goes on. Each remaining column is assumed to cost at
# least this fraction of the latest one, so that a hopeless search ends early.
_LEAST_SHARE_AHEAD = 0.1


def minimum_degree(graph: AdjacencyGraph, border: int, max_work: float) -> tuple[np.ndarray, float]:
    """Returns an elimination order and its work, the sum of the factor's squared column counts.

    `border` is the number of dense rows that were left out of `graph`, which lengthen every column.
    If the work is expected to exceed `max_work`, it is returned as infinity and the order is
    incomplete.
    """
    order = np.empty(graph.n, np.int32)
    return order, _eliminate(*graph, *empty_buckets(graph.n, graph.n + 1), border, max_work, order)


@host_loop
def _eliminate(
    indptr: np.ndarray,
    indices: np.ndarray,
    heads: np.ndarray,
    links: np.ndarray,
    border: int,
    max_work: float,
    order: np.ndarray,
) -> float:
    """Fills `order`, and returns its work or infinity.

    `heads` and `links` are an empty bucket queue, which is used to hold the vertices by degree. An
    eliminated vertex stands for the clique of its neighbours (an element of the quotient graph),
    and stays in their adjacency lists in that role.
    """
    n = indptr.size - 1
    lists, ends = indices.copy(), indptr[1:].copy()
    pool, used = np.empty(indices.size + n, np.int32), 0
    # The clique of vertex v has `size[v]` members, which start at `pool[first[v]]`. The size is -1
    # before v is eliminated, and 0 once another clique has absorbed its clique.
    first, size = np.zeros(n, np.int64), np.full(n, -1, np.int64)
    # `met[v]` is the last pivot whose clique took in vertex v. `seen[u]` is the last pivot for
    # which `outside[u]` was counted.
    outside, met, seen = np.zeros(n, np.int64), np.full(n, -1, np.int64), np.full(n, -1, np.int64)
    degree = np.zeros(n, np.int64)

    for v in range(n):
        insert(heads, links, v, indptr[v + 1] - indptr[v] - 1)
    work, remaining, min_degree, placed = 0.0, n, 0, 0
    while remaining:
        while heads[min_degree] < 0:
            min_degree += 1
        pivot = heads[min_degree]
        remove(heads, links, pivot)
        order[placed] = pivot
        placed += 1
        if used + n > pool.size:
            pool = np.concatenate((pool, pool))
        # The new clique is the union of the pivot's neighbours and of the cliques that it absorbs.
        start, met[pivot] = used, pivot
        for p in range(indptr[pivot], ends[pivot]):
            u = lists[p]
            for q in range(1 if size[u] < 0 else size[u]):
                v = u if size[u] < 0 else pool[first[u] + q]
                if size[v] < 0 and met[v] != pivot:
                    met[v], pool[used] = pivot, v
                    used += 1
            size[u] = min(size[u], 0)
        length, size[pivot] = used - start, 0

        # `outside` counts the members that each other clique has outside the new one.
        for q in range(start, used):
            remove(heads, links, pool[q])
            for p in range(indptr[pool[q]], ends[pool[q]]):
                u = lists[p]
                if size[u] > 0:
                    outside[u] = (outside[u] if seen[u] == pivot else size[u]) - 1
                    seen[u] = pivot

        # Prune the adjacency list of each member, and bound its degree outside the new clique.
        clique_end = start
        for q in range(start, used):
            v, outer_degree = pool[q], 0
            end = indptr[v]
            for p in range(indptr[v], ends[v]):
                u = lists[p]
                if size[u] > 0 and outside[u] == 0:
                    size[u] = 0
                if size[u] > 0 or (size[u] < 0 and met[u] != pivot):
                    outer_degree += outside[u] if size[u] > 0 else 1
                    lists[end] = u
                    end += 1
            lists[end], ends[v], degree[v] = pivot, end + 1, outer_degree
            if outer_degree:
                pool[clique_end] = v
                clique_end += 1
            else:
                # This vertex has no neighbour outside the clique, so it can follow the pivot with
                # no further fill.
                size[v], order[placed] = 0, v
                placed += 1
        first[pivot], size[pivot] = start, clique_end - start
        for column in range(clique_end - start, length + 1):
            work += float(column + border) ** 2
            remaining -= 1
        for q in range(start, clique_end):
            key = min(degree[pool[q]] + clique_end - start - 1, remaining)
            insert(heads, links, pool[q], key)
            min_degree = min(min_degree, key)
        used = clique_end
        if work + remaining * float(clique_end - start) ** 2 * _LEAST_SHARE_AHEAD > max_work:
            return np.inf
    return work
