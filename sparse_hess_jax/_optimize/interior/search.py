"""Runs the method, and runs it on in better units if its solution is rough (see `units.py`)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import tree_where
from ..._base.control_flow import while_loop
from ..bounds import Box
from ..driver import CONVERGED, RUNNING, STEP_LIMIT, UNBOUNDED, run
from ..reporting import Recorder, Trace
from .ending import Progress
from .functions import Functions
from .method import InteriorPoint
from .optimality import Report, roundings_of
from .scaling import Units
from .sensitivity import Solution, Springs
from .start import WarmStart, first_course, scaled_at_start
from .units import better_units

# A further run starts near its solution, so if it needs more steps than this, its units are bad.
_MOST_FURTHER_STEPS = 100
# The slope of `-log(x)` is below any tolerance far enough out, so each run ends further away. While
# the variables grow by this factor another run follows, and after this many there is no minimum.
_RUNAWAY_GROWTH, _MOST_RUNS = 100.0, 4
# But a value that falls by less than this share of its last fall is nearing a limit, as `1 / x` is.
_STEADY_FALL = 0.1


class Outcome(NamedTuple):
    solution: Solution
    # They are None if no derivative can be asked for.
    springs: Springs | None
    # How far each constraint lies beyond its limits.
    excess: jax.Array
    status: jax.Array


class Search(NamedTuple):
    outcome: Outcome
    # The steps and the trace of all runs so far, and their number.
    steps: jax.Array
    trace: Trace
    runs: jax.Array
    # How far the latest run has lowered the value of the one before.
    fall: jax.Array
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
    """All runs are passes of one loop, so that the method is compiled once."""

    def one_run(before: Search) -> Search:
        is_first, (x, _, *multipliers) = before.runs == 0, before.outcome.solution
        warm, units = WarmStart(x, *multipliers), Units(before.units, ~is_first)
        problem, x, first = scaled_at_start(functions, x0, warm, boxes, tolerance, units)
        last_step = jnp.where(is_first, recorder.max_steps, before.steps + _MOST_FURTHER_STEPS)
        progress = Progress.starting_at(
            x, problem.weight * first.value, before.steps, last_step.clip(max=recorder.max_steps)
        )
        # Under `vmap`, a member that needs no further run must not report its steps again.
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
        better, is_rough = better_units(problem, x0, x, last.at, report, last.kkt_values)
        is_solved, runs = status == CONVERGED, before.runs + 1
        has_grown = abs(x).max() > _RUNAWAY_GROWTH * jnp.max(abs(warm.x), initial=1)
        fall = jnp.where(is_first, 0, before.outcome.solution.value - solution.value)
        runs_off = has_grown & (fall > _STEADY_FALL * before.fall)
        needs_more = is_solved & is_rough & (is_first | runs_off)
        status = jnp.where(needs_more & (runs == _MOST_RUNS), UNBOUNDED, status)
        outcome = Outcome(solution, springs, report.excess, status)
        # The first solution meets the conditions in the user's units, so it stands if the second
        # run merely fails. A solution that has been seen to run off does not.
        keeps_first = (runs == 2) & ~is_solved & (status != UNBOUNDED)
        outcome = tree_where(keeps_first, before.outcome, outcome)
        goes_on = needs_more & (runs < _MOST_RUNS)
        return Search(outcome, last.progress.steps, last.trace, runs, fall, better, goes_on)

    rows, both = (jnp.zeros(size, x0.dtype) for size in (functions.m, functions.n + functions.m))
    x, *multipliers = warm or WarmStart(jnp.full_like(x0, jnp.nan), rows, jnp.zeros_like(x0))
    solution = Solution(x, jnp.zeros((), x0.dtype), *multipliers)
    springs = Springs(both, both, rows) if has_springs else None
    outcome = Outcome(solution, springs, rows, jnp.int32(RUNNING))
    trace = recorder.empty_trace(x0.dtype, x0.dtype)
    none = jnp.int32(0)
    start = Search(outcome, none, trace, none, solution.value, jnp.ones_like(x0), jnp.array(True))
    return while_loop(lambda search: search.goes_on, one_run, start)
