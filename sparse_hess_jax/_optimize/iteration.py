"""Newton's iteration on flat vectors, as one loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.control_flow import while_loop
from .._base.members import chosen, when
from .._linalg.choice import factors_at_once
from .._linalg.matrix import Matrix
from .._linalg.series import Series
from .bounds import Box
from .damping import Damping
from .direction import find_direction
from .drift import Drift
from .line_search import Iterate, Rule, search_line
from .model import Model
from .reporting import NewtonStep
from .singular_bounds import with_one_sided_slopes
from .stopping import Rounding, has_stalled

CONVERGED, STEP_LIMIT, LINE_SEARCH_FAILED, NON_FINITE, _RUNNING = range(5)
MESSAGES = ("converged", "step limit", "line search failed", "non-finite")
MOST_STEPS = 200

# Conjugate gradients first cut the residual to this share, and further as steps do better
# (Eisenstat and Walker 1996). A small system is solved fully, which costs little.
_LOOSEST, _LEAST_SOLVED_LOOSELY = 0.1, 1_000
# The last step need only bring the gradient to this share of `gtol`.
_GTOL_MARGIN = 0.3
# A mode of negative curvature starts with about 1 / sqrt(n) of a vector, and must be resolved.
_MODE_SHARE = 0.01


class Trace(NamedTuple):
    """One number for each step. Under `jit` each has length `max_steps`, padded with NaN."""

    value: jax.Array
    slope: jax.Array
    step_length: jax.Array


class State(NamedTuple):
    point: Iterate
    steps: jax.Array
    status: jax.Array
    # Whether only the curvature remains to be looked at.
    is_stationary: jax.Array
    damping: Damping
    series: Series
    # Of the latest model, which at the end is that of the solution.
    scales: jax.Array
    is_ignored: jax.Array
    reach: jax.Array
    # The last step's. It is infinite if there was none, and zero if its search failed.
    decrement: jax.Array
    # What the value has shown. A larger gain clears it, since its cause may be gone.
    noise: jax.Array
    # The gradient's norm, and its share of the one before.
    norm: jax.Array
    fall: jax.Array
    drift: Drift | None
    trace: Trace


@dataclass(frozen=True)
class Iteration:
    evaluate: Callable[[jax.Array], Iterate]
    hessian: Callable[[jax.Array], Matrix]
    box: Box | None
    gtol: jax.Array | None
    rule: Rule
    solver: str
    max_steps: int
    # The rounding unit of the coarsest variable.
    eps: float
    report: Callable[[jax.Array, NewtonStep], None]

    def run(self, x: jax.Array) -> State:
        if self.box is not None:
            x = jnp.where(self.box.lower <= self.box.upper, self.box.project(x), jnp.nan)
        point, one = self._inside(x), jnp.ones((), x.dtype)
        norm, dtypes = self._norm(point), (point.value.dtype, x.dtype, x.dtype)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.hessian, x))
        start = State(
            point=point,
            steps=jnp.int32(0),
            status=jnp.where(point.is_finite, jnp.int32(_RUNNING), NON_FINITE),
            is_stationary=self._passes(norm),
            damping=Damping.none(x.dtype),
            series=Series.start(blank, self.solver),
            scales=jnp.zeros_like(x),
            is_ignored=jnp.zeros(x.shape, bool),
            reach=jnp.abs(x),
            decrement=one * jnp.inf,
            norm=norm,
            fall=one,
            drift=Drift.none(x) if self.gtol is None else None,
            noise=0 * one,
            trace=Trace(*(jnp.zeros(max(self.max_steps, 1), dtype) for dtype in dtypes)),
        )
        return while_loop(lambda state: state.status == _RUNNING, self._pass, start)

    def _pass(self, state: State) -> State:
        """A Newton step or, at a stationary point, one off a saddle. Either may prove needless."""
        start, no = state.point, jnp.array(False)
        # Under vmap, members that have ended run on, and must not keep the inner loops going.
        is_running = state.status == _RUNNING
        is_leaving, is_newton = is_running & state.is_stationary, is_running & ~state.is_stationary
        model = Model.at(start, self.hessian(start.inner), self.box, state.scales)
        rounding = Rounding(model, start, state.reach, self.eps)
        tolerance = self._tolerance(state)
        direction, series = find_direction(
            model,
            state.damping,
            is_leaving,
            is_running,
            state.series,
            self.solver,
            tolerance,
            self.eps,
        )
        path, slope, is_arriving = self._path(model, state, direction.vector, is_leaving)

        decrement = -jnp.sum(model.gradient * direction.vector)
        may_be_noise = rounding.may_be_noise(direction.vector, decrement)
        is_stalled = may_be_noise & has_stalled(decrement, state.decrement)
        is_settled = no
        if self.gtol is None:
            is_settled = rounding.is_all_that_is_left(
                direction, is_stalled, is_newton & ~is_arriving, self._inside
            )
        is_minimum = is_leaving & jnp.all(path == 0)
        goes_on = is_running & ~is_settled & ~is_minimum & jnp.isfinite(slope)
        polishes = is_settled & (state.steps > 0) & rounding.is_short(path)
        has_steps = state.steps < self.max_steps

        move, level = search_line(
            lambda length: self._trial(start, length * path),
            start,
            self.rule,
            rounding.blur(state.noise),
            state.damping.longest_step(direction.shift, self.rule),
            (goes_on | polishes) & has_steps,
            lambda point: self._norm(point) < state.norm,
            is_stalled & is_newton & (self.gtol is not None),
        )
        point, is_taken = move.point, move.is_accepted
        if self.gtol is None:
            point = self._with_zeros_if_better(point, rounding.vanishing(point.x) & is_taken)
        norm = self._norm(point)
        steps = state.steps + is_taken.astype(jnp.int32)
        row = point.value, slope, move.length
        trace = Trace(*(c.at[state.steps].set(v) for c, v in zip(state.trace, row, strict=True)))
        shift = jnp.mean(direction.added)
        self.report(is_taken, NewtonStep(steps, point.x, point.value, norm, *row[1:], shift))

        gain = (start.value - point.value).astype(level.dtype)
        is_stuck = goes_on & has_steps & ~is_taken
        # Curvature that leads nowhere, to within the tolerance, makes no saddle.
        is_flat = is_stuck | (is_taken & self._passes(norm))
        is_minimum |= is_leaving & (is_flat | (is_taken & rounding.is_short(point.x - start.x)))
        if factors_at_once(model.matrix, self.solver):
            is_minimum |= is_settled & (direction.shift == 0)
        # A search that failed is a stall, which may be rounding. One more pass finds that out or,
        # if there is a `gtol` to meet, tries another direction.
        gets_a_look = is_stuck & (state.decrement > 0)
        is_stationary = is_settled | self._passes(norm)
        drift, runs_off = state.drift, no
        if drift is not None:
            step = jnp.where(is_newton, rounding.significant(direction.vector), 0)
            drift = drift.after(model, step, is_taken, point.gradient)
            runs_off = (is_minimum | is_settled) & drift.is_seen
        endings = [
            (runs_off, LINE_SEARCH_FAILED),
            (is_minimum, CONVERGED),
            (is_taken | gets_a_look | (is_stationary & is_newton), _RUNNING),
            (~jnp.isfinite(slope), NON_FINITE),
            (has_steps, LINE_SEARCH_FAILED),
        ]
        conditions, codes = zip(*endings, strict=True)
        status = jnp.select(conditions, list(map(jnp.int32, codes)), jnp.int32(STEP_LIMIT))
        damping = state.damping.after(
            model, direction.vector, direction.shift, move, self.rule, ~may_be_noise
        )
        kept = state.damping
        if self.gtol is not None:
            kept = chosen(is_stuck & is_stalled, kept.relaxing(), kept)
        return State(
            point=point,
            steps=steps,
            status=status,
            is_stationary=is_stationary,
            damping=chosen(is_taken & is_newton, damping, kept),
            series=series,
            scales=model.scales,
            is_ignored=model.is_ignored,
            reach=jnp.maximum(state.reach, jnp.abs(point.x)),
            decrement=jnp.where(is_taken, jnp.where(is_newton, decrement, jnp.inf), 0),
            norm=norm,
            fall=norm / state.norm,
            drift=drift,
            noise=jnp.where((gain <= level) & (level > rounding.level), level, 0),
            trace=trace,
        )

    def _path(
        self, model: Model, state: State, vector: jax.Array, is_leaving: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """For all variables. Also its slope, and whether any moves that the model leaves out."""
        point, box = state.point, self.box
        is_bent = is_leaving & jnp.any(jnp.abs(vector) > 0)
        path = when(is_bent, lambda: self._off_the_saddle(model, state, vector), vector)
        if box is None:
            return path, jnp.sum(point.gradient * path), jnp.array(False)
        is_alone = ~model.is_free & ~box.holds(point.x, point.gradient) & ~is_leaving
        path = jnp.where(is_alone, -point.gradient / model.scales, path)
        feasible = jnp.where(is_alone, box.project(point.x + path) - point.x, path)
        return path, jnp.sum(point.gradient * feasible), jnp.any(is_alone & (feasible != 0))

    def _off_the_saddle(self, model: Model, state: State, vector: jax.Array) -> jax.Array:
        """A direction of negative curvature gets a sign that does not rise, and a length."""
        vector = jnp.where(jnp.sum(model.gradient * vector) > 0, -vector, vector)
        if self.box is not None:
            ways = [jnp.where(self.box.blocks(state.point.x, v), 0, v) for v in (vector, -vector)]
            ahead, back = map(model.curvature, ways)
            vector = jnp.where(ahead < 0, ways[0], jnp.where(back < 0, ways[1], 0))
        # As long as x, or else 1. The line search does the rest.
        sizes = Rounding(model, state.point, state.reach, self.eps).hidden_sizes
        size, own = model.size(sizes), model.size(vector)
        length = jnp.where(size > 0, jnp.sqrt(size / own), 1 / jnp.max(jnp.abs(vector)))
        return jnp.where(own > 0, length * vector, 0)

    def _inside(self, x: jax.Array) -> Iterate:
        if self.box is None:
            return self.evaluate(x)
        steepest = 1 if self.gtol is None else jnp.maximum(1, 2 * self.gtol)
        return with_one_sided_slopes(self.evaluate, self.box, self.box.project(x), steepest)

    def _trial(self, start: Iterate, step: jax.Array) -> Iterate:
        """A step has overshot if it ends on a singular bound from which `f` falls inwards."""
        point = self._inside(start.x + step)
        if point.offset is None:
            return point
        has_overshot = (point.offset * point.gradient < 0) & (point.x != start.x)
        return point._replace(value=jnp.where(has_overshot.any(), jnp.nan, point.value))

    def _with_zeros_if_better(self, point: Iterate, is_zeroed: jax.Array) -> Iterate:
        def tried() -> Iterate:
            other = self._trial(point, jnp.where(is_zeroed, -point.x, 0))
            is_better = (other.value <= point.value) & (self._norm(other) <= self._norm(point))
            return chosen(is_better, other, point)

        return when(is_zeroed.any(), tried, point)

    def _norm(self, point: Iterate) -> jax.Array:
        """Of the gradient, where no bound holds it."""
        gradient = point.gradient
        if self.box is not None:
            gradient = jnp.where(self.box.holds(point.x, gradient), 0, gradient)
        # At unit size the squares can neither overflow nor vanish.
        largest = jnp.maximum(jnp.max(jnp.abs(gradient)), jnp.finfo(gradient.dtype).tiny)
        return largest * jnp.sqrt(jnp.sum((gradient / largest) ** 2))

    def _passes(self, norm: jax.Array) -> jax.Array:
        return norm <= (0 if self.gtol is None else self.gtol)

    def _tolerance(self, state: State) -> jax.Array:
        """The share of the residual that conjugate gradients may leave."""
        n = state.reach.size
        if n < _LEAST_SOLVED_LOOSELY:
            return jnp.zeros_like(state.norm)
        enough = 0 if self.gtol is None else _GTOL_MARGIN * self.gtol / state.norm
        forcing = jnp.minimum(jnp.maximum(state.fall**2, enough), _LOOSEST)
        return jnp.where(state.is_stationary, _MODE_SHARE / n**0.5, forcing)
