"""The test that ends a sum of squares whose cost hardly falls any more.

The *decrement* is the fall in the cost that the gradient predicts for a step, and twice the fall
that the quadratic model *promises*. The *shift* is the multiple of the diagonal that damps a step.
A damped step can promise little at any point, so a small promise ends a run only if less damping
has been tried, and has revealed nothing.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .bounded_objective import BoundedObjective
from .driver import CONVERGED, LINE_SEARCH_FAILED, RUNNING
from .iteration import NewtonState
from .stopping import has_stalled

# A fall of at most this many tolerances is futile.
_FUTILE = 10
# The damping hides nothing if it has fallen by this factor, and every promise since was futile.
_RELEASED = 10
# At a minimum, no variable alone may promise this share of the cost, unless the user allows more.
# It is the squared cosine between the residuals and that variable's column of the Jacobian.
_FLAT = 1e-8
# A column may vanish at a minimum, as that of `x**2 + 1` does. So its squared norm is taken to be
# at least this share of the largest that it has had.
_VANISHED = 1e-4
# A variable has run off if it has grown by this factor, and no longer changes any residual.
_RUN_OFF = 1e8


class FallTolerances(NamedTuple):
    """The shares of the cost that a step must promise, where convergence is slow and is fast."""

    slow: Any
    fast: Any


class FallHistory(NamedTuple):
    """What the test remembers of the steps outside leaps."""

    # For each variable, its magnitude at the start, and the largest scale of curvature so far.
    first_sizes: jax.Array
    largest_scales: jax.Array
    # The shift of the latest step whose promise was not futile.
    promising_shift: jax.Array

    @classmethod
    def starting_at(cls, x: jax.Array) -> "FallHistory":
        return cls(jnp.abs(x), jnp.zeros_like(x), jnp.zeros((), x.dtype))


@dataclass(frozen=True)
class FallTest:
    """Judges the step from the state `old` to the state `new`."""

    objective: BoundedObjective
    tolerances: FallTolerances
    eps: float

    def is_futile(self, fall: jax.Array, value: jax.Array) -> jax.Array:
        return fall <= _FUTILE * self.tolerances.slow * jnp.abs(value)

    def after(self, history: FallHistory, old: NewtonState, new: NewtonState) -> FallHistory:
        is_futile = self.is_futile(new.progress.decrement / 2, new.point.value)
        return history._replace(
            largest_scales=jnp.maximum(history.largest_scales, new.direction_state.scales),
            promising_shift=jnp.where(is_futile, history.promising_shift, shift_of(old)),
        )

    def is_small(
        self, history: FallHistory, old: NewtonState, new: NewtonState, is_wanted: jax.Array
    ) -> jax.Array:
        """Whether the promise was within the tolerance, and no single slope is steep.

        At a kink one slope is steep, although damped steps are tiny.
        """
        decrement, cost = new.progress.decrement, jnp.abs(new.point.value)
        tolerance = jnp.where(has_stalled(decrement, old.progress.decrement), *self.tolerances)
        is_small = is_wanted & (decrement / 2 <= tolerance * cost)

        def is_flat() -> jax.Array:
            slopes, learned = (
                self.objective.projected_gradient(new.point),
                new.direction_state.extra,
            )
            scales = jnp.maximum(learned.curvature.diagonal, _VANISHED * history.largest_scales)
            promised = jnp.max(slopes / scales * slopes) / 2
            return promised <= jnp.maximum(_FLAT, self.tolerances.fast) * cost

        return computed_if(is_small, is_flat, is_small)

    def was_released(self, history: FallHistory, old: NewtonState) -> jax.Array:
        """Whether the damping has fallen far since any step promised much."""
        return _RELEASED * shift_of(old) <= history.promising_shift

    def ended_if(self, is_done: jax.Array, history: FallHistory, state: NewtonState) -> NewtonState:
        """Marks the point as stationary if `is_done`, and ends the run at any stationary point.

        `JᵀJ` has no negative curvature to look for. Only variables that it ignores need another
        step. A run fails if it ends on a plateau, as that of `exp(-x)` for a huge x.
        """
        progress, is_blind = state.progress, state.direction_state.is_ignored.any()
        is_stationary = progress.is_stationary | is_done
        ends = (progress.status == RUNNING) & is_stationary & ~is_blind
        status = jnp.where(ends, CONVERGED, progress.status)
        has_ended = status == CONVERGED
        is_lost = computed_if(has_ended, lambda: self._has_run_off(history, state), has_ended)
        status = jnp.where(is_lost, LINE_SEARCH_FAILED, status)
        return state._replace(
            progress=progress._replace(status=status, is_stationary=is_stationary)
        )

    def _has_run_off(self, history: FallHistory, state: NewtonState) -> jax.Array:
        sizes, cost = jnp.abs(state.point.x), state.point.value.astype(state.point.x.dtype)
        has_grown = (history.first_sizes > 0) & (sizes / _RUN_OFF > history.first_sizes)
        norms, slopes = (
            jnp.sqrt(state.direction_state.extra.curvature.diagonal),
            state.point.gradient,
        )
        # A variable that a bound holds has no diagonal entry in the model, but it has a slope.
        is_idle = (norms * sizes <= self.eps * jnp.sqrt(cost)) & (
            abs(slopes) * sizes <= self.eps * cost
        )
        return (cost > 0) & jnp.any(has_grown & is_idle)


def shift_of(state: NewtonState) -> jax.Array:
    """Returns the shift for the step from `state`."""
    return state.direction_state.damping.shift
