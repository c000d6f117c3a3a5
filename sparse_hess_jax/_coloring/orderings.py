"""The orders in which a greedy coloring visits the vertices."""

from typing import Any

import numpy as np

from .._base.checks import check_choice, list_some, whole_numbers
from .._base.mixing import scrambled
from .._loops.buckets import KEY, empty_buckets, insert, remove
from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph


def natural(graph: AdjacencyGraph) -> np.ndarray:
    return np.arange(graph.n, dtype=np.int32)


def largest_first(graph: AdjacencyGraph) -> np.ndarray:
    return np.argsort(-graph.degrees, kind="stable").astype(np.int32)


def smallest_last(graph: AdjacencyGraph) -> np.ndarray:
    """Returns the smallest-last order (Matula and Beck 1983).

    Each vertex has the least degree in the subgraph of itself and the vertices before it.
    """
    degrees = graph.degrees
    return by_priority(graph, degrees.max() - degrees, 1, graph.n)[::-1].copy()


def incidence_degree(graph: AdjacencyGraph) -> np.ndarray:
    """Returns the order in which the next vertex has the most neighbours already placed."""
    return grown_from(graph, int(graph.degrees.argmax()), graph.n)


def dynamic_largest_first(graph: AdjacencyGraph) -> np.ndarray:
    """Returns the order in which the next vertex has the most neighbours not yet placed."""
    return by_priority(graph, graph.degrees, -1, graph.n)


def grown_from(graph: AdjacencyGraph, start: int, count: int) -> np.ndarray:
    """Returns the first `count` vertices of the incidence-degree order that begins at `start`."""
    priority = np.zeros(graph.n, np.int32)
    priority[start] = 1
    return by_priority(graph, priority, 1, count)


_BY_NAME = {f.__name__: f for f in (natural, largest_first, smallest_last, incidence_degree)}
ORDERINGS = ("auto", *_BY_NAME, "random")


def resolve(graph: AdjacencyGraph, ordering: Any, seed: int) -> np.ndarray:
    """Returns the order that a user named or gave as a permutation, after checking it."""
    if isinstance(ordering, str) or np.ndim(ordering) == 0:
        check_choice("ordering", ordering, ORDERINGS)
        if ordering == "random":
            return np.argsort(scrambled(graph.n, seed), kind="stable").astype(np.int32)
        return _BY_NAME[ordering](graph)
    order = whole_numbers("ordering", ordering)
    problem = f"ordering must be a permutation of 0 to {graph.n - 1}"
    if order.shape != (graph.n,):
        raise ValueError(f"{problem}, but its shape is {order.shape}.")
    missing = np.setdiff1d(np.arange(graph.n), order)
    if missing.size:
        raise ValueError(f"{problem}, but it lacks {list_some(missing)}.")
    return order.astype(np.int32)


def by_priority(graph: AdjacencyGraph, priority: np.ndarray, change: int, count: int) -> np.ndarray:
    """Returns `count` vertices, taking the remaining vertex of highest `priority` each time.

    Taking a vertex adds `change` to the priority of each of its neighbours.
    """
    order = np.empty(count, np.int32)
    heads, links = empty_buckets(graph.n, int(graph.degrees.max()) + 3)
    links[:, KEY] = priority
    _drain_buckets(*graph, change, heads, links, order)
    return order


@host_loop
def _drain_buckets(
    indptr: np.ndarray,
    indices: np.ndarray,
    change: int,
    heads: np.ndarray,
    links: np.ndarray,
    order: np.ndarray,
) -> None:
    """Fills `order` from a bucket queue, which has one linked list of vertices per priority."""
    for v in range(indptr.size - 2, -1, -1):
        insert(heads, links, v, links[v, KEY])
    top = heads.size - 1
    for step in range(order.size):
        while heads[top] < 0:
            top -= 1
        v = heads[top]
        remove(heads, links, v)
        links[v, KEY] = -1
        order[step] = v
        for p in range(indptr[v], indptr[v + 1]):
            w = indices[p]
            if links[w, KEY] >= 0:
                remove(heads, links, w)
                insert(heads, links, w, links[w, KEY] + change)
        top += 1
