"""The route that computes a Jacobian by coloring its pattern. It serves every Jacobian.

A *route* is a way to compute the stored entries. A *probe* is one JVP or VJP, for one color.
"""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp

from ..._base.xla import Array
from ..._probing.schedule import Schedule, compress, gathered, narrow_colors
from ..._probing.schemes import Primal, make_prober
from .interface import EvaluationPoint, Route
from .problems import JacobianProblem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TwoSidedRoute(Route[JacobianProblem]):
    """Takes a JVP for each color of the columns and a VJP for each color of the rows.

    Either side may have no colors.
    """

    name = "coloring"

    # The colors of the columns, and then those of the rows. `probes` has the same order.
    colors: tuple[Array, ...]
    # Where each stored entry lies in the concatenated results of all the products.
    sources: Array

    @classmethod
    def plan(cls, problem: JacobianProblem, forced: bool) -> Self:
        coloring = problem.coloring
        sides = coloring.columns, coloring.rows
        return cls(
            tuple(side.probes for side in sides),
            Schedule(problem.options.batch_limit),
            tuple(narrow_colors(*side) for side in sides),
            coloring.sources(problem.structure),
        )

    def evaluate(
        self, problem: JacobianProblem, point: EvaluationPoint
    ) -> tuple[jax.Array, Primal]:
        primal: Primal = lambda: point.gradient(point.x)  # noqa: E731
        results = []
        for method, colors, count in zip(("jvp", "vjp"), self.colors, self.probes, strict=True):
            if count:
                prober = make_prober(method, point.gradient, point.x, problem.step_rule, point.eps)
                sums = compress(prober, colors, count, self.schedule, problem.options.mesh)
                results.append(sums.ravel())
                primal = prober.primal
        if not results:
            return jnp.zeros(0, point.x.dtype), primal
        return gathered(jnp.concatenate(results), self.sources), primal

    def describe(self, problem: JacobianProblem) -> str:
        sides = zip(self.probes, ("forward", "reverse"), strict=True)
        counts = " + ".join(f"{count} {mode}" for count, mode in sides if count)
        return f"coloring, {counts or 'no'} {'probe' if sum(self.probes) == 1 else 'probes'}"
