"""Direct recovery: each entry stands alone somewhere in the probes.

Positions count through the compressed matrix, one probe after another: `color * n + row`.
"""

import jax
import numpy as np

from .._coloring.graph import Graph, color_groups, mirror


def group_positions(graph: Graph, colors: np.ndarray) -> np.ndarray:
    """For each entry, the position of the sum that it is a term of."""
    positions = (colors * np.int32(graph.n))[graph.indices]
    positions += graph.rows
    return positions


def direct_sources(graph: Graph, colors: np.ndarray) -> np.ndarray:
    """Where to read each entry. An entry and its mirror image read the same place."""
    alone = color_groups(graph, colors)[1]
    across = mirror(graph)
    own = group_positions(graph, colors)
    # Where both stand alone, the upper triangle is read.
    read_here = alone & ~(alone[across] & (across < np.arange(across.size, dtype=np.int32)))
    return np.where(read_here, own, own[across])


def take(array: jax.Array, positions: jax.Array) -> jax.Array:
    """`array[positions]` for planned positions, with no code to wrap or check them."""
    return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
