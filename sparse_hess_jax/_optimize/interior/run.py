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
from ..driver import CONVERGED
from ..implicit import without_derivatives
from ..result import MinimizeResult
from ..running import Settings
from .functions import FlatProblem, Functions
from .search import Search, searched
from .sensitivity import differentiable
from .start import WarmStart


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

        def search() -> Search:
            warm = start and WarmStart(*(flat_value_and_aux(t, False, dtype)[0] for t in start))
            x0, accuracy = layout.ravel(call.args[0]), jnp.asarray(tolerance).astype(dtype)
            return searched(functions, x0, warm, boxes, accuracy, recorder, not self.runs_now)

        (solution, springs, excess, status), steps, trace, *_ = (
            search() if self.runs_now else without_derivatives(search)
        )
        recorder.finish(steps)
        converged = status == CONVERGED
        if springs is not None:
            solution = differentiable(functions, solution, springs, boxes, converged)
        return MinimizeResult(
            layout.unravel(solution.x),
            solution.value,
            steps,
            converged,
            status,
            trace,
            self.rows.unravel(solution.multipliers),
            layout.unravel(solution.bound_multipliers),
            jnp.max(excess, initial=0),
            jnp.argmax(excess).astype(jnp.int32) if excess.size else jnp.int32(-1),
        )
