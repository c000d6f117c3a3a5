"""From a gradient to the stored entries: probe, substitute, gather."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ._coloring import Coloring
from ._probing import Prober, Schedule, compress
from ._recovery import Steps, plan_sources, substitute


class Part(NamedTuple):
    """The device arrays that find one Hessian by coloring."""

    colors: Any
    steps: Steps | None


def plan_part(coloring: Coloring) -> tuple[Part, np.ndarray]:
    """The part, and where in its result each entry of the pattern will lie."""
    steps, sources = plan_sources(coloring)
    # Every probe reads the colors, so they are kept narrow.
    narrow = np.uint8 if coloring.num_colors < 256 else np.int32
    return Part(coloring.colors.astype(narrow), steps), sources


def solve_part(
    part: Part, num_colors: int, prober: Prober, x: jax.Array, schedule: Schedule, mesh: Mesh | None
) -> jax.Array:
    """A vector that holds every entry, each times `scale[i] * scale[j]` under differences."""
    sums = compress(prober, x, part.colors, num_colors, schedule, mesh)
    if prober.steps is not None:
        # Row i times step i makes the unknown h_i H_ij h_j, the same from both sides.
        sums = sums / prober.unit * (prober.steps / prober.unit)
    return substitute(sums.ravel(), part.steps)
