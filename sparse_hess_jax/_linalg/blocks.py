"""Finds the diagonal blocks for the block Jacobi preconditioner.

A block is a small group of *twins*: variables with the same neighbours, such as the unknowns of one
mesh node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._pattern.graph import AdjacencyGraph
from .._pattern.twins import find_twins
from .symbolic.elimination import inverse_permutation

# Larger groups are split, because the code that inverts a block is unrolled, once for each size.
_LARGEST_BLOCK = 8


class Blocks(NamedTuple):
    """A partition of the variables into diagonal blocks, grouped by size."""

    # For each size k, where the blocks' entries are stored, with shape (k, k, blocks).
    entries: list[np.ndarray]
    # All variables: for each size k, a flattened array of shape (k, blocks).
    variables: np.ndarray
    # The position of each variable in `variables`.
    places: np.ndarray


def find_blocks(graph: AdjacencyGraph, places: Callable[[], np.ndarray]) -> Blocks | None:
    """Returns the blocks, or None if few variables have twins.

    `places()` gives the index in the stored values of each entry of `graph`.
    """
    twins = find_twins(graph)
    if twins is None:
        return None
    order = np.argsort(twins.group, kind="stable").astype(np.int32)
    starts = np.flatnonzero(twins.rank[order] % _LARGEST_BLOCK == 0)
    sizes, stored = np.diff(starts, append=graph.n), places()
    keys = graph.rows.astype(np.int64) * graph.n + graph.indices
    entries, variables = [], []
    for size in np.unique(sizes):
        blocks = order[starts[sizes == size] + np.arange(size)[:, None]]
        # Every entry of a block exists: each variable is its own neighbour, and so also its twins'.
        entries.append(stored[np.searchsorted(keys, blocks[:, None] * np.int64(graph.n) + blocks)])
        variables.append(blocks.ravel())
    permutation = np.concatenate(variables)
    return Blocks(entries, permutation, inverse_permutation(permutation))
