"""Small groups of variables with the same neighbours, such as the unknowns of one mesh node."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._pattern.graph import AdjacencyGraph
from .._pattern.twins import find_twins
from .cholesky.elimination import ranks_of

# Inverting a block is unrolled, and so is each size of block.
_LARGEST_BLOCK = 8


class Blocks(NamedTuple):
    # For each size k, where the blocks' entries are stored, with shape (k, k, blocks).
    entries: list[np.ndarray]
    # The variables, size by size as in (k, blocks), and each one's place in that list.
    members: np.ndarray
    places: np.ndarray


def find_blocks(graph: AdjacencyGraph, places: Callable[[], np.ndarray]) -> Blocks | None:
    """`places()` says where each entry of `graph` is stored."""
    twins = find_twins(graph)
    if twins is None:
        return None
    order = np.argsort(twins.group, kind="stable").astype(np.int32)
    starts = np.flatnonzero(twins.rank[order] % _LARGEST_BLOCK == 0)
    sizes, stored = np.diff(starts, append=graph.n), places()
    keys = graph.rows.astype(np.int64) * graph.n + graph.indices
    entries, members = [], []
    for size in np.unique(sizes):
        own = order[starts[sizes == size] + np.arange(size)[:, None]]
        # Twins are neighbours, since each is its own.
        entries.append(stored[np.searchsorted(keys, own[:, None] * np.int64(graph.n) + own)])
        members.append(own.ravel())
    return Blocks(entries, np.concatenate(members), ranks_of(np.concatenate(members)))
