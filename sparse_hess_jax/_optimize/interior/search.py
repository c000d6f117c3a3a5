"""Runs the method, and runs it on in better units if its solution is rough (see `units.py`)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import tree_where
from ..._base.control_flow import while_loop
from ..bounds import Box
from ..driver import CONVERGED, RUNNING, STEP_LIMIT, run
from ..reporting import Recorder, Trace
from .ending import Progress
from .functions import Functions
from .method import InteriorPoint
from .optimality import Report, roundings_of
from .scaling import Units
from .sensitivity import Solution, Springs
from .start import WarmStart, first_course, scaled_at_start
from .units import better_units

# The second run starts near its solution, so if it needs more steps than this, its units are bad.
_MOST_FURTHER_STEPS = 100


class Outcome(NamedTuple):
    solution: Solution
    # They are None if no derivative can be asked for.
    springs: Springs | None
    # How far each constraint lies beyond its limits.
    excess: jax.Array
    status: jax.Array


class Search(NamedTuple):
    outcome: Outcome
    # The steps and the trace of all runs so far.
    steps: jax.Array
    trace: Trace
    # The units for the next run, and whether there is one.
    units: jax.Array
    goes_on: jax.Array


def searched(
    functions: Functions,
    x0: jax.Array,
    warm: WarmStart | None,
    boxes: tuple[Box, Box],
    tolerance: jax.Array,
    recorder: Recorder,
    has_springs: bool,
) -> Search:
    """Both runs are passes of one loop, so that the method is compiled once."""

    def one_run(before: Search) -> Search:
        is_first, (x, _, *multipliers) = before.outcome.status == RUNNING, before.outcome.solution
        warm, units = WarmStart(x, *multipliers), Units(before.units, ~is_first)
        problem, x, first = scaled_at_start(functions, x0, warm, boxes, tolerance, units)
        last_step = jnp.where(is_first, recorder.max_steps, before.steps + _MOST_FURTHER_STEPS)
        progress = Progress.starting_at(
            x, problem.weight * first.value, before.steps, last_step.clip(max=recorder.max_steps)
        )
        # Under `vmap`, a member that needs no second run must not report its steps again.
        progress = progress._replace(status=jnp.where(before.goes_on, progress.status, STEP_LIMIT))
        course = first_course(problem, x, first, warm)
        method = InteriorPoint(
            problem, course, first, warm.is_finite, progress, before.trace, recorder
        )
        last = run(method, x)

        x, status = problem.variables(last.course.w), last.progress.status
        roundings = roundings_of(problem, last.kkt_values, last.course.w)
        report = Report.of(problem, x, last.at, last.course.duals, roundings)
        solution = Solution(x, last.at.value, report.multipliers, report.bound_multipliers)
        springs = Springs.at(problem, last, report) if has_springs else None
        outcome, is_solved = Outcome(solution, springs, report.excess, status), status == CONVERGED
        better, is_rough = better_units(problem, x0, x, last.at, report, last.kkt_values)
        return Search(
            # The first solution meets the conditions in the user's units, so a failure leaves it.
            tree_where(is_first | is_solved, outcome, before.outcome),
            last.progress.steps,
            last.trace,
            better,
            is_first & is_solved & is_rough,
        )

    rows, both = (jnp.zeros(size, x0.dtype) for size in (functions.m, functions.n + functions.m))
    x, *multipliers = warm or WarmStart(jnp.full_like(x0, jnp.nan), rows, jnp.zeros_like(x0))
    solution = Solution(x, jnp.zeros((), x0.dtype), *multipliers)
    springs = Springs(both, both, rows) if has_springs else None
    outcome = Outcome(solution, springs, rows, jnp.int32(RUNNING))
    trace = recorder.empty_trace(x0.dtype, x0.dtype)
    start = Search(outcome, jnp.int32(0), trace, jnp.ones_like(x0), jnp.array(True))
    return while_loop(lambda search: search.goes_on, one_run, start)
