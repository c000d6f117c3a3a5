"""The public `color`. Variables of one color share a "probe": one product with the Hessian."""

import math
import numbers
import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from .._base.checks import check_choice, list_some, whole_number
from .._base.errors import warn
from .._pattern import as_pattern
from .._pattern.graph import AdjacencyGraph, graph_of
from . import orderings, portfolio
from .bounds import lower_bound
from .budget import Budget
from .coloring import Coloring
from .greedy import KINDS, greedy

# Below this size even one probe for each variable is cheap.
_WARN_FROM = 50


def color(
    pattern: Any,
    kind: str = "star",
    *,
    ordering: Any = "auto",
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = False,
) -> Coloring:
    """Group the variables of `pattern` into as few probes as can be found.

    Args:
        pattern: Anything that `Pattern` takes.
        kind: `"star"`, `"restricted_star"` or `"distance_two"`, whose entries are read directly;
            `"acyclic"` or `"triangular"`, which need fewer probes but substitution.
        ordering: `"auto"` searches. `"natural"`, `"largest_first"`, `"smallest_last"`,
            `"incidence_degree"`, `"random"` or a permutation give one greedy pass in that order.
        effort: Scales the work of the search; 0 is one greedy pass. Work is counted, not timed,
            so equal inputs give equal colorings on every machine. Above 1, Ctrl-C ends the search
            and returns the best coloring so far.
        seed: Seeds the search and the `"random"` ordering.
        progress: Show a progress bar for the search.

    Returns:
        A `Coloring`, which `sparse_hessian` takes in place of the pattern.

    Raises:
        ValueError: An option is unknown, or the pattern needs more colors than the limits allow.

    Examples:
        >>> shj.color(shj.Pattern.banded(1_000, 2))
        Coloring(star, 1,000 variables, 5 colors, optimal)
    """
    coloring = quietly_color(
        pattern, kind, ordering=ordering, effort=effort, seed=seed, progress=progress
    )
    if coloring.pattern.n >= _WARN_FROM and coloring.num_colors > coloring.pattern.n / 2:
        warn(_why_so_many(coloring))
    return coloring


def quietly_color(
    pattern: Any,
    kind: str,
    *,
    ordering: Any,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = False,
) -> Coloring:
    """Does what `color` does, but leaves the warning of a dense pattern to its caller."""
    check_choice("coloring", kind, KINDS)
    if not isinstance(effort, numbers.Real) or not 0 <= effort < math.inf:
        raise ValueError(f"effort must be a finite number, 0 or more, but it is {effort!r}.")
    seed = whole_number("seed", seed)
    pattern = pattern.pattern if isinstance(pattern, Coloring) else as_pattern(pattern)
    graph = graph_of(pattern)

    bound = None
    if isinstance(ordering, str) and ordering == "auto":
        colors = portfolio.first_pass(graph, kind)
        if effort > 0:
            bound = lower_bound(graph, kind, int(colors.max()) + 1)
            colors = _search(graph, kind, colors, bound, effort, seed, progress)
    else:
        colors = greedy(graph, kind, orderings.resolve(graph, ordering, seed))

    coloring = Coloring(pattern, colors, kind)
    coloring._lower_bound = bound
    return coloring


def _search(
    graph: AdjacencyGraph,
    kind: str,
    best: np.ndarray,
    bound: int,
    effort: float,
    seed: int,
    progress: bool,
) -> np.ndarray:
    """Returns the best coloring that the search finds, from `best` down to `bound` colors."""
    if best.max() < bound:
        return best
    units = portfolio.units_for(graph, effort)
    bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=units, desc=f"{best.max() + 1} colors", bar_format=bar_format, disable=not progress
    ) as bar:
        budget = Budget(units, lambda spent: bar.update(min(spent, units - bar.n)))
        try:
            for colors in portfolio.improvements(graph, kind, best, budget, seed):
                best = colors
                bar.set_description(f"{best.max() + 1} colors")
                if best.max() < bound:
                    break
        except KeyboardInterrupt:
            # A short search is part of a longer program, which is what the user means to stop.
            if effort <= 1:
                raise
            warnings.warn(
                f"The search was interrupted. Keeping its best coloring: {best.max() + 1} colors.",
                stacklevel=4,
            )
    return best


def _why_so_many(coloring: Coloring) -> str:
    """Returns the warning for a coloring with about as many colors as variables."""
    graph, count = graph_of(coloring.pattern), coloring.num_colors
    long_rows = np.flatnonzero(graph.degrees >= count // 2)
    if long_rows.size >= count // 2:
        cause = (
            f"variables {list_some(long_rows)} form a dense block, and each needs its own color. "
            "Check the pattern, or use jax.hessian"
        )
    elif long_rows.size and coloring.kind in ("distance_two", "restricted_star"):
        cause = (
            f"under {coloring.kind}, the dense rows ({list_some(long_rows)}) keep all their "
            "columns apart. Use coloring='star', which handles dense rows"
        )
    elif long_rows.size:
        cause = (
            f"dense rows ({list_some(long_rows)}) keep their columns apart in this order. "
            "Use ordering='auto'"
        )
    else:
        cause = "most variables are two entries from each other. Try coloring='acyclic'"
    return f"{count:,} colors for {graph.n:,} variables saves little over a dense Hessian: {cause}."
