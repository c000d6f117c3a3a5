"""The way from probes to stored entries. Plain coloring is the route with one part and A = I."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ._coloring import Coloring
from ._probing import Prober, Schedule, compress
from ._recovery import Assembly, Steps, assemble, plan_sources, substitute
from ._tracing.terms import Split


class Part(NamedTuple):
    """The device arrays that find one Hessian by coloring."""

    colors: Any
    steps: Steps | None


class Plan(NamedTuple):
    """A route's device arrays."""

    parts: tuple[Part, ...]
    assembly: Assembly


class Route(NamedTuple):
    """A route's compiled-in side. Without a `split`, the only part is the gradient itself."""

    probes: tuple[int, ...]
    split: Split | None = None


def plan_part(coloring: Coloring) -> tuple[Part, np.ndarray]:
    """The part, and where in its result each entry of the pattern will lie."""
    steps, sources = plan_sources(coloring)
    # Every probe reads the colors, so they are kept narrow.
    narrow = np.uint8 if coloring.num_colors < 256 else np.int32
    return Part(coloring.colors.astype(narrow), steps), sources


def plain_route(coloring: Coloring) -> tuple[Route, Plan]:
    part, sources = plan_part(coloring)
    return Route((coloring.num_colors,)), Plan((part,), Assembly((), sources))


def follow(
    route: Route, plan: Plan, probers: Sequence[Prober], schedule: Schedule, mesh: Mesh | None
) -> jax.Array:
    """The stored entries; under differences, each times the relative steps of its two variables."""
    solved = []
    for count, part, prober in zip(route.probes, plan.parts, probers, strict=True):
        sums = compress(prober, part.colors, count, schedule, mesh)
        if prober.steps is not None:
            # Row i times step i makes the unknown h_i H_ij h_j, the same from both sides.
            sums = sums / prober.unit * (prober.steps / prober.unit)
        solved.append(substitute(sums.ravel(), part.steps))
    return assemble(solved, plan.assembly)
