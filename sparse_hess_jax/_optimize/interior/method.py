"""The loop of the interior-point method, for the common driver.

Each pass solves Newton's equations, searches along the step, evaluates the new point, changes the
phase if that is due, and tests for the end. So each costly operation is compiled once. Two kinds of
pass take no step: one estimates the multipliers by least squares, and the other only evaluates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import tree_where, updated_if
from ..driver import RUNNING
from ..reporting import NewtonStep, Recorder, Trace
from . import full_step, restoration
from .barrier import Barrier, Duals
from .ending import Progress
from .filter import Judge, Merit
from .functions import Evaluation
from .inertia import Corrected, ShiftMemory, corrected, raised
from .line_search import Move, line_search
from .newton_system import Factored, NewtonSystem
from .optimality import Errors, least_mu, next_mu, roundings_of
from .restoration import Course, Interrupted
from .scaling import ScaledProblem

_STEP, _ESTIMATE, _EVALUATE = range(3)
# Estimates of the multipliers are dropped if one exceeds this, since they are then unreliable.
_LARGEST_ESTIMATE = 1e3
# Far from feasibility, restoration also starts after this many steps in a row below this length.
# The line search would accept hundreds more before it fails.
_MOST_SHORT_STEPS, _SHORT_LENGTH = 5, 0.01
# While the Hessian needs a larger shift than this, a small error is no sign of a minimum. So the
# barrier parameter waits, since steps with a small one could only creep along the bounds.
_HARMLESS_SHIFT = 2e-4


class State(NamedTuple):
    course: Course
    at: Evaluation
    # The gradients of the phase's objective, and of the multipliers times the residual.
    slopes: tuple[jax.Array, jax.Array]
    # The entries of the latest scaled KKT matrix.
    kkt_values: jax.Array
    errors: Errors
    interrupted: Interrupted
    factored: Factored
    shifts: ShiftMemory
    # The kind of the next pass, and the primal shift that it starts from.
    kind: jax.Array
    least_shift: jax.Array
    # How many of the latest steps in a row were those of `full_step.py`, and how many were short.
    full_steps: jax.Array
    short_steps: jax.Array
    progress: Progress
    trace: Trace


@dataclass(frozen=True)
class InteriorPoint:
    """`course` is the start, and `first` its evaluation. `init` gets the same point.

    `progress` and `trace` hold the steps of an earlier run.
    """

    problem: ScaledProblem
    course: Course
    first: Evaluation
    is_warm: jax.Array
    progress: Progress
    trace: Trace
    recorder: Recorder

    def init(self, x: jax.Array) -> State:
        problem, course, zero = self.problem, self.course, jnp.zeros((), x.dtype)
        factor = problem.functions.analysis.ldl.factor_type
        return State(
            course,
            self.first,
            Barrier(problem, course.phase).slopes(course.w, self.first, course.duals.y),
            jnp.zeros_like(problem.entry_scales),
            Errors(*[zero] * len(Errors._fields)),
            Interrupted(zero, course.filter, zero),
            Factored(jnp.zeros(factor.shape, factor.dtype), zero, zero),
            ShiftMemory(zero, jnp.int32(0)),
            jnp.where(self.is_warm, jnp.int32(_EVALUATE), _ESTIMATE),
            zero,
            jnp.int32(0),
            jnp.int32(0),
            self.progress,
            self.trace,
        )

    def terminate(self, state: State) -> jax.Array:
        return state.progress.status != RUNNING

    def step(self, state: State) -> State:
        problem, (w, duals, phase, old_filter) = self.problem, state.course
        barrier, is_running = Barrier(problem, phase), ~self.terminate(state)
        is_step, gradient = state.kind == _STEP, state.slopes[0] + barrier.barrier_slopes(w)
        system = self._system(barrier, state, gradient)
        residual = barrier.residual(w, state.at.constraints, duals.y)
        is_finite = jnp.isfinite(system.values.sum() + system.gradient.sum())
        found, shifts = corrected(
            system,
            jnp.where(is_step, residual, 0),
            state.factored,
            state.shifts,
            state.least_shift,
            is_running & is_finite & (state.kind != _EVALUATE),
        )
        merit = barrier.merit(w, duals.y, state.at.value, residual)
        slope = jnp.sum(gradient * found.direction.w)
        slope += phase.give * jnp.sum(duals.y * found.direction.y)
        judge = Judge(old_filter, merit, slope, problem.eps)
        is_feasible = state.errors.feasibility <= problem.tolerance
        move, length = line_search(
            system, found, w, duals.y, residual, judge, is_feasible, is_running & is_step
        )

        course = self._moved(barrier, state, found, move)
        new_filter = judge.filter_after(move.merit, length).after_step(move.was_blocked)
        course = course._replace(filter=tree_where(move.is_accepted, new_filter, old_filter))
        tries_full = is_step & found.is_found & ~(move.is_accepted | phase.is_restoring)
        tries_full &= ~is_feasible & (state.full_steps < full_step.MOST_IN_A_ROW)
        point = full_step.Point(course.w, course.duals, state.at)
        point, length = full_step.evaluated(barrier, point, found.direction, tries_full)
        is_full, x = length > 0, problem.variables(point.w)
        move = move._replace(
            length=jnp.where(is_full, length, move.length),
            is_accepted=move.is_accepted | is_full,
        )
        is_short = is_step & (move.length < _SHORT_LENGTH)
        is_short &= ~(phase.is_restoring | judge.is_nearly_feasible)
        state = state._replace(
            course=course._replace(w=point.w, duals=point.duals),
            at=point.at,
            kkt_values=system.values,
            factored=found.factored,
            shifts=shifts,
            full_steps=jnp.where(is_full, state.full_steps + 1, 0),
            short_steps=jnp.where(is_short, state.short_steps + 1, 0),
        )
        has_failed = is_step & ~move.is_accepted
        state = self._in_next_phase(state, merit, has_failed, is_feasible)
        state = self._judged(state, move, has_failed, is_finite)

        steps, value = state.progress.steps, state.at.value
        norm, shift = state.errors.for_barrier(0.0), found.factored.primal_shift
        report = NewtonStep(steps, x, value, norm, judge.slope / problem.weight, move.length, shift)
        trace = self.recorder.noted(state.trace, steps - 1, move.is_accepted, report)
        return state._replace(trace=tree_where(move.is_accepted, trace, state.trace))

    def _system(self, barrier: Barrier, state: State, gradient: jax.Array) -> NewtonSystem:
        """Returns Newton's equations, or with a unit Hessian those for estimating multipliers."""
        problem, (w, duals, *_), is_step = self.problem, state.course, state.kind == _STEP
        functions, (below, above) = problem.functions, barrier.gaps(w)
        multipliers = problem.row_scales * duals.y
        hessian = functions.hessian(problem.variables(w), barrier.weight, multipliers)
        values = functions.kkt_values(jnp.where(is_step, hessian, 0), state.at.jacobian)
        curvatures = duals.lower / below + duals.upper / above
        curvatures += jnp.pad(barrier.pull, (0, w.size - problem.n))
        return NewtonSystem(
            barrier,
            jnp.where(problem.entry_scales == 0, 0, problem.entry_scales * values),
            jnp.where(is_step, curvatures, 1),
            jnp.where(is_step, gradient, state.slopes[0] - duals.lower + duals.upper)
            + state.slopes[1],
        )

    def _moved(self, barrier: Barrier, state: State, found: Corrected, move: Move) -> Course:
        w, duals, *_ = course = state.course
        bounds = barrier.bound_multipliers_after(w, duals, move.direction.w, move.w)
        stepped = move.w, Duals(duals.y + move.length * move.direction.y, *bounds)
        is_estimate = (state.kind == _ESTIMATE) & found.is_found
        is_estimate &= jnp.max(abs(found.direction.y), initial=0) <= _LARGEST_ESTIMATE
        duals = duals._replace(y=jnp.where(is_estimate, found.direction.y, duals.y))
        w, duals = tree_where(move.is_accepted, stepped, (w, duals))
        return course._replace(w=w, duals=duals)

    def _in_next_phase(
        self, state: State, merit: Merit, has_failed: jax.Array, is_feasible: jax.Array
    ) -> State:
        """Enters or leaves the restoration phase. `merit` is that at the start of this pass."""
        goes_back = state.progress.divergence.must_go_back

        def at_start(old: tuple[Course, Evaluation]) -> tuple[Course, Evaluation]:
            return tree_where(goes_back, (self.course, self.first), old)

        course, at = updated_if(goes_back, at_start, (state.course, state.at))
        must_leave = state.progress.has_nothing_to_restore
        may_enter = ~(course.phase.is_restoring | is_feasible)
        enters = may_enter & (has_failed | (state.short_steps >= _MOST_SHORT_STEPS))
        interrupted = tree_where(enters, state.interrupted.again(course, merit), state.interrupted)
        wholly = Interrupted(course.phase.mu, course.filter, self.problem.tolerance)
        interrupted, enters = tree_where(goes_back, wholly, interrupted), enters | goes_back
        course, has_left = restoration.next_course(
            self.problem, course, at, interrupted, enters, must_leave
        )
        # Where restoring cannot help, a shorter step with an empty filter gets a try.
        retries = has_failed & ~(may_enter | enters | has_left)
        # The shifts of one phase say nothing about the other's.
        last_shift = jnp.where(enters | has_left, 0, state.shifts.primal)
        return state._replace(
            course=course._replace(filter=course.filter.emptied_if(retries)),
            at=at,
            interrupted=interrupted,
            shifts=state.shifts._replace(primal=last_shift),
            kind=jnp.where(has_left, jnp.int32(_ESTIMATE), _STEP),
            least_shift=jnp.where(retries, raised(state.factored.primal_shift), 0),
        )

    def _judged(
        self, state: State, move: Move, has_failed: jax.Array, is_finite: jax.Array
    ) -> State:
        """Measures the new point, tests for the end, and lowers the barrier parameter."""
        problem, at, (w, duals, phase, old_filter) = self.problem, state.at, state.course
        barrier = Barrier(problem, phase)
        own, of_equations = barrier.slopes(w, at, duals.y)
        residual = barrier.residual(w, at.constraints, duals.y)
        roundings = roundings_of(problem, state.kkt_values, w)
        errors = Errors.of(barrier, w, duals, own + of_equations, residual, roundings)
        progress = state.progress.after(move, has_failed, errors.for_barrier(phase.mu))
        is_finite &= jnp.isfinite(at.value) & jnp.isfinite(errors.for_barrier(0.0))
        least = least_mu(problem, jnp.where(phase.is_restoring, jnp.inf, at.value))
        progress = progress.judged(problem, state.course, at, roundings, errors, least, is_finite)
        may_fall = progress.is_idling | (state.factored.primal_shift <= _HARMLESS_SHIFT)
        mu = next_mu(phase.mu, errors, least, progress.is_idling)
        mu = jnp.where(may_fall & (state.kind == _STEP), mu, phase.mu)
        has_fallen, phase = mu < phase.mu, restoration.with_mu(problem, phase, mu, duals.y)
        phase = phase._replace(leeway=barrier.leeway_for(duals.y))
        # The pull towards the anchor weakens with the barrier parameter.
        weakening = (Barrier(problem, phase).pull - barrier.pull) * (w[: problem.n] - phase.anchor)
        own += jnp.pad(jnp.where(problem.is_free, weakening, 0), (0, w.size - problem.n))
        return state._replace(
            course=Course(w, duals, phase, old_filter.emptied_if(has_fallen)),
            slopes=(own, of_equations),
            errors=errors,
            progress=tree_where(has_fallen, progress.afresh(), progress),
        )
