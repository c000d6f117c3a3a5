"""The route that colors the whole Hessian. It serves every problem."""

from dataclasses import dataclass
from typing import Self

import jax

from ..._base.xla import Array, take
from ..._probing.recovery import Recovery, gathered
from ..._probing.schedule import Schedule
from ..._probing.schemes import Primal, make_prober
from ..._probing.steps import StepRule
from .interface import Point, Route
from .problems import HessianProblem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ColoringRoute(Route[HessianProblem]):
    name = "coloring"

    recovery: Recovery
    # Where each stored entry lies in the recovery's result.
    sources: Array
    step_rule: StepRule
    # Only differences need them, to divide each entry by its steps.
    indices: jax.Array | None

    @classmethod
    def plan(cls, problem: HessianProblem, forced: bool) -> Self:
        recovery, sources = Recovery.plan(problem.coloring)
        return cls(
            (problem.coloring.num_colors,),
            Schedule(problem.options.batch_limit),
            recovery,
            problem.structure.select(sources),
            problem.step_rule,
            None if problem.options.is_exact else problem.indices,
        )

    def evaluate(self, problem: HessianProblem, point: Point) -> tuple[jax.Array, Primal]:
        options = problem.options
        prober = make_prober(options.method, point.gradient, point.x, self.step_rule, point.eps)
        entries = self.recovery.run(prober, self.probes[0], self.schedule, options.mesh)
        values = gathered(entries, self.sources)
        if prober.steps is not None and self.indices is not None:
            scale = prober.steps / prober.unit
            values /= take(scale, self.indices[:, 0]) * take(scale, self.indices[:, 1])
        return values, prober.primal

    def describe(self, problem: HessianProblem) -> str:
        (count,), method = self.probes, problem.options.method
        by = "" if method == "exact" else f" by {method}"
        return f"{problem.coloring.kind} coloring, {count} probe{'s' * (count != 1)}{by}"
