"""Proven lower bounds on the number of colors.

Every kind of coloring is acyclic, and the kinds whose entries are read without substitution are
also star colorings. So bounds for acyclic and star colorings carry over to the other kinds. A bound
for a subgraph holds for the whole graph, so large graphs are only sampled.

An acyclic coloring has no cycle in two colors, and a star coloring no path of four vertices in two.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph
from .greedy import BY_SUBSTITUTION
from .orderings import grown_from, smallest_last

# Graphs with more entries than this are sampled. A sample this large takes milliseconds, and holds
# the subgraphs that determine the bound for a mesh or a hierarchical model.
_SAMPLE_ENTRIES = 400_000
# The most vertices in a patch, which is a subgraph that is searched exhaustively. A set of its
# vertices must fit in the bits of one signed 64-bit integer.
_EXHAUSTIVE_VERTICES = 62
# The most patches that are searched, and the most color assignments tried in one search. These
# limits keep the bound far cheaper than the search for a good coloring.
_EXHAUSTIVE_STARTS = 6
_EXHAUSTIVE_TRIALS = 20_000


def lower_bound(graph: AdjacencyGraph, kind: str, achieved: int) -> int:
    """Returns a number of colors that every coloring of `kind` needs.

    `achieved` is the number of colors in a known coloring. The work stops if the bound reaches it.
    """
    longest_row = int(graph.degrees.max()) + 1
    bound = longest_row if kind == "distance_two" else min(longest_row, 2)
    if bound >= achieved:
        return bound

    sample = _sample(graph)
    order = smallest_last(sample)
    rank = np.argsort(order)
    rows = sample.rows
    earlier_neighbours = np.bincount(
        rank[rows[rank[sample.indices] < rank[rows]]], minlength=sample.n
    )
    bound = max(bound, _forest_bound(np.cumsum(earlier_neighbours)))
    if kind == "triangular":
        # In any order some row has as many entries left of the diagonal as the degeneracy.
        bound = max(bound, int(earlier_neighbours.max()) + 1)

    by_degree = np.argsort(-sample.degrees, kind="stable")
    spread = np.linspace(0, sample.n // 2, _EXHAUSTIVE_STARTS - 1).astype(int)
    for start in dict.fromkeys([int(order[0]), *by_degree[spread].tolist()]):
        if bound >= achieved:
            break
        patch = sample.induced(grown_from(sample, start, min(sample.n, _EXHAUSTIVE_VERTICES)))
        while bound < achieved and _proven_too_few(patch, bound, kind in BY_SUBSTITUTION):
            bound += 1
    return bound


def _sample(graph: AdjacencyGraph) -> AdjacencyGraph:
    """Returns `graph` if it is small, or else the subgraph of its dense rows and one region.

    The region is grown breadth first from the vertex of highest degree that is not dense.
    """
    if graph.indices.size <= _SAMPLE_ENTRIES:
        return graph
    dense = graph.dense_rows()
    taken, degrees = dense.copy(), graph.degrees
    frontier = np.array([np.where(dense, -1, degrees).argmax()])
    entries = 0
    for _ in range(_EXHAUSTIVE_VERTICES):
        frontier = frontier[entries + np.cumsum(degrees[frontier]) <= _SAMPLE_ENTRIES]
        if not frontier.size:
            break
        taken[frontier] = True
        entries += int(degrees[frontier].sum())
        rows = [graph.indices[graph.indptr[v] : graph.indptr[v + 1]] for v in frontier.tolist()]
        reached = np.unique(np.concatenate(rows))
        frontier = reached[~taken[reached]]
    return graph.induced(np.flatnonzero(taken))


def _forest_bound(edges: np.ndarray) -> int:
    """Returns the fewest colors with which an acyclic coloring can hold the given edge counts.

    `edges[i]` counts the edges among the first i + 1 vertices. With k colors, each pair of colors
    induces a forest, so n vertices have at most (k - 1) n - k (k - 1) / 2 edges.
    """
    n = np.arange(1, edges.size + 1)
    low, high = 1, edges.size
    while low < high:
        k = (low + high) // 2
        if ((n > k) & (edges > (k - 1) * n - k * (k - 1) // 2)).any():
            low = k + 1
        else:
            high = k
    return low


def _proven_too_few(patch: AdjacencyGraph, num_colors: int, cycles_only: bool) -> bool:
    """Returns whether an exhaustive search proves that `patch` needs more than `num_colors`.

    The search is for an acyclic coloring if `cycles_only`, and for a star coloring otherwise.
    """
    if num_colors >= patch.n:
        return False
    bits = np.where(patch.indices != patch.rows, 1 << patch.indices.astype(np.int64), 0)
    neighbours = np.add.reduceat(bits, patch.indptr[:-1])
    colors, classes = np.full(patch.n, -1, np.int64), np.zeros(num_colors, np.int64)
    return _exhaust(neighbours, cycles_only, _EXHAUSTIVE_TRIALS, colors, classes)


@host_loop
def _exhaust(
    neighbours: np.ndarray, cycles_only: bool, trials: int, colors: np.ndarray, classes: np.ndarray
) -> bool:
    """Returns whether backtracking rules out every coloring within `trials` color assignments.

    Sets of vertices are bit masks: `neighbours[v]` holds the neighbours of v, and `classes[c]` the
    vertices of color c.
    """

    def around(vertices: int, count: int) -> int:
        """Returns the neighbours of those `vertices` that are among the first `count` vertices."""
        reached = 0
        for u in range(count):
            reached |= neighbours[u] & -(vertices >> u & 1)
        return reached

    v = 0
    while 0 <= v < colors.size and trials > 0:
        color = colors[v]
        if color >= 0:
            classes[color] ^= 1 << v
        # Unused colors are interchangeable, so only the first of them is tried.
        if color == classes.size - 1 or (color >= 0 and classes[color] == 0):
            colors[v] = -1
            v -= 1
            continue
        color += 1
        colors[v] = color
        same_color = classes[color]
        classes[color] |= 1 << v
        if neighbours[v] & same_color:
            continue
        trials -= 1

        valid = True
        for other_color in range(classes.size):
            unvisited = neighbours[v] & classes[other_color]
            several = unvisited & (unvisited - 1)
            while valid and unvisited and (several or not cycles_only):
                # Grow the two-colored component of one neighbour, leaving out v.
                piece, grown = 0, unvisited & -unvisited
                unvisited ^= grown
                while grown != piece:
                    piece = grown
                    grown |= around(piece, v) & (same_color | classes[other_color])
                leaves = piece & classes[other_color]
                if cycles_only:
                    valid = piece & unvisited == 0
                else:
                    valid = leaves & (leaves - 1) == 0 and not (several and piece & same_color)
        v += valid
    return v < 0
