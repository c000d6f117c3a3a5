"""The route that computes a Hessian by coloring its whole pattern. It serves every Hessian.

A *route* is a way to compute the stored entries. *Substitution* recovers an entry by subtracting
other entries from a product.
"""

from dataclasses import dataclass
from typing import Self

import jax

from ..._base.xla import Array, take
from ..._probing.schedule import Schedule, compress, gathered, narrow_colors
from ..._probing.schemes import Primal, make_prober
from ..._probing.steps import StepRule
from ..._probing.substitution import Substitution, plan_sources, substitute
from .interface import EvaluationPoint, Route
from .problems import HessianProblem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ColoringRoute(Route[HessianProblem]):
    """Takes one probe, a Hessian-vector product, for each color and recovers the entries.

    The probes' results are the rows of the compressed matrix.
    """

    name = "coloring"

    # The color of each variable.
    colors: Array
    substitution: Substitution | None
    # Where each stored entry lies in the compressed matrix, after any substitution.
    sources: Array
    step_rule: StepRule
    # The row and column of each stored entry. Only finite differences need them, to divide each
    # entry by its two steps.
    indices: jax.Array | None

    @classmethod
    def plan(cls, problem: HessianProblem, forced: bool) -> Self:
        substitution, sources = plan_sources(problem.coloring)
        return cls(
            (problem.coloring.num_colors,),
            Schedule(problem.options.batch_limit),
            narrow_colors(problem.coloring.colors, problem.coloring.num_colors),
            substitution,
            problem.structure.select(sources),
            problem.step_rule,
            None if problem.options.is_exact else problem.indices,
        )

    def evaluate(self, problem: HessianProblem, point: EvaluationPoint) -> tuple[jax.Array, Primal]:
        options = problem.options
        prober = make_prober(options.method, point.gradient, point.x, self.step_rule, point.eps)
        sums = compress(prober, self.colors, self.probes[0], self.schedule, options.mesh)
        if (steps := prober.steps) is not None:
            # With steps h, scaling element i of each product by h_i makes the unknowns h_i H_ij
            # h_j, which are symmetric in i and j.
            steps = steps / prober.unit
            sums = sums / prober.unit * steps[None]
        values = gathered(substitute(sums.ravel(), self.substitution), self.sources)
        if steps is not None and self.indices is not None:
            values /= take(steps, self.indices[:, 0]) * take(steps, self.indices[:, 1])
        return values, prober.primal

    def describe(self, problem: HessianProblem) -> str:
        (count,), method = self.probes, problem.options.method
        by = "" if method == "exact" else f" by {method}"
        return f"{problem.coloring.kind} coloring, {count} probe{'s' * (count != 1)}{by}"
