"""Colorings of a Jacobian: of its columns, of its rows, or of both.

Columns of one color share a forward probe, and rows of one color a reverse probe. A dense row
keeps all columns apart, and a dense column all rows. With both, the long lines are read from one
side and all other entries from the other (after Coleman and Verma 1998).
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

# In forward probes. A reverse one reads what the way forward has stored, and its scatters are slow.
_REVERSE_COST = 2
# A split's bound may be far from what a greedy pass finds, so the best few are colored.
_SPLITS_TRIED = 3
# The better orders need the graph of the columns that meet, whose size this bounds.
_MOST_MEETINGS = 20_000_000


class Side(NamedTuple):
    """A line that no probe needs has the color after the last."""

    colors: np.ndarray
    probes: int


class TwoSidedColoring(NamedTuple):
    columns: Side
    rows: Side
    # For each entry, whether a forward probe gives it.
    is_forward: np.ndarray

    @property
    def cost(self) -> int:
        return _cost(self.columns.probes, self.rows.probes)

    def sources(self, entries: Entries) -> np.ndarray:
        """Where each entry lies, with the forward probes' results before the reverse ones'."""
        (m, n), rows, cols = entries.shape, entries.rows, entries.cols
        reverse = self.columns.probes * m + self.rows.colors[rows] * np.int64(n) + cols
        forward = self.columns.colors[cols] * np.int64(m) + rows
        return np.where(self.is_forward, forward, reverse).astype(np.int32)


class _Split(NamedTuple):
    # The cost if each side needed no more colors than its longest line has entries.
    bound: int
    is_forward: np.ndarray


def color_sides(entries: Entries, forward: bool, reverse: bool) -> TwoSidedColoring:
    """`forward` and `reverse` say which probes may be used."""
    best = None
    for split in _splits(entries, forward, reverse):
        if best is None or split.bound < best.cost:
            found = _colored(entries, split.is_forward)
            best = found if best is None or found.cost < best.cost else best
    assert best is not None
    m, n = entries.shape
    check_probed(best.columns.probes * m + best.rows.probes * n)
    return best


def _cost(forward: int, reverse: int) -> int:
    # A second side passes over the function once more.
    return forward + _REVERSE_COST * reverse + bool(forward and reverse)


def _splits(entries: Entries, forward: bool, reverse: bool) -> list[_Split]:
    """The most promising, best first."""

    def priced(is_forward: np.ndarray) -> _Split:
        longest = (entries.rows[is_forward], entries.cols[~is_forward])
        return _Split(_cost(*(np.bincount(own).max(initial=0) for own in longest)), is_forward)

    def best(splits: list[_Split]) -> list[_Split]:
        return sorted(splits, key=lambda split: split.bound)[:_SPLITS_TRIED]

    sides = [side for side, allowed in ((True, forward), (False, reverse)) if allowed]
    splits = best([priced(np.full(entries.nnz, side)) for side in sides])
    for lines, long_go_forward in ((entries.rows, False), (entries.cols, True)):
        lengths = np.bincount(lines)
        # Each power of two that parts the lengths in a new way.
        limits = 2 ** np.unique(np.ceil(np.log2(lengths[lengths > 0])))[:-1]
        for limit in limits if forward and reverse else ():
            if limit / 2 < splits[0].bound:
                splits = best([*splits, priced((lengths > limit)[lines] == long_go_forward)])
    return splits


def _colored(entries: Entries, is_forward: np.ndarray) -> TwoSidedColoring:
    """A line that is probed has all its entries on that side, or the lines across it have."""

    def part(chosen: np.ndarray) -> sp.csr_array:
        matrix = entries.to_scipy(chosen)
        matrix.eliminate_zeros()
        return matrix

    return TwoSidedColoring(_columns(part(is_forward)), _columns(part(~is_forward).T), is_forward)


def _columns(matrix: sp.sparray) -> Side:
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


def _orders(matrix: sp.sparray, columns: AdjacencyGraph, meetings: int) -> Iterator[np.ndarray]:
    yield orderings.natural(columns)
    yield orderings.largest_first(columns)
    if 0 < meetings <= _MOST_MEETINGS:
        meeting = matrix.T @ matrix + sp.eye_array(columns.n, dtype=bool)
        graph = from_scipy(sp.csr_array(meeting))
        yield orderings.smallest_last(graph)
        yield orderings.incidence_degree(graph)
