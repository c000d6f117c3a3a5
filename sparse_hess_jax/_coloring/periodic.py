"""Periodic star colorings of regular grids, which greedy passes miss.

The grid's strides are read from the pattern. A linear map of the coordinates folds the grid onto
a short cycle of residues. If it keeps the points of a stencil apart, any star coloring of that
small graph unfolds to one of the grid.
"""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from .._base.mixing import scrambled
from .._pattern.graph import AdjacencyGraph
from .budget import Budget
from .greedy import greedy
from .local_search import descend
from .orderings import natural
from .star import star

# Enough rows to tell a grid's offsets from chance, at a cost that does not grow with n.
_SAMPLED_ROWS = 2_000
# A 5 by 5 by 5 stencil fits. Four dimensions are space and the unknowns of a node.
_MAX_STENCIL = 130
_MAX_DIMENSIONS = 4
# An offset is common if this share of the rows has it, and a grid has few entries at any other.
_COMMON_OFFSET = 0.2
_LEAST_COMMON_ENTRIES = 0.9
# Edges that wrap or meet a boundary split an offset's count, so a point needs a smaller share.
_STENCIL_POINT = 0.1
# A true stride is crossed only by the edges at one face of the grid.
_MOST_WRAPPED = 0.05
# Rarer offsets than this share of the commonest come from edges that wrap.
_LEAST_STRIDE_SHARE = 0.02
# The best folds have short periods: up to this many times the stencil, a few of each length.
_LONGEST_PERIOD = 6
_FOLDS_PER_PERIOD = 6
_MULTIPLIERS_TRIED = 4_096
# Units of work for the Python around one fold, and for the search on each of its entries.
_FOLD_OVERHEAD = 30_000
_UNITS_PER_FOLDED_ENTRY = 150
# And for sorting one sampled edge.
_UNITS_PER_SORTED = 2


def periodic_colorings(
    graph: AdjacencyGraph, to_beat: int, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """At most one valid coloring, if the graph is a grid that folds to fewer than `to_beat`."""
    lattice = _find_lattice(graph, budget)
    if lattice is None:
        return
    strides, stencil = lattice
    best = None
    for multipliers, period in _folds(stencil, budget):
        if not budget.afford(_FOLD_OVERHEAD + period * len(stencil)):
            break
        offsets = stencil @ multipliers
        indices = np.sort((np.arange(period)[:, None] + offsets) % period).astype(np.int32)
        folded = AdjacencyGraph(
            np.arange(period + 1, dtype=np.int32) * len(stencil), indices.ravel()
        )
        start = greedy(folded, "star", natural(folded))
        tries = Budget(min(budget.left, _UNITS_PER_FOLDED_ENTRY * indices.size), budget.spend)
        *_, colors = start, *descend(folded, "star", start, tries, seed)
        if colors.max() + 1 < to_beat:
            to_beat, best = int(colors.max()) + 1, (multipliers, colors)
    if best is None:
        return
    multipliers, colors = best
    wishes = colors[_coordinates(np.arange(graph.n), strides) @ multipliers % colors.size]
    budget.spend(graph.indices.size)
    # Rows off the stencil, at a wrapped edge say, lose their wish and are colored greedily.
    unfolded = star(graph, natural(graph), to_beat // 64 + 2, wishes)
    if unfolded is not None:
        yield unfolded


def _find_lattice(graph: AdjacencyGraph, budget: Budget) -> tuple[list[int], np.ndarray] | None:
    """The strides of the grid, and its stencil as one row of coordinates for each point."""
    sampled = (scrambled(_SAMPLED_ROWS, 0) % np.uint64(graph.n)).astype(np.int64)
    lengths = np.diff(graph.indptr)[sampled]
    if lengths.mean() > _MAX_STENCIL or not budget.afford(_UNITS_PER_SORTED * int(lengths.sum())):
        return None
    rows = np.repeat(sampled, lengths)
    shifts = np.repeat(graph.indptr[sampled] - (np.cumsum(lengths) - lengths), lengths)
    cols = graph.indices[np.arange(rows.size) + shifts].astype(np.int64)
    _, nth, counts = np.unique(cols - rows, return_inverse=True, return_counts=True)
    common = counts[nth] >= _COMMON_OFFSET * _SAMPLED_ROWS
    if common.mean() < _LEAST_COMMON_ENTRIES:
        return None
    rows, cols = rows[common], cols[common]
    strides = _strides(rows, cols, graph.n, _MAX_DIMENSIONS - 1, budget)
    if strides is None:
        return None
    steps = _coordinates(cols, strides) - _coordinates(rows, strides)
    points, counts = np.unique(steps, axis=0, return_counts=True)
    points = points[counts >= _STENCIL_POINT * _SAMPLED_ROWS]
    stencil = np.unique(np.vstack([points, -points]), axis=0)
    return (strides, stencil) if 1 < len(stencil) <= _MAX_STENCIL else None


def _strides(
    rows: np.ndarray, cols: np.ndarray, n: int, splits: int, budget: Budget
) -> list[int] | None:
    """Split at the offset that fewest edges wrap around, then look at both halves.

    None if that takes more than `splits`, or more than the budget.
    """
    if not budget.afford(_UNITS_PER_SORTED * rows.size):
        return None
    # Within a half, many of the sampled edges coincide.
    edges, repeats = np.unique(rows * n + cols, return_counts=True)
    starts, ends = np.divmod(edges, n)
    offsets, nth = np.unique(ends - starts, return_inverse=True)
    counts = np.bincount(nth, repeats)
    # A stride is the offset of a neighbour, and leaves at least two layers.
    common = counts >= _LEAST_STRIDE_SHARE * counts.max()
    best, fewest = None, _MOST_WRAPPED * rows.size
    for stride in offsets[common & (offsets > 2) & (2 * offsets <= n)].tolist():
        if not budget.afford(edges.size):
            return None
        carry = ends // stride - starts // stride - (offsets // stride)[nth]
        carried = np.bincount(nth, carry * repeats)
        wrapped = np.minimum(carried, counts - carried).sum()
        if wrapped < fewest:
            best, fewest = stride, wrapped
    if best is None:
        return [1]
    outer = (
        _strides(rows // best, cols // best, -(-n // best), splits - 1, budget) if splits else None
    )
    if outer is None:
        return None
    inner = _strides(rows % best, cols % best, best, splits - len(outer), budget)
    return None if inner is None else inner + [best * stride for stride in outer]


def _coordinates(vertices: np.ndarray, strides: list[int]) -> np.ndarray:
    tops = [vertices % stride for stride in strides[1:]] + [vertices]
    return np.column_stack([top // stride for top, stride in zip(tops, strides, strict=True)])


def _folds(stencil: np.ndarray, budget: Budget) -> Iterator[tuple[np.ndarray, int]]:
    """Multipliers and periods that keep the stencil's points apart, shortest period first."""
    points, dimensions = stencil.shape
    for period in range(points, _LONGEST_PERIOD * points):
        rest = islice(product(range(1, period // 2 + 1), repeat=dimensions - 1), _MULTIPLIERS_TRIED)
        multipliers = np.array([(1, *others) for others in rest])
        if not budget.afford(len(multipliers) * points):
            return
        residues = np.sort(multipliers @ stencil.T % period)
        apart = multipliers[np.diff(residues).all(axis=1)]
        for chosen in apart[:: max(1, len(apart) // _FOLDS_PER_PERIOD)][:_FOLDS_PER_PERIOD]:
            yield chosen, period
