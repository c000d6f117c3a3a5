"""Colorings of a Jacobian: of its columns, of its rows, or of both.

Columns of one color share a forward probe (a Jacobian-vector product), and rows of one color share
a reverse probe (a vector-Jacobian product). A line is a row or a column, and a split assigns each
entry to the forward or the reverse side.

A dense row forces all columns to differ in color, and a dense column does the same to the rows.
With both sides, the long lines are read from one side and all other entries from the other (after
Coleman and Verma 1998).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.limits import check_probed
from .._pattern.graph import AdjacencyGraph, from_scipy
from .._pattern.structure import Entries
from . import orderings
from .shared_rows import orthogonal_columns

# The cost of a reverse probe, in forward probes. A reverse probe reads what the forward pass has
# stored, and its scatters are slow.
_REVERSE_COST = 2
# The most splits that are colored. A split's lower bound may be far from what a greedy pass finds,
# so the bound alone cannot choose the best.
_SPLITS_TRIED = 3
# The most pairs of entries in a common row for which the column intersection graph is built. The
# better orderings need that graph, and the number of pairs bounds its size.
_MOST_COLUMN_PAIRS = 20_000_000


class Side(NamedTuple):
    """The colors of the columns or of the rows, and the number of probes that they take.

    A line that no probe needs has the color `probes`, one past the last.
    """

    colors: np.ndarray
    probes: int


class TwoSidedColoring(NamedTuple):
    """The colorings of a Jacobian's columns and rows, and the side that gives each entry."""

    columns: Side
    rows: Side
    # For each entry, whether a forward probe gives it.
    is_forward: np.ndarray

    @property
    def cost(self) -> int:
        return _cost(self.columns.probes, self.rows.probes)

    def sources(self, entries: Entries) -> np.ndarray:
        """Returns each entry's position in the probes' concatenated results, forward ones first."""
        (m, n), rows, cols = entries.shape, entries.rows, entries.cols
        reverse = self.columns.probes * m + self.rows.colors[rows] * np.int64(n) + cols
        forward = self.columns.colors[cols] * np.int64(m) + rows
        return np.where(self.is_forward, forward, reverse).astype(np.int32)


class _Split(NamedTuple):
    """An assignment of each entry to the forward or the reverse side."""

    # A lower bound on the cost: each side needs as many colors as the most entries that it has in
    # one row (forward) or one column (reverse).
    bound: int
    is_forward: np.ndarray


def color_sides(entries: Entries, forward: bool, reverse: bool) -> TwoSidedColoring:
    """Returns the cheapest coloring found. `forward` and `reverse` say which probes may be used."""
    best = None
    for split in _splits(entries, forward, reverse):
        if best is None or split.bound < best.cost:
            candidate = _colored(entries, split.is_forward)
            best = candidate if best is None or candidate.cost < best.cost else best
    assert best is not None
    m, n = entries.shape
    check_probed(best.columns.probes * m + best.rows.probes * n)
    return best


def _cost(forward: int, reverse: int) -> int:
    """Returns the cost of the given numbers of probes, counted in forward probes."""
    # Using both sides costs one more pass over the function.
    return forward + _REVERSE_COST * reverse + bool(forward and reverse)


def _splits(entries: Entries, forward: bool, reverse: bool) -> list[_Split]:
    """Returns the few splits with the lowest bounds, best first.

    The candidates put all entries on one side, or set apart the rows or the columns that are longer
    than a limit.
    """

    def priced(is_forward: np.ndarray) -> _Split:
        lines_by_side = (entries.rows[is_forward], entries.cols[~is_forward])
        longest = (np.bincount(side_lines).max(initial=0) for side_lines in lines_by_side)
        return _Split(_cost(*longest), is_forward)

    def best(splits: list[_Split]) -> list[_Split]:
        return sorted(splits, key=lambda split: split.bound)[:_SPLITS_TRIED]

    sides = [side for side, allowed in ((True, forward), (False, reverse)) if allowed]
    splits = best([priced(np.full(entries.nnz, side)) for side in sides])
    for lines, long_go_forward in ((entries.rows, False), (entries.cols, True)):
        lengths = np.bincount(lines)
        # The limits are the powers of two that each divide the lines into short and long in a new
        # way.
        limits = 2 ** np.unique(np.ceil(np.log2(lengths[lengths > 0])))[:-1]
        for limit in limits if forward and reverse else ():
            if limit / 2 < splits[0].bound:
                splits = best([*splits, priced((lengths > limit)[lines] == long_go_forward)])
    return splits


def _colored(entries: Entries, is_forward: np.ndarray) -> TwoSidedColoring:
    """Colors the columns for the forward entries, and the rows for the reverse entries.

    Each side can ignore the other side's entries, because a split moves whole rows or whole
    columns. So an entry of the other side is either in no probe, or adds only to a result that is
    not read.
    """

    def part(chosen: np.ndarray) -> sp.csr_array:
        matrix = entries.to_scipy(chosen)
        matrix.eliminate_zeros()
        return matrix

    return TwoSidedColoring(_columns(part(is_forward)), _columns(part(~is_forward).T), is_forward)


def _columns(matrix: sp.sparray) -> Side:
    """Returns the best greedy coloring found in which columns of one color share no row."""
    columns = from_scipy(matrix.T.tocsr())
    lengths = np.bincount(columns.indices).astype(np.int64)
    bound, is_used = int(lengths.max(initial=0)), np.diff(columns.indptr) > 0
    check_probed(matrix.shape[0] * bound)
    best = np.where(is_used, np.int32(columns.n), np.int32(-1))
    for order in _orders(matrix, columns, int(lengths @ lengths)):
        if best.max(initial=-1) < bound:
            break
        words, order = -(-bound // 64), order[is_used[order]]
        while (colors := orthogonal_columns(columns, matrix.shape[0], order, words)) is None:
            words *= 2
        best = colors if colors.max() < best.max() else best
    count = int(best.max(initial=-1)) + 1
    return Side(np.where(is_used, best, np.int32(count)), count)


def _orders(matrix: sp.sparray, columns: AdjacencyGraph, column_pairs: int) -> Iterator[np.ndarray]:
    """Yields orders in which to color the columns, the cheapest to compute first.

    `column_pairs` is the sum of the squared row lengths, which bounds the size of the column
    intersection graph.
    """
    yield orderings.natural(columns)
    yield orderings.largest_first(columns)
    if 0 < column_pairs <= _MOST_COLUMN_PAIRS:
        intersections = matrix.T @ matrix + sp.eye_array(columns.n, dtype=bool)
        graph = from_scipy(sp.csr_array(intersections))
        yield orderings.smallest_last(graph)
        yield orderings.incidence_degree(graph)
