"""The route that probes each group of terms apart: H is the sum of A' H_g A."""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np

from ...._base.limits import MAX_COMPRESSED
from ...._base.xla import STATIC
from ...._coloring import Coloring, quietly_color
from ...._pattern import Pattern
from ...._pattern.graph import graph_of
from ...._probing.recovery import Recovery
from ...._probing.schedule import Schedule
from ...._probing.schemes import Primal, make_prober
from ..interface import Declined, Point, Route, exact_detection
from ..problems import HessianProblem
from .assembly import Assembly, assemble, assembly_matrix, plan_assembly
from .groups import SeparableSum
from .planner import CutPlanner

_NO_CUT = (
    "route='terms' needs slices, gathers or other linear steps between x and some sparse "
    "term, and this objective has none. Use route='auto'."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TermRoute(Route[HessianProblem]):
    name = "terms"

    objective: SeparableSum = field(metadata=STATIC)
    recoveries: tuple[Recovery, ...]
    assembly: Assembly

    @classmethod
    def plan(cls, problem: HessianProblem, forced: bool) -> Self:
        found, options = exact_detection(problem, cls.name), problem.options
        ordering = options.ordering if isinstance(options.ordering, str) else "auto"

        def color(pattern: Pattern, effort: float) -> Coloring:
            return quietly_color(pattern, options.coloring, ordering=ordering, effort=effort)

        chosen = CutPlanner(found, problem.coloring, color).plan(forced)
        if chosen is None:
            raise Declined(_NO_CUT if forced else "no cut into terms should beat plain coloring")
        objective, cuts = chosen
        colorings = [color(cut.found.pattern, 1 / len(cuts)) for cut in cuts]
        starts = np.cumsum([0] + [c.pattern.n * c.num_colors for c in colorings]).tolist()
        if starts[-1] >= MAX_COMPRESSED:
            raise Declined(_NO_CUT)
        recoveries, sources = zip(*map(Recovery.plan, colorings), strict=True)
        placed = zip(cuts, sources, starts, strict=False)
        contributions = [cut.contribution(own + start) for cut, own, start in placed]
        matrix = assembly_matrix(graph_of(found.pattern), contributions, starts[-1])
        return cls(
            tuple(coloring.num_colors for coloring in colorings),
            Schedule(options.batch_limit),
            objective,
            recoveries,
            plan_assembly(problem.structure, matrix, found.program.inputs[0].dtype),
        )

    def evaluate(self, problem: HessianProblem, point: Point) -> tuple[jax.Array, Primal]:
        options, solved = problem.options, []
        gradients = self.objective.gradients(point.x, point.call.args[1:])
        for (gradient, z), recovery, count in zip(
            gradients, self.recoveries, self.probes, strict=True
        ):
            prober = make_prober(options.method, gradient, z, problem.step_rule, point.eps)
            solved.append(recovery.run(prober, count, self.schedule, options.mesh))
        return assemble(solved, self.assembly), lambda: point.gradient(point.x)

    def describe(self, problem: HessianProblem) -> str:
        probes = self.describe_probes(problem)
        return f"term by term, {probes} instead of {problem.coloring.num_colors}"
