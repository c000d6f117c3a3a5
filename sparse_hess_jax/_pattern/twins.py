"""Variables with identical neighbourhoods, such as the unknowns of one mesh node."""

from typing import NamedTuple

import numpy as np

from .._base.host_loop import host_loop
from .._base.mixing import scrambled
from .graph import AdjacencyGraph

# With more groups than this share of the vertices, a second search would repeat the first.
_MOST_GROUPS = 0.8


class Twins(NamedTuple):
    merged: AdjacencyGraph
    group: np.ndarray
    rank: np.ndarray

    def expand(self, colors: np.ndarray) -> np.ndarray:
        """One color for each merged color and rank in a group.

        Two such colors meet in a subgraph of what their merged colors span, so stars stay stars
        and forests stay forests.
        """
        widths = np.zeros(int(colors.max()) + 1, np.int32)
        np.maximum.at(widths, colors[self.group], self.rank + 1)
        return ((np.cumsum(widths) - widths)[colors[self.group]] + self.rank).astype(np.int32)


def signatures(indptr: np.ndarray, members: np.ndarray, n: int, counts: np.ndarray) -> np.ndarray:
    """For each variable, a 64-bit hash of the sets that hold it and count. Twins share theirs."""
    hashes = np.zeros(n, np.uint64)
    _add_to_members(indptr, members, scrambled(counts.size, 0) * counts, hashes)
    return hashes


@host_loop
def _add_to_members(
    indptr: np.ndarray, members: np.ndarray, words: np.ndarray, sums: np.ndarray
) -> None:
    for k in range(words.size):
        for p in range(indptr[k], indptr[k + 1]):
            sums[members[p]] += words[k]


def find_twins(graph: AdjacencyGraph) -> Twins | None:
    """The graph with each group of twins as one vertex, if that is much smaller."""
    signature = signatures(*graph, graph.n, np.ones(graph.n, bool))
    by_signature = np.argsort(signature, kind="stable")
    sorted_signature = signature[by_signature]
    opens_group = np.append(True, sorted_signature[1:] != sorted_signature[:-1])
    if opens_group.sum() > _MOST_GROUPS * graph.n:
        return None
    starts, nth = np.flatnonzero(opens_group), np.cumsum(opens_group) - 1
    # Groups keep the order of their first members, which often carries the mesh's structure.
    leaders = np.sort(by_signature[starts])
    group, rank = np.empty((2, graph.n), np.int32)
    group[by_signature] = np.searchsorted(leaders, by_signature[starts])[nth]
    rank[by_signature] = np.arange(graph.n) - starts[nth]
    return Twins(graph.induced(leaders), group, rank)
