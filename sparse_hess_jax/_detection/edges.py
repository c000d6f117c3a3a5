"""Turns lists of edges into compressed sparse rows (CSR), by a counting sort."""

from collections.abc import Sequence

import numpy as np

from .._loops.host_loop import host_loop
from .tape import Edges


def as_rows(edges: Sequence[Edges], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the edges of `count` nodes in CSR form, as row starts and the edges' ends.

    The arrays of edges are not concatenated first, since fresh memory is most of the cost.
    """
    # Shifted by one place, the starts serve as cursors, and end up as the rows' ends.
    starts = np.zeros(count + 2, np.int64)
    for nodes, _ in edges:
        _count_rows(nodes, starts[2:])
    np.cumsum(starts, out=starts)
    joined = np.empty(starts[-1], np.int32)
    for nodes, ends in edges:
        _fill_rows(nodes, ends, starts[1:], joined)
    return starts[:-1], joined


@host_loop
def _count_rows(rows: np.ndarray, counts: np.ndarray) -> None:
    for k in range(rows.size):
        counts[rows[k]] += 1


@host_loop
def _fill_rows(rows: np.ndarray, items: np.ndarray, cursor: np.ndarray, out: np.ndarray) -> None:
    for k in range(rows.size):
        out[cursor[rows[k]]] = items[k]
        cursor[rows[k]] += 1
