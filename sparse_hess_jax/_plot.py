"""The public `spy`."""

from typing import Any

import numpy as np

from ._coloring import Coloring
from ._pattern import as_pattern
from ._pattern.graph import graph_of
from ._pattern.picture import raster

# No more cells than a figure has pixels, so that no entry falls between two of them.
_CELLS = 256


def spy(pattern_or_coloring: Any, ax: Any = None) -> Any:
    """Draw a pattern, or a coloring beside its compressed matrix.

    In the compressed matrix, black marks a sum of several entries. Past 256 variables a cell
    stands for a block, and shows one of the entries in it.

    Args:
        pattern_or_coloring: A `Coloring`, a `SparseHessian`, or anything that `Pattern` takes.
        ax: The Matplotlib axes to draw on. By default it makes a new figure.

    Returns:
        The Matplotlib axes.

    Raises:
        ImportError: Matplotlib is not installed.

    Examples:
        >>> shj.spy(shj.color(shj.Pattern.banded(20, 1))).get_title()
        '20 variables, 58 entries'
    """
    try:
        import matplotlib.pyplot as plt
        from matplotlib.colors import ListedColormap
    except ImportError as error:
        raise ImportError("spy needs Matplotlib: pip install 'sparse-hess-jax[plot]'") from error

    subject = getattr(pattern_or_coloring, "coloring", pattern_or_coloring)
    coloring = subject if isinstance(subject, Coloring) else None
    pattern = coloring.pattern if coloring else as_pattern(subject)
    n, count = pattern.n, coloring.num_colors if coloring else 1
    colors = coloring.colors if coloring else np.zeros(n, np.int32)
    if count <= 20:
        palette = plt.get_cmap("tab10" if count <= 10 else "tab20")(np.arange(count))
    else:
        palette = plt.get_cmap("turbo")(np.linspace(0.05, 0.95, count))
    colormap = ListedColormap(["white", *palette, "black"])

    def show(axes: Any, image: np.ndarray, columns: int, aspect: str) -> None:
        extent = (-0.5, columns - 0.5, n - 0.5, -0.5)
        style = {"cmap": colormap, "vmin": -1.5, "vmax": count + 0.5, "interpolation": "nearest"}
        axes.imshow(image, extent=extent, aspect=aspect, **style)
        axes.locator_params(integer=True, nbins=5)
        for spine in axes.spines.values():
            # Dense rows often come first or last, where the frame would hide them.
            spine.set_position(("outward", 3))

    if ax is None:
        _, ax = plt.subplots(figsize=(7 if coloring else 5.2, 4.8), layout="constrained")
    show(ax, raster(*graph_of(pattern), min(n, _CELLS), colors), n, "equal")
    ax.set_title(f"{n:,} variables, {pattern.nnz:,} entries", fontsize="medium")
    if coloring:
        beside = ax.inset_axes((1.08, 0, 0.3, 1))
        show(beside, _compressed_image(coloring), count, "auto")
        beside.set_title(f"{count:,} probes", fontsize="medium")
        beside.set_yticks([])
    return ax


def _compressed_image(coloring: Coloring) -> np.ndarray:
    """Returns evenly spaced rows of the compressed matrix, for drawing.

    A cell holds its color if one entry lies there, -1 if none does, and else `num_colors`.
    """
    graph, count = graph_of(coloring.pattern), coloring.num_colors
    rows = np.linspace(0, graph.n - 1, min(graph.n, _CELLS)).round().astype(int)
    neighbours = (graph.indices[graph.indptr[row] : graph.indptr[row + 1]] for row in rows)
    terms = np.array([np.bincount(coloring.colors[cols], minlength=count) for cols in neighbours])
    return np.select([terms == 0, terms == 1], [-1, np.arange(count)], count)
