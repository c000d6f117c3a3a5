"""Greedy acyclic coloring.

An acyclic coloring gives neighbours different colors and leaves no cycle in two colors. So the
edges of each pair of colors form a forest, whose matrix entries substitution can recover
(Gebremedhin, Tarafdar, Manne and Pothen 2007).

The two-colored trees are tracked as disjoint sets (union-find). A node of these sets stands for a
vertex and one color among its neighbours, not for an edge. So the cost of a dense row grows with
its number of colors, and not with its length.
"""

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import AdjacencyGraph

# The columns of `nodes`: the neighbouring color, the parent in the disjoint sets, and, for a root,
# the last edge through which its tree was reached.
_COLOR, _PARENT, _VISIT = range(3)
# The columns of `by_color`: the last vertex that may not take the color, the last vertex that had
# two neighbours of the color, and the current vertex's node for the color.
_FORBIDDEN, _TWICE, _NODE = range(3)


def acyclic(graph: AdjacencyGraph, order: np.ndarray, words: int) -> np.ndarray | None:
    """Colors the vertices in `order`. Returns the colors, or None if `64 * words` are too few."""
    colors = np.full(graph.n, -1, np.int32)
    nodes = np.empty((graph.indices.size, 3), np.int32)
    by_color = np.full((64 * words + 1, 3), -1, np.int32)
    fitted = _visit(*graph, order, colors, graph.indptr.copy(), nodes, by_color)
    return colors if fitted else None


@host_loop
def _visit(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    colors: np.ndarray,
    end: np.ndarray,
    nodes: np.ndarray,
    by_color: np.ndarray,
) -> bool:
    """Fills `colors` greedily, and returns False if it runs out of colors.

    The nodes of vertex v are the rows `indptr[v]` to `end[v] - 1` of `nodes`.
    """

    def root(node: int) -> int:
        while nodes[node, _PARENT] != node:
            nodes[node, _PARENT] = nodes[nodes[node, _PARENT], _PARENT]
            node = nodes[node, _PARENT]
        return node

    def add_node(v: int, color: int, parent: int) -> None:
        nodes[end[v], _COLOR], nodes[end[v], _PARENT], nodes[end[v], _VISIT] = color, parent, -1
        end[v] += 1

    colors_used = 0
    for v in order:
        start, stop = indptr[v], indptr[v + 1]
        for p in range(start, stop):
            neighbour_color = colors[indices[p]]
            if neighbour_color < 0:
                continue
            if by_color[neighbour_color, _FORBIDDEN] == v:
                by_color[neighbour_color, _TWICE] = v
            else:
                by_color[neighbour_color, _FORBIDDEN], by_color[neighbour_color, _NODE] = v, end[v]
                add_node(v, neighbour_color, end[v])

        # A color closes a cycle if two neighbours of one color already share its tree.
        for p in range(start, stop):
            w = indices[p]
            if colors[w] < 0 or by_color[colors[w], _TWICE] != v:
                continue
            for node in range(indptr[w], end[w]):
                if by_color[nodes[node, _COLOR], _FORBIDDEN] != v:
                    tree = root(node)
                    if start <= nodes[tree, _VISIT] < stop:
                        by_color[nodes[node, _COLOR], _FORBIDDEN] = v
                    nodes[tree, _VISIT] = p

        color = 0
        while by_color[color, _FORBIDDEN] == v:
            color += 1
        if color == by_color.shape[0] - 1:
            return False

        for p in range(start, stop):
            w = indices[p]
            if colors[w] < 0:
                continue
            tree_of_v = root(by_color[colors[w], _NODE])
            node = indptr[w] if color < colors_used else end[w]
            while node < end[w] and nodes[node, _COLOR] != color:
                node += 1
            if node == end[w]:
                add_node(w, color, tree_of_v)
            else:
                nodes[tree_of_v, _PARENT] = root(node)
        colors[v] = color
        colors_used = max(colors_used, color + 1)
    return True
