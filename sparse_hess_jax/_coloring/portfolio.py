"""The search behind `ordering="auto"`: several starting colorings, then local search on the best.

All stages draw on one budget of work, whose unit is about one step of an inner loop. "Twins" are
vertices with equal rows. "Folding" maps a regular grid onto a small graph, whose coloring is then
repeated periodically.
"""

from collections.abc import Iterator

import numpy as np

from .._pattern.graph import AdjacencyGraph
from .._pattern.twins import find_twins
from . import orderings
from .budget import Budget
from .greedy import add_own_colors, greedy, with_dense_rows_apart
from .local_search import SEARCHABLE, descend
from .periodic import periodic_colorings

# The default budget grows with the pattern's entries, from a few milliseconds to about two seconds.
_UNITS_PER_ENTRY = 1_000
_MIN_UNITS = 300_000
_MAX_UNITS = 120_000_000
# The cost of the Python code around one greedy pass, in units of work.
_PASS_OVERHEAD = 5_000
# The units charged for an ordering and a greedy pass, for each entry and for each vertex. Each word
# of 64 colors adds one more unit for each entry.
_PASS_UNITS_PER_ENTRY = 3
_PASS_UNITS_PER_VERTEX = 8
# The units charged for each vertex when twins are sought, beside one unit for each entry.
_TWINS_UNITS_PER_VERTEX = 12
# This many more colors slow an acyclic pass about as much as 64 more slow a pass of another kind.
_ACYCLIC_COLORS_PER_WORD = 32
# The shares of the remaining budget that the early stages may use. Local search gains the most, and
# comes last, so it gets all that they leave.
_GREEDY_SHARE = 0.35
_SUBGRAPH_SHARE = 0.5
_FOLDING_SHARE = 0.2
# The fewest vertices for which a periodic coloring is tried. A smaller grid is mostly boundary, and
# local search does as well on it.
_LEAST_GRID = 200
# A periodic coloring is tried only if this many units are left for each entry.
_LEAST_FOLDING_UNITS_PER_ENTRY = 2

_STARTS = (
    orderings.natural,
    orderings.smallest_last,
    orderings.incidence_degree,
    orderings.largest_first,
    orderings.dynamic_largest_first,
)


def units_for(graph: AdjacencyGraph, effort: float) -> int:
    """Returns the budget for a search on `graph`, scaled by `effort`."""
    return int(effort * min(_MAX_UNITS, _MIN_UNITS + _UNITS_PER_ENTRY * graph.indices.size))


def first_pass(graph: AdjacencyGraph, kind: str) -> np.ndarray:
    """Returns the coloring of one greedy pass, from which the search starts."""
    if kind == "triangular":
        return with_dense_rows_apart(graph, kind, orderings.smallest_last(graph))
    return with_dense_rows_apart(graph, kind, orderings.natural(graph))


def improvements(
    graph: AdjacencyGraph, kind: str, start: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields valid colorings, each with fewer colors than `start` and than the one before.

    The work is done lazily, so the caller can stop as soon as a coloring is good enough.
    """
    best = start
    for stage in (_greedy_starts, _merged_twins, _folded_grid, _dense_rows_apart, _local_search):
        for colors in stage(graph, kind, best, budget, seed):
            if colors.max() < best.max():
                best = colors
                yield best


def _pass_units(graph: AdjacencyGraph, kind: str, colors: np.ndarray) -> int:
    """Estimates the cost of an ordering and a greedy pass that needs as many colors as `colors`."""
    # Most passes test a word of 64 colors at once. An acyclic pass tests colors singly, but seldom.
    words = int(colors.max()) // (_ACYCLIC_COLORS_PER_WORD if kind == "acyclic" else 64) + 1
    entry_units = (_PASS_UNITS_PER_ENTRY + words) * graph.indices.size
    return entry_units + _PASS_UNITS_PER_VERTEX * graph.n + _PASS_OVERHEAD


def _twins_units(graph: AdjacencyGraph) -> int:
    """Estimates the cost of finding twins, which hashes the rows and sorts the hashes."""
    return graph.indices.size + _TWINS_UNITS_PER_VERTEX * graph.n


def _greedy_starts(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields greedy colorings in each of the standard orders that the budget allows."""
    budget = budget.share(_GREEDY_SHARE if kind in SEARCHABLE else 1)
    has_dense_rows = graph.dense_rows().any()
    for ordering in _STARTS:
        if budget.afford(_pass_units(graph, kind, best)):
            order = ordering(graph)
            yield with_dense_rows_apart(graph, kind, order)
            if has_dense_rows and budget.afford(_pass_units(graph, kind, best)):
                yield greedy(graph, kind, order)


def _merged_twins(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields colorings found on the graph in which twins are merged."""
    if kind in SEARCHABLE and budget.afford(_twins_units(graph)):
        twins = find_twins(graph)
        if twins is not None:
            yield from map(
                twins.expand, _from_scratch(twins.merged, kind, budget.share(_SUBGRAPH_SHARE), seed)
            )


def _folded_grid(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields a periodic star coloring, if the graph is a regular grid that has a good one."""
    # Extending a periodic coloring to the grid takes one greedy pass and can save a quarter of the
    # colors, so it is tried even if the budget is too small for the other passes.
    least_units = _LEAST_FOLDING_UNITS_PER_ENTRY * graph.indices.size
    if kind == "star" and graph.n >= _LEAST_GRID and budget.left >= least_units:
        yield from periodic_colorings(
            graph, int(best.max()) + 1, budget.share(_FOLDING_SHARE), seed
        )


def _dense_rows_apart(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields colorings in which each dense row has its own color.

    The graph without the dense rows is searched afresh, since it may be a grid or have twins.
    """
    dense = graph.dense_rows()
    if kind in SEARCHABLE and dense.any() and budget.afford(_pass_units(graph, kind, best)):
        subgraph = graph.induced(np.flatnonzero(~dense))
        for colors in _from_scratch(subgraph, kind, budget.share(_SUBGRAPH_SHARE), seed):
            yield add_own_colors(colors, dense)


def _local_search(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    if kind in SEARCHABLE:
        yield from descend(graph, kind, best, budget, seed)


def _from_scratch(
    graph: AdjacencyGraph, kind: str, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Yields a first greedy coloring of `graph`, and then the improvements of a whole search."""
    start = first_pass(graph, kind)
    budget.spend(_pass_units(graph, kind, start))
    yield start
    yield from improvements(graph, kind, start, budget, seed)
