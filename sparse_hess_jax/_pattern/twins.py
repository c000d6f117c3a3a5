"""Finds twins: variables with identical rows in a pattern, such as the unknowns of a mesh node.

A coloring can be searched for on the smaller graph in which each group of twins is one vertex.
"""

from typing import NamedTuple

import numpy as np

from .._base.mixing import scrambled
from .._loops.host_loop import host_loop
from .graph import AdjacencyGraph

# Twins are merged only if that leaves at most this share of the vertices. Otherwise a search on the
# merged graph would repeat the search on the original.
_MOST_GROUPS = 0.8


class Twins(NamedTuple):
    """A graph's groups of twins, and the `merged` graph that has one vertex for each group.

    For each original vertex, `group` is its vertex in `merged`, and `rank` is its position within
    that group.
    """

    merged: AdjacencyGraph
    group: np.ndarray
    rank: np.ndarray

    def expand(self, colors: np.ndarray) -> np.ndarray:
        """Returns colors for the original graph, given the `colors` of the merged graph.

        Each pair of a merged color and a rank becomes one color. The vertices of two such colors
        induce a subgraph of what their merged colors induce, so star colorings and acyclic
        colorings stay valid.
        """
        widths = np.zeros(int(colors.max()) + 1, np.int32)
        np.maximum.at(widths, colors[self.group], self.rank + 1)
        return ((np.cumsum(widths) - widths)[colors[self.group]] + self.rank).astype(np.int32)


def signatures(
    indptr: np.ndarray, members: np.ndarray, n: int, is_hashed: np.ndarray
) -> np.ndarray:
    """Returns, for each of `n` variables, a 64-bit hash of the sets that hold it.

    `indptr` and `members` list the sets in CSR form, and the mask `is_hashed` says which sets enter
    the hash. Twins get equal hashes.
    """
    hashes = np.zeros(n, np.uint64)
    _add_to_members(indptr, members, scrambled(is_hashed.size, 0) * is_hashed, hashes)
    return hashes


@host_loop
def _add_to_members(
    indptr: np.ndarray, members: np.ndarray, words: np.ndarray, sums: np.ndarray
) -> None:
    """Adds `words[k]` to the sum of each member of set k."""
    for k in range(words.size):
        for p in range(indptr[k], indptr[k + 1]):
            sums[members[p]] += words[k]


def find_twins(graph: AdjacencyGraph) -> Twins | None:
    """Returns the groups of twins, or None if merging them would not shrink the graph much."""
    signature = signatures(*graph, graph.n, np.ones(graph.n, bool))
    by_signature = np.argsort(signature, kind="stable")
    sorted_signature = signature[by_signature]
    opens_group = np.append(True, sorted_signature[1:] != sorted_signature[:-1])
    if opens_group.sum() > _MOST_GROUPS * graph.n:
        return None
    starts, sorted_group = np.flatnonzero(opens_group), np.cumsum(opens_group) - 1
    # Groups keep the order of their first members, which often carries the mesh's structure.
    leaders = np.sort(by_signature[starts])
    group, rank = np.empty((2, graph.n), np.int32)
    group[by_signature] = np.searchsorted(leaders, by_signature[starts])[sorted_group]
    rank[by_signature] = np.arange(graph.n) - starts[sorted_group]
    return Twins(graph.induced(leaders), group, rank)
