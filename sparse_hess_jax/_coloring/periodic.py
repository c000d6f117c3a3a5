"""Finds periodic star colorings of regular grids, which greedy passes miss.

The grid is read from the pattern. An entry's offset is its column minus its row, a stride is the
offset of one step along an axis, and the stencil is the set of steps from a vertex to itself and
its neighbours. An edge wraps if its offset carries it past the end of an axis.

A fold maps each vertex to the residue `coordinates @ multipliers % period`, which turns the grid
into a small graph on the residues. If the fold gives the points of the stencil different residues,
any star coloring of that small graph unfolds to a star coloring of the grid.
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

# This many rows tell a grid's offsets from chance, at a cost that does not grow with n.
_SAMPLED_ROWS = 2_000
# The most points in a stencil. A 5 by 5 by 5 stencil fits.
_MAX_STENCIL = 130
# The most axes of a grid: three for space, and one for the unknowns of a node.
_MAX_DIMENSIONS = 4
# An offset is common if at least this share of the sampled rows has it.
_COMMON_OFFSET = 0.2
# A graph counts as a grid only if at least this share of its entries lies at common offsets.
_LEAST_COMMON_ENTRIES = 0.9
# A step is in the stencil if this share of the sampled rows has it. The share is smaller than for
# an offset, because edges that wrap or meet a boundary split an offset's count among steps.
_STENCIL_POINT = 0.1
# A stride is rejected if this share of the edges wraps around it. For a true stride, only the edges
# at one face of the grid wrap.
_MOST_WRAPPED = 0.05
# An offset is tried as a stride only if its count is at least this share of the commonest offset's.
# Rarer offsets come from edges that wrap.
_LEAST_STRIDE_SHARE = 0.02
# The best folds have short periods, so periods stay below this many times the stencil's size.
_LONGEST_PERIOD = 6
# For each period, the most folds that are colored, and the most multiplier vectors tested.
_FOLDS_PER_PERIOD = 6
_MULTIPLIERS_TRIED = 4_096
# Units of work: the cost of the Python code around one fold, the local search's allowance for each
# entry of a folded graph, and the cost of sorting one sampled edge.
_FOLD_OVERHEAD = 30_000
_UNITS_PER_FOLDED_ENTRY = 150
_UNITS_PER_SORTED = 2


def periodic_colorings(
    graph: AdjacencyGraph, to_beat: int, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields one star coloring if the graph is a grid that folds to fewer than `to_beat` colors.

    Otherwise it yields nothing. The coloring is valid, but irregular rows may add colors to it.
    """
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
        fold_budget = Budget(min(budget.left, _UNITS_PER_FOLDED_ENTRY * indices.size), budget.spend)
        *_, colors = start, *descend(folded, "star", start, fold_budget, seed)
        if colors.max() + 1 < to_beat:
            to_beat, best = int(colors.max()) + 1, (multipliers, colors)
    if best is None:
        return
    multipliers, colors = best
    preferred_colors = colors[_coordinates(np.arange(graph.n), strides) @ multipliers % colors.size]
    budget.spend(graph.indices.size)
    # Where a row departs from the stencil, as at a wrapped edge, the periodic color may be invalid.
    # Such vertices are colored greedily.
    words = to_beat // 64 + 2  # Words of 64 colors, with one to spare for those vertices.
    unfolded = star(graph, natural(graph), words, preferred_colors)
    if unfolded is not None:
        yield unfolded


def _find_lattice(graph: AdjacencyGraph, budget: Budget) -> tuple[list[int], np.ndarray] | None:
    """Returns the grid's strides and stencil, or None if no grid is found within the budget.

    The stencil has one row of coordinates for each point.
    """
    sampled = (scrambled(_SAMPLED_ROWS, 0) % np.uint64(graph.n)).astype(np.int64)
    lengths = np.diff(graph.indptr)[sampled]
    if lengths.mean() > _MAX_STENCIL or not budget.afford(_UNITS_PER_SORTED * int(lengths.sum())):
        return None
    rows = np.repeat(sampled, lengths)
    shifts = np.repeat(graph.indptr[sampled] - (np.cumsum(lengths) - lengths), lengths)
    cols = graph.indices[np.arange(rows.size) + shifts].astype(np.int64)
    _, offset_index, counts = np.unique(cols - rows, return_inverse=True, return_counts=True)
    common = counts[offset_index] >= _COMMON_OFFSET * _SAMPLED_ROWS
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
    """Returns the ascending strides of the grid of `n` vertices with the edges `(rows, cols)`.

    The vertex numbers are split at the stride that the fewest edges wrap around, and the quotients
    and the remainders are then split in the same way. Returns None if that takes more than `splits`
    splits, or more than the budget.
    """
    if not budget.afford(_UNITS_PER_SORTED * rows.size):
        return None
    # After a split, many of the sampled edges coincide.
    edges, repeats = np.unique(rows * n + cols, return_counts=True)
    starts, ends = np.divmod(edges, n)
    offsets, offset_index = np.unique(ends - starts, return_inverse=True)
    counts = np.bincount(offset_index, repeats)
    # A stride is the offset of a neighbour, and leaves at least two layers.
    common = counts >= _LEAST_STRIDE_SHARE * counts.max()
    best, fewest = None, _MOST_WRAPPED * rows.size
    for stride in offsets[common & (offsets > 2) & (2 * offsets <= n)].tolist():
        if not budget.afford(edges.size):
            return None
        carry = ends // stride - starts // stride - (offsets // stride)[offset_index]
        carried = np.bincount(offset_index, carry * repeats)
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
    """Returns one row of grid coordinates for each of the `vertices`."""
    remainders = [vertices % stride for stride in strides[1:]] + [vertices]
    return np.column_stack(
        [remainder // stride for remainder, stride in zip(remainders, strides, strict=True)]
    )


def _folds(stencil: np.ndarray, budget: Budget) -> Iterator[tuple[np.ndarray, int]]:
    """Yields the multipliers and period of folds that keep the stencil's points apart.

    The shortest periods come first.
    """
    points, dimensions = stencil.shape
    for period in range(points, _LONGEST_PERIOD * points):
        later_multipliers = islice(
            product(range(1, period // 2 + 1), repeat=dimensions - 1), _MULTIPLIERS_TRIED
        )
        multipliers = np.array([(1, *others) for others in later_multipliers])
        if not budget.afford(len(multipliers) * points):
            return
        residues = np.sort(multipliers @ stencil.T % period)
        apart = multipliers[np.diff(residues).all(axis=1)]
        for chosen in apart[:: max(1, len(apart) // _FOLDS_PER_PERIOD)][:_FOLDS_PER_PERIOD]:
            yield chosen, period
