"""The compiled part of `minimize`: the loop, and the derivative of its solution."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._base.call import Call
from ..._base.layout import Layout
from ..._base.results import flat_value_and_aux
from ..._engine import SparseHessian
from ..bounds import Box
from ..driver import CONVERGED, run
from ..implicit import without_derivatives
from ..result import MinimizeResult
from ..running import Settings
from .functions import FlatProblem, Functions
from .method import InteriorPoint
from .optimality import Report
from .sensitivity import Solution, Springs, differentiable
from .start import WarmStart, first_course, scaled_at_start


class Options(NamedTuple):
    """What may change between calls without compiling again."""

    limits: Box
    tolerance: Any
    # The variables and both kinds of multipliers of an earlier result, as pytrees.
    start: tuple[Any, Any, Any] | None


@dataclass(frozen=True)
class ConstrainedRun:
    """The key of a program in the engine's cache. `rows` is the layout of the constraints."""

    rows: Layout
    problem: FlatProblem
    settings: Settings
    # Whether the result is wanted at once, outside any trace, so that no derivative can follow.
    runs_now: bool

    def __call__(
        self,
        hess: SparseHessian,
        call: Call,
        box: Box,
        options: Options,
        listener: jax.Array | None,
    ) -> MinimizeResult:
        layout, (limits, tolerance, start) = Layout.of(call.args[0]), options
        dtype, recorder = layout.dtype, self.settings.recorder(listener, layout)
        boxes = box, Box(*(side.astype(dtype) for side in limits))
        is_ignored = jnp.isneginf(limits.lower) & jnp.isposinf(limits.upper)
        functions = Functions(self.problem, hess, call, is_ignored)

        def search() -> tuple[Any, ...]:
            warm = start and WarmStart(*(flat_value_and_aux(t, False, dtype)[0] for t in start))
            x0, accuracy = layout.ravel(call.args[0]), jnp.asarray(tolerance).astype(dtype)
            problem, x, first = scaled_at_start(functions, x0, warm, boxes, accuracy)
            course = first_course(problem, x, first, warm)
            is_warm = warm.is_finite if warm else jnp.array(False)
            last = run(InteriorPoint(problem, course, first, is_warm, recorder), x)
            x = last.course.w[: problem.n]
            report = Report.of(problem, x, last.at, last.course.duals, last.roundings)
            solution = Solution(x, last.at.value, report.multipliers, report.bound_multipliers)
            springs = None if self.runs_now else Springs.at(problem, last, report)
            return solution, springs, report.excess, last.progress, last.trace

        solution, springs, excess, progress, trace = (
            search() if self.runs_now else without_derivatives(search)
        )
        recorder.finish(progress.steps)
        converged = progress.status == CONVERGED
        if springs is not None:
            solution = differentiable(functions, solution, springs, boxes, converged)
        return MinimizeResult(
            layout.unravel(solution.x),
            solution.value,
            progress.steps,
            converged,
            progress.status,
            trace,
            self.rows.unravel(solution.multipliers),
            layout.unravel(solution.bound_multipliers),
            jnp.max(excess, initial=0),
            jnp.argmax(excess).astype(jnp.int32) if excess.size else jnp.int32(-1),
        )
