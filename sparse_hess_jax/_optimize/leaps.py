"""Leaps along a curved valley, and the test that ends a sum of squares whose cost hardly falls.

In a narrow, curved valley, only short steps lower the cost, so a damped method crawls and may seem
to have converged. A *leap* is a far less damped step, taken even if the cost rises. The next steps
lead down to the valley's floor, much further on. If they do not undercut the cost from before the
leap, the run goes back there. This is the watchdog technique of Chamberlain and others (1982).

The *decrement* is the fall in the cost that the gradient predicts for a step, and twice the fall
that the quadratic model does. The *shift* is the multiple of the diagonal that damps a step.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if, tree_where
from .bounded_objective import BoundedObjective
from .driver import CONVERGED, RUNNING, STEP_LIMIT
from .iteration import AcceptancePart, Newton, NewtonState
from .line_search import Iterate, LineSearchResult
from .proposal import Proposal
from .stopping import has_stalled

# A damped step crawls if its decrement keeps this share of the last one.
_CRAWLING = 0.9
# The crawling steps in a row that lead to a leap, and their growth after each leap that fails.
_FIRST_PATIENCE, _PATIENCE_GROWTH = 3, 3
# The steps that a leap has to undercut the cost, including its own.
_LEAP_STEPS = 4
# A leap divides the shift by this, and so is up to this many times as long as the last step.
_LEAP_LENGTH = 100
# A leap that gains less than this many tolerances confirms that the damping has hidden nothing.
_FUTILE_GAIN = 10
# At a minimum, no variable alone may promise this share of the cost, unless the user allows more.
# It is the squared cosine between the residuals and that variable's column of the Jacobian.
_FLAT = 1e-8


class FallTolerances(NamedTuple):
    """The shares of the cost that a step must promise, where convergence is slow and is fast."""

    slow: Any
    fast: Any


class LeapState(NamedTuple):
    current: NewtonState
    # The state before the latest leap, without its trace.
    saved: NewtonState
    # The steps that the leap has left, or zero if there is no leap.
    steps_left: jax.Array
    # How many steps in a row have crawled, and how many lead to a leap.
    crawls: jax.Array
    patience: jax.Array
    # Whether the leap tests a point at which a damped step promised less than the tolerance.
    is_test: jax.Array
    # The largest scale of curvature that each variable has had outside a leap.
    largest_scales: jax.Array


@dataclass(frozen=True)
class Leaping:
    """Runs a damped method with leaps, as a `Method` that `driver.run` runs."""

    method: Newton
    objective: BoundedObjective
    tolerances: FallTolerances
    # The largest shift that counts as none.
    least_shift: float
    max_steps: int

    def init(self, x: jax.Array) -> LeapState:
        start, zero = self.method.init(x), jnp.int32(0)
        counts, saved = (zero, zero, jnp.int32(_FIRST_PATIENCE)), start._replace(trace=None)
        return LeapState(start, saved, *counts, jnp.array(False), jnp.zeros_like(start.point.x))

    def step(self, state: LeapState) -> LeapState:
        old, saved = state.current, state.saved
        acceptance = _MayRise(self.method.acceptance, state.steps_left == _LEAP_STEPS)
        new = replace(self.method, acceptance=acceptance).step(old)
        is_away = (state.steps_left > 0) & ~(new.point.value < saved.point.value)
        fails = is_away & ((state.steps_left == 1) | (new.progress.status != RUNNING))
        gain = jnp.where(is_away, 0, saved.point.value - new.point.value)
        is_futile = gain <= _FUTILE_GAIN * self.tolerances.slow * jnp.abs(saved.point.value)
        is_confirmed = state.is_test & (state.steps_left > 0) & (fails | ~is_away) & is_futile
        scales = jnp.where(state.steps_left > 0, 0, new.direction_state.scales)
        scales = jnp.maximum(scales, state.largest_scales)

        decrement, earlier = new.progress.decrement, old.progress.decrement
        tolerance = jnp.where(has_stalled(decrement, earlier), *self.tolerances)
        is_step = ~is_away & (new.progress.status == RUNNING) & (decrement > 0)
        is_small = is_step & (decrement / 2 <= tolerance * jnp.abs(new.point.value))
        is_small = computed_if(is_small, lambda: self._is_flat(new.point, scales), is_small)
        is_damped = old.direction_state.damping.shift > self.least_shift
        # After a step that the model predicted well, the shift falls quickly by itself.
        is_limited = is_step & is_damped & (new.direction_state.damping.whole == 0)
        is_done = (is_small & ~is_damped) | is_confirmed
        crawls = jnp.where(is_limited & (decrement >= _CRAWLING * earlier), state.crawls + 1, 0)
        leaps = ((crawls >= state.patience) | (is_small & is_limited)) & ~is_done
        leaps &= ~new.progress.is_stationary & jnp.isfinite(decrement)

        saved = tree_where(leaps, new._replace(trace=None), saved)
        new = _ended_if(is_done, tree_where(fails, self._back_at(saved, new), new))
        damping = new.direction_state.damping
        lighter = jnp.maximum(damping.shift / _LEAP_LENGTH, self.least_shift)
        # A larger shift keeps the steps after a leap from moving further along the valley.
        resumed = jnp.where(is_away & ~fails, _LEAP_LENGTH, 1) * saved.direction_state.damping.shift
        shift = jnp.where(state.steps_left > 0, resumed, damping.shift)
        damping = damping._replace(shift=jnp.where(leaps, lighter, shift))
        return LeapState(
            new._replace(direction_state=new.direction_state._replace(damping=damping)),
            saved,
            jnp.where(leaps, _LEAP_STEPS, jnp.where(is_away & ~fails, state.steps_left - 1, 0)),
            jnp.where(leaps, 0, crawls),
            jnp.where(fails, _PATIENCE_GROWTH, 1) * state.patience,
            jnp.where(leaps, is_small, state.is_test),
            scales,
        )

    def terminate(self, state: LeapState) -> jax.Array:
        return self.method.terminate(state.current)

    def last(self, state: LeapState) -> NewtonState:
        return state.current

    def _is_flat(self, point: Iterate, scales: jax.Array) -> jax.Array:
        """Whether no single slope is steep. At a kink one is, although damped steps are tiny."""
        slopes = self.objective.projected_gradient(point)
        promised = jnp.max(slopes / scales * slopes) / 2
        return promised <= jnp.maximum(_FLAT, self.tolerances.fast) * jnp.abs(point.value)

    def _back_at(self, saved: NewtonState, new: NewtonState) -> NewtonState:
        """Returns the state from before a leap, with the steps that have been taken since."""
        steps = new.progress.steps
        status = jnp.where(steps < self.max_steps, jnp.int32(RUNNING), STEP_LIMIT)
        progress = saved.progress._replace(steps=steps, status=status)
        return saved._replace(progress=progress, trace=new.trace)


def _ended_if(is_done: jax.Array, state: NewtonState) -> NewtonState:
    """Marks the point as stationary if `is_done`, and ends the run at any stationary point.

    `JᵀJ` has no negative curvature to look for. Only variables that it ignores need another step.
    """
    progress, is_blind = state.progress, state.direction_state.is_ignored.any()
    is_stationary = progress.is_stationary | is_done
    ends = (progress.status == RUNNING) & is_stationary & ~is_blind
    status = jnp.where(ends, CONVERGED, progress.status)
    return state._replace(progress=progress._replace(status=status, is_stationary=is_stationary))


@dataclass(frozen=True)
class _MayRise:
    """Accepts steps as `acceptance` does, but for a leap takes any point of finite cost."""

    acceptance: AcceptancePart
    is_leap: jax.Array

    def accept(
        self, noise: jax.Array, proposal: Proposal, state: Any, assessment: Any
    ) -> tuple[LineSearchResult, jax.Array]:
        start = proposal.rounding.point
        ceiling = jnp.where(self.is_leap, start.value / proposal.rounding.eps, start.value)
        rounding = proposal.rounding._replace(point=start._replace(value=ceiling))
        move, noise = self.acceptance.accept(
            noise, proposal._replace(rounding=rounding), state, assessment
        )
        value = jnp.where(move.is_accepted, move.point.value, start.value)
        return move._replace(point=move.point._replace(value=value)), noise
