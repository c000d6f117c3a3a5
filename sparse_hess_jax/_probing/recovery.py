"""From the probes of one colored Hessian to a vector that holds each of its entries."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._base.xla import REUSED_BYTES, Array, take, unfused
from .._coloring import Coloring
from .schedule import Schedule, compress, narrow_colors
from .schemes import Prober
from .substitution import Substitution, plan_sources, substitute


class Recovery(NamedTuple):
    colors: Array
    substitution: Substitution | None

    @classmethod
    def plan(cls, coloring: Coloring) -> tuple["Recovery", np.ndarray]:
        """The recovery, and where in its result each entry of the pattern will lie."""
        substitution, sources = plan_sources(coloring)
        return cls(narrow_colors(coloring.colors, coloring.num_colors), substitution), sources

    def run(
        self, prober: Prober, num_colors: int, schedule: Schedule, mesh: Mesh | None
    ) -> jax.Array:
        """Under differences, each entry comes times the relative steps of its two variables."""
        sums = compress(prober, self.colors, num_colors, schedule, mesh)
        if prober.steps is not None:
            # Row i times step i makes the unknown h_i H_ij h_j, the same from both sides.
            sums = sums / prober.unit * (prober.steps / prober.unit)[None]
        return substitute(sums.ravel(), self.substitution)


def gathered(sums: jax.Array, sources: Array) -> jax.Array:
    return take(sums, sources) if sums.nbytes > REUSED_BYTES else unfused(take, sums, sources)
