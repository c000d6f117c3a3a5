"""An elimination order by approximate minimum degree (Amestoy, Davis and Duff 1996).

The available libraries give this order only together with a factorization, which cannot be stopped.
This implementation gives up as soon as the factor would be too costly.
"""

import numpy as np

from ..._loops.buckets import empty_buckets, insert, remove
from ..._loops.host_loop import host_loop
from ..._loops.marks import inlined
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
    # The cliques in use never hold more members than the graph has entries. With twice that room,
    # the pool seldom needs packing.
    pool = np.empty(2 * graph.indices.size + graph.n, np.int32)
    workspaces = *empty_buckets(graph.n, graph.n + 1), pool, np.empty((7, graph.n), np.int64)
    work = _eliminate(graph.indptr, graph.indices.copy(), *workspaces, border, max_work, order)
    return order, work


@host_loop
def _eliminate(
    indptr: np.ndarray,
    lists: np.ndarray,
    heads: np.ndarray,
    links: np.ndarray,
    pool: np.ndarray,
    by_vertex: np.ndarray,
    border: int,
    max_work: float,
    order: np.ndarray,
) -> float:
    """Fills `order`, and returns its work or infinity.

    `heads` and `links` are an empty bucket queue, which is used to hold the vertices by degree. An
    eliminated vertex stands for the clique of its neighbours (an element of the quotient graph),
    and stays in their adjacency `lists` in that role. `pool` and `by_vertex` are workspaces.
    """
    n, ends, degree, used = indptr.size - 1, by_vertex[0], by_vertex[1], 0
    # The clique of vertex v has `size[v]` members, which start at `pool[first[v]]`. The size is -1
    # before v is eliminated, and 0 once another clique has absorbed its clique.
    first, size = by_vertex[2], by_vertex[3]
    # `met[v]` is the last pivot whose clique took in vertex v. `seen[u]` is the last pivot for
    # which `outside[u]` was counted.
    outside, met, seen = by_vertex[4], by_vertex[5], by_vertex[6]

    for v in range(n):
        ends[v], size[v], met[v], seen[v] = indptr[v + 1], -1, -1, -1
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
            used = _pack(pool, order, placed, first, size)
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


@inlined
def _pack(
    pool: np.ndarray, order: np.ndarray, placed: int, first: np.ndarray, size: np.ndarray
) -> int:
    """Moves the cliques that are still in use to the start of the pool, and returns their end."""
    used = 0
    for k in range(placed):
        u = order[k]
        if size[u] > 0:
            for q in range(size[u]):
                pool[used + q] = pool[first[u] + q]
            first[u], used = used, used + size[u]
    return used
