"""The default stopping test: x is as close to stationary as rounding lets it come.

Each test compares quantities of the same units, so no scale of f or of a variable enters, and
adding a constant to f is not enough to pass one. The tests look at the last point, so a start that
lay far off loosens none. The *decrement* is the fall in f that the gradient predicts for a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .direction import SearchDirection, negligible_shift
from .line_search import Iterate, NoiseLevels
from .model import QuadraticModel

# A step below this power of eps, relative to its variable, is *short*: it changes nothing. The
# power is near 1, since at a degenerate minimum only this test tells a slow approach from an end.
_SHORT_POWER = 0.8
# A variable may be on its way to zero once it has fallen to eps times its largest magnitude, or to
# this share if that is smaller.
_VANISHED = 1e-9
# A change in a long sum below this power of eps may be rounding alone.
LEVEL_POWER = 2 / 3
# A change in the value above this power of eps is never taken for noise, since a steep wall looks
# just like noise.
_NOISE_CEILING_POWER = 1 / 2
# Along a tiny step, the value may carry this many times its expected rounding error. A search that
# trusted the value there would walk into a chance dip of the noise, and find no way out.
_TINY_STEP_MARGIN = 10
# A gradient within this many rounding units of `|H| |x|` is what rounding x would give.
_GRADIENT_UNITS = 4
# Newton's decrement has stalled if a step leaves this share of it.
_STALLED = 0.5
# The squared relative step that noise may cause, in an objective that keeps only six digits.
_NOISIEST = 1e-12
# The share of a step over which the gradient is tested for noise. Over so short a distance, a
# smooth gradient follows the Hessian to within a half.
_NOISE_TEST_SHARE = 2.0**-10
# Along a step that may be short, that test moves a variable by at most this share of itself. Beside
# a barrier the curvature changes over a longer distance, which would look like noise.
_MOST_MOVED = 2.0**-6
# The gradient is noise if it departs from the Hessian's prediction by this share, or more.
_NOISY_DEPARTURE = 0.5
# Damping of up to this many negligible shifts is not counted. A step is *lightly damped* if the
# other damping gives at most this share of its decrement.
_UNCOUNTED_SHIFTS, _LIGHT_DAMPING = 2, 0.5


class RoundingLevels(NamedTuple):
    """Estimates what rounding can hide at a point, in the variables, value and gradient."""

    model: QuadraticModel
    point: Iterate
    # The largest magnitude that each variable has had.
    reach: jax.Array
    eps: float

    @property
    def magnitudes(self) -> jax.Array:
        return jnp.abs(self.point.x)

    @property
    def hidden_sizes(self) -> jax.Array:
        """How large the numbers may be that `f` adds to each variable.

        For example, `f` may add a displacement to a position at rest, which x does not show. Such
        numbers are taken to be at most 1, and no larger than the variable has ever been.
        """
        return jnp.maximum(self.magnitudes, jnp.minimum(self.reach, 1))

    @property
    def level(self) -> jax.Array:
        """The rounding error to expect in the value, whose terms may also have cancelled."""
        terms = jnp.sum(jnp.abs(self.model.diagonal) * self.hidden_sizes * self.hidden_sizes)
        return self._in_value(LEVEL_POWER) + self.eps * terms

    def noise_levels(self, known_noise: jax.Array, is_tiny_step: jax.Array) -> NoiseLevels:
        """Returns the levels for a line search. `known_noise` was seen in the value earlier."""
        level = jnp.where(is_tiny_step, _TINY_STEP_MARGIN, 1).astype(self.reach.dtype) * self.level
        hidden = self.eps**LEVEL_POWER * self.model.squared_norm(jnp.maximum(self.magnitudes, 1))
        ceiling = self._in_value(_NOISE_CEILING_POWER) + hidden
        sizes = jnp.where(self.magnitudes > 0, self.magnitudes, self.eps * self.hidden_sizes)
        return NoiseLevels(jnp.maximum(level, known_noise), ceiling, self.eps * sizes)

    def significant(self, step: jax.Array) -> jax.Array:
        """Returns the step, with zeros where it is too short to change its variable."""
        return jnp.where(jnp.abs(step) <= self.eps**_SHORT_POWER * self.magnitudes, 0, step)

    def vanishing(self, x: jax.Array) -> jax.Array:
        """Marks the variables of the next point `x` that are nearly zero, once no others move.

        A step towards zero is never short relative to its variable, so zero itself must be tried.
        """
        is_small = jnp.abs(x) <= min(self.eps, _VANISHED) * self.reach
        is_at_rest = self.significant(x - self.point.x) == 0
        return is_small & (x != 0) & jnp.all(is_small | is_at_rest)

    def is_short(self, step: jax.Array) -> jax.Array:
        return jnp.all(self.significant(step) == 0)

    def may_be_short(self, step: jax.Array) -> jax.Array:
        """Whether the step is short beside the numbers that `f` may add to the variables."""
        return jnp.all(jnp.abs(step) <= self.eps**_SHORT_POWER * self.hidden_sizes)

    def may_be_noise(self, step: jax.Array, decrement: jax.Array) -> jax.Array:
        """Whether the step or its decrement is so small that noise could have caused it."""
        limit = max(self.eps, _NOISIEST) * self.model.squared_norm(self.hidden_sizes)
        is_small = self.model.squared_norm(step) <= limit
        # If the start and the value are zero, they give no scale, so the step is compared with 1.
        is_small |= jnp.max(jnp.abs(step)) <= self.eps**_SHORT_POWER
        return is_small | (decrement <= self._in_value(1))

    def only_rounding_is_left(
        self,
        direction: SearchDirection,
        is_stalled_at_noise: jax.Array,
        is_wanted: jax.Array,
        evaluate: Callable[[jax.Array], Iterate],
    ) -> jax.Array:
        """Whether only rounding is left, so that no further step can improve the point.

        That holds if a lightly damped step is short. Any other step that may be short, or that
        has stalled, needs more evidence: the gradient is within its rounding error, or the step is
        lightly damped and useless. The result is false unless the test `is_wanted`.
        """
        model, step, no = self.model, direction.vector, jnp.array(False)
        is_short = self.is_short(step)
        # A heavily damped step is short, and stalls, at any point, so it proves nothing.
        uncounted = _UNCOUNTED_SHIFTS * negligible_shift(self.eps) * jnp.abs(model.diagonal)
        excess = direction.added - uncounted
        damping, decrement = jnp.sum(excess * step * step), -jnp.sum(model.gradient * step)
        is_lightly_damped = damping / _LIGHT_DAMPING <= decrement

        def is_rounded_or_noise() -> jax.Array:
            # The componentwise backward error of Oettli and Prager (1964).
            share = jnp.where(is_short, self.eps**_SHORT_POWER, _GRADIENT_UNITS * self.eps)
            limit = share * (model.matrix.absolute() @ self.magnitudes)
            is_rounded = jnp.all((jnp.abs(model.gradient) <= limit) & jnp.isfinite(limit))
            is_useless = self._is_blocked(step) | self._is_noise(step, evaluate)
            return is_rounded | (is_lightly_damped & is_useless)

        is_plain = is_short & is_lightly_damped
        is_suspect = is_wanted & ~is_plain & (self.may_be_short(step) | is_stalled_at_noise)
        return computed_if(is_suspect, is_rounded_or_noise, no) | (is_wanted & is_plain)

    def _is_blocked(self, step: jax.Array) -> jax.Array:
        """Whether the step gains nothing without its components that are lost in rounding.

        Variables near zero can follow a step that is far too short to move the larger variables,
        for which it is meant.
        """
        part = self.significant(step)
        gain, curvature = -jnp.sum(self.model.gradient * part), self.model.curvature(part)
        return (curvature > 0) & (2 * gain <= curvature)

    def _is_noise(self, step: jax.Array, evaluate: Callable[[jax.Array], Iterate]) -> jax.Array:
        """Whether the gradient fails to follow the Hessian over a small part of the step.

        This tells noise from slow progress, which stalls too but has a smooth gradient.
        """
        model, point = self.model, self.point
        is_limited = self.may_be_short(step) & (point.x != 0)
        limit = jnp.where(is_limited, _MOST_MOVED * self.magnitudes, jnp.inf)
        near = evaluate(point.x + jnp.clip(_NOISE_TEST_SHARE * step, -limit, limit))
        moved = near.x - point.x
        # Rounding may leave most variables where they were, so the prediction is for what did move.
        predicted = model.matrix @ moved / _NOISE_TEST_SHARE
        change = jnp.where(model.is_free, near.gradient - point.gradient, 0) / _NOISE_TEST_SHARE
        surprise, expected = (
            jnp.sum(vector / model.scales * vector)
            for vector in (change - predicted, predicted * _NOISY_DEPARTURE)
        )
        return jnp.isfinite(surprise) & ((surprise >= expected) | jnp.all(moved == 0))

    def _in_value(self, power: float) -> jax.Array:
        """Returns the value's magnitude, times the coarsest rounding unit to this `power`."""
        eps = max(self.eps, float(jnp.finfo(self.point.value.dtype).eps))
        return eps**power * jnp.abs(self.point.value).astype(self.reach.dtype)


def has_stalled(decrement: jax.Array | float, earlier: jax.Array | float) -> jax.Array | bool:
    return decrement >= _STALLED * earlier
