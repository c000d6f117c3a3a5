"""Leaps along a curved valley, which also test a sum of squares whose cost hardly falls.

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

from .._base.batching import tree_where
from .driver import RUNNING, STEP_LIMIT
from .iteration import AcceptancePart, Newton, NewtonState
from .line_search import LineSearchResult
from .proposal import Proposal
from .small_fall import FallHistory, FallTest, shift_of

# A damped step crawls if its decrement keeps this share of the last one.
_CRAWLING = 0.9
# The crawling steps in a row that lead to a leap, and their growth after each leap that fails.
_FIRST_PATIENCE, _PATIENCE_GROWTH = 3, 3
# The steps that a leap has to undercut the cost, including its own.
_LEAP_STEPS = 4
# A leap divides the shift by this, and so is up to this many times as long as the last step.
_LEAP_LENGTH = 100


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
    history: FallHistory


class _Outcome(NamedTuple):
    """How a leap stands after one more step. Outside a leap, all three are false."""

    # Whether the cost is still above that before the leap, and whether the leap has failed.
    is_away: jax.Array
    fails: jax.Array
    # Whether a leap that tested a point has ended, and has gained nothing much.
    confirms: jax.Array


@dataclass(frozen=True)
class Leaping:
    """Runs a damped method with leaps, as a `Method` that `driver.run` runs."""

    method: Newton
    test: FallTest
    # The largest shift that counts as none.
    least_shift: float
    max_steps: int

    def init(self, x: jax.Array) -> LeapState:
        start, zero = self.method.init(x), jnp.int32(0)
        counts, saved = (zero, zero, jnp.int32(_FIRST_PATIENCE)), start._replace(trace=None)
        history = FallHistory.starting_at(start.point.x)
        return LeapState(start, saved, *counts, jnp.array(False), history)

    def step(self, state: LeapState) -> LeapState:
        old, test, is_leaping = state.current, self.test, state.steps_left > 0
        acceptance = _MayRise(self.method.acceptance, state.steps_left == _LEAP_STEPS)
        new = replace(self.method, acceptance=acceptance).step(old)
        is_away, fails, confirms = self._outcome(state, new)
        history = tree_where(is_leaping, state.history, test.after(state.history, old, new))

        decrement, is_damped = new.progress.decrement, shift_of(old) > self.least_shift
        is_step = ~is_away & (new.progress.status == RUNNING) & (decrement > 0)
        is_small = test.is_small(history, old, new, is_step)
        # After a step that the model predicted well, the shift falls quickly by itself.
        is_limited = is_step & is_damped & (new.direction_state.damping.whole == 0)
        is_trusted = ~is_damped | (is_limited & ~is_leaping & test.was_released(history, old))
        is_done = (is_small & is_trusted) | confirms
        is_crawling = is_limited & (decrement >= _CRAWLING * old.progress.decrement)
        crawls = jnp.where(is_crawling, state.crawls + 1, 0)
        leaps = ((crawls >= state.patience) | (is_small & is_limited)) & ~is_done
        leaps &= ~new.progress.is_stationary & jnp.isfinite(decrement)

        saved, goes_on = tree_where(leaps, new._replace(trace=None), state.saved), is_away & ~fails
        new = test.ended_if(is_done, history, tree_where(fails, self._back_at(saved, new), new))
        lighter = jnp.maximum(shift_of(new) / _LEAP_LENGTH, self.least_shift)
        # A larger shift keeps the steps after a leap from moving further along the valley.
        resumed = jnp.where(goes_on, _LEAP_LENGTH, 1) * shift_of(saved)
        shift = jnp.where(leaps, lighter, jnp.where(is_leaping, resumed, shift_of(new)))
        return LeapState(
            _with_shift(new, shift),
            saved,
            jnp.where(leaps, _LEAP_STEPS, jnp.where(goes_on, state.steps_left - 1, 0)),
            jnp.where(leaps, 0, crawls),
            jnp.where(fails, _PATIENCE_GROWTH, 1) * state.patience,
            jnp.where(leaps, is_small, state.is_test),
            history,
        )

    def terminate(self, state: LeapState) -> jax.Array:
        return self.method.terminate(state.current)

    def last(self, state: LeapState) -> NewtonState:
        return state.current

    def _outcome(self, state: LeapState, new: NewtonState) -> _Outcome:
        is_leaping, before = state.steps_left > 0, state.saved.point.value
        is_away = is_leaping & ~(new.point.value < before)
        fails = is_away & ((state.steps_left == 1) | (new.progress.status != RUNNING))
        is_futile = self.test.is_futile(jnp.where(is_away, 0, before - new.point.value), before)
        return _Outcome(is_away, fails, state.is_test & is_leaping & (fails | ~is_away) & is_futile)

    def _back_at(self, saved: NewtonState, new: NewtonState) -> NewtonState:
        """Returns the state from before a leap, with the steps that have been taken since."""
        steps = new.progress.steps
        status = jnp.where(steps < self.max_steps, jnp.int32(RUNNING), STEP_LIMIT)
        progress = saved.progress._replace(steps=steps, status=status)
        return saved._replace(progress=progress, trace=new.trace)


def _with_shift(state: NewtonState, shift: jax.Array) -> NewtonState:
    damping = state.direction_state.damping._replace(shift=shift)
    return state._replace(direction_state=state.direction_state._replace(damping=damping))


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
