"""The `"auto"` ordering: several starts, then local search from the best."""

from collections.abc import Iterator

import numpy as np

from .._pattern.graph import AdjacencyGraph
from .._pattern.twins import find_twins
from . import orderings
from .budget import Budget
from .greedy import add_own_colors, greedy, with_dense_rows_apart
from .local_search import SEARCHABLE, descend
from .periodic import periodic_colorings

# The default budget grows with the pattern, from a few milliseconds to about two seconds.
_UNITS_PER_ENTRY = 1_000
_MIN_UNITS = 300_000
_MAX_UNITS = 120_000_000
# What the Python around one greedy pass costs.
_PASS_OVERHEAD = 5_000
# An acyclic pass slows about as much for this many more colors as the others do for a word.
_ACYCLIC_COLORS_PER_WORD = 32
# The shares of what is left that the early stages may use. Local search gains most, and is last.
_GREEDY_SHARE = 0.35
_SUBGRAPH_SHARE = 0.5
_FOLDING_SHARE = 0.2
# On fewer vertices a grid is mostly boundary, and local search does as well as folding.
_LEAST_GRID = 200

_STARTS = (
    orderings.natural,
    orderings.smallest_last,
    orderings.incidence_degree,
    orderings.largest_first,
    orderings.dynamic_largest_first,
)


def units_for(graph: AdjacencyGraph, effort: float) -> int:
    return int(effort * min(_MAX_UNITS, _MIN_UNITS + _UNITS_PER_ENTRY * graph.indices.size))


def first_pass(graph: AdjacencyGraph, kind: str) -> np.ndarray:
    if kind == "triangular":
        return with_dense_rows_apart(graph, kind, orderings.smallest_last(graph))
    return with_dense_rows_apart(graph, kind, orderings.natural(graph))


def improvements(
    graph: AdjacencyGraph, kind: str, start: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Valid colorings, each with fewer colors than the last. Stop asking when one will do."""
    best = start
    for stage in (_greedy_starts, _merged_twins, _folded_grid, _hubs_apart, _local_search):
        for colors in stage(graph, kind, best, budget, seed):
            if colors.max() < best.max():
                best = colors
                yield best


def _pass_units(graph: AdjacencyGraph, kind: str, colors: np.ndarray) -> int:
    """About what an ordering and a greedy pass cost, if it needs as many colors as these."""
    # A pass looks at a word of 64 colors at once. An acyclic one looks at each, but seldom.
    words = int(colors.max()) // (_ACYCLIC_COLORS_PER_WORD if kind == "acyclic" else 64) + 1
    return (3 + words) * graph.indices.size + 8 * graph.n + _PASS_OVERHEAD


def _twins_units(graph: AdjacencyGraph) -> int:
    """About what hashing the rows and sorting the hashes cost."""
    return graph.indices.size + 12 * graph.n


def _greedy_starts(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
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
    if kind in SEARCHABLE and budget.afford(_twins_units(graph)):
        twins = find_twins(graph)
        if twins is not None:
            yield from map(
                twins.expand, _from_scratch(twins.merged, kind, budget.share(_SUBGRAPH_SHARE), seed)
            )


def _folded_grid(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    # Unfolding is one more greedy pass and can save a quarter of the probes, so it is tried
    # even where the other passes are out of reach.
    if kind == "star" and graph.n >= _LEAST_GRID and budget.left >= 2 * graph.indices.size:
        yield from periodic_colorings(
            graph, int(best.max()) + 1, budget.share(_FOLDING_SHARE), seed
        )


def _hubs_apart(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    """Color what is left without the dense rows, which may be a grid or have twins."""
    dense = graph.dense_rows()
    if kind in SEARCHABLE and dense.any() and budget.afford(_pass_units(graph, kind, best)):
        rest = graph.induced(np.flatnonzero(~dense))
        for colors in _from_scratch(rest, kind, budget.share(_SUBGRAPH_SHARE), seed):
            yield add_own_colors(colors, dense)


def _local_search(
    graph: AdjacencyGraph, kind: str, best: np.ndarray, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    if kind in SEARCHABLE:
        yield from descend(graph, kind, best, budget, seed)


def _from_scratch(
    graph: AdjacencyGraph, kind: str, budget: Budget, seed: int
) -> Iterator[np.ndarray]:
    start = first_pass(graph, kind)
    budget.spend(_pass_units(graph, kind, start))
    yield start
    yield from improvements(graph, kind, start, budget, seed)
