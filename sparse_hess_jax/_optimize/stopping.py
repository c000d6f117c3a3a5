"""The default stop: x is as close to stationary as rounding lets it come.

Each test compares like with like, so no scale of f or of a variable enters, and a constant added to
f cannot pass one alone. The tests look at the last point: a start that lay far off loosens none.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.members import when
from .direction import SearchDirection, negligible_shift
from .line_search import Iterate, NoiseLevels
from .model import QuadraticModel

# A step below this power of eps, relative to its variable, changes nothing. It is near 1, since at
# a degenerate minimum only this tells a slow approach from an end.
_SHORT_POWER = 0.8
# A variable that has fallen to eps of the most that it has been, and at least to this share, may be
# on its way to zero.
_VANISHED = 1e-9
# A change in a long sum below this power of eps may be rounding alone.
LEVEL_POWER = 2 / 3
# A gradient within this many rounding units of `|H| |x|` is what rounding x would give.
_GRADIENT_UNITS = 4
# Newton's decrement has stalled if a step leaves this share of it.
_STALLED = 0.5
# The squared relative step that noise may cause, in an objective that keeps only six digits.
_NOISIEST = 1e-12
# Over this share of a step, a gradient that is not noise follows the Hessian to within a half.
_PROBE = 2.0**-10


class RoundingLevels(NamedTuple):
    """What rounding can hide at a point."""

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

        A displacement from rest is added to positions that x does not show. They are taken to be
        at most 1, and no larger than the variable has ever been.
        """
        return jnp.maximum(self.magnitudes, jnp.minimum(self.reach, 1))

    @property
    def level(self) -> jax.Array:
        """In the value, whose terms may also have cancelled."""
        terms = jnp.sum(jnp.abs(self.model.diagonal) * self.hidden_sizes * self.hidden_sizes)
        return self._in_value(LEVEL_POWER) + self.eps * terms

    def noise_levels(self, known_noise: jax.Array) -> NoiseLevels:
        hidden = self.eps**LEVEL_POWER * self.model.size(jnp.maximum(self.magnitudes, 1))
        ceiling = self._in_value(1 / 2) + hidden
        sizes = jnp.where(self.magnitudes > 0, self.magnitudes, self.eps * self.hidden_sizes)
        return NoiseLevels(jnp.maximum(self.level, known_noise), ceiling, self.eps * sizes)

    def significant(self, step: jax.Array) -> jax.Array:
        """The step, with zeros where it is too short to change its variable."""
        return jnp.where(jnp.abs(step) <= self.eps**_SHORT_POWER * self.magnitudes, 0, step)

    def vanishing(self, x: jax.Array) -> jax.Array:
        """Of the next point `x`: the variables that near zero, once no others move.

        Beside its own variable, no step towards zero is ever short. So zero itself must be tried.
        """
        is_small = jnp.abs(x) <= min(self.eps, _VANISHED) * self.reach
        is_at_rest = self.significant(x - self.point.x) == 0
        return is_small & (x != 0) & jnp.all(is_small | is_at_rest)

    def is_short(self, step: jax.Array) -> jax.Array:
        return jnp.all(self.significant(step) == 0)

    def may_be_noise(self, step: jax.Array, decrement: jax.Array) -> jax.Array:
        most = max(self.eps, _NOISIEST) * self.model.size(self.hidden_sizes)
        is_small = self.model.size(step) <= most
        # At a start of zeros, with a value of zero, only the numbers near 1 are left to go by.
        is_small |= jnp.max(jnp.abs(step)) <= self.eps**_SHORT_POWER
        return is_small | (decrement <= self._in_value(1))

    def is_all_that_is_left(
        self,
        direction: SearchDirection,
        is_stalled_at_noise: jax.Array,
        is_wanted: jax.Array,
        evaluate: Callable[[jax.Array], Iterate],
    ) -> jax.Array:
        model, step, no = self.model, direction.vector, jnp.array(False)
        is_short = self.is_short(step)
        # A heavily damped step is short, and stalls, anywhere.
        excess = direction.added - 2 * negligible_shift(self.eps) * jnp.abs(model.diagonal)
        is_undamped = 2 * jnp.sum(excess * step * step) <= -jnp.sum(model.gradient * step)

        def is_rounded_or_noise() -> jax.Array:
            # The componentwise backward error of Oettli and Prager (1964).
            share = jnp.where(is_short, self.eps**_SHORT_POWER, _GRADIENT_UNITS * self.eps)
            most = share * (model.matrix.absolute() @ self.magnitudes)
            is_rounded = jnp.all((jnp.abs(model.gradient) <= most) & jnp.isfinite(most))
            is_useless = self._is_blocked(step) | self._is_noise(step, evaluate)
            return is_rounded | (is_undamped & is_useless)

        is_plain = is_short & is_undamped
        is_suspect = is_wanted & ~is_plain & (is_short | is_stalled_at_noise)
        return when(is_suspect, is_rounded_or_noise, no) | (is_wanted & is_plain)

    def _is_blocked(self, step: jax.Array) -> jax.Array:
        """Whether the part of the step that can be taken gains nothing without the rest.

        Variables near zero can follow a step far too short to move the others that it is meant for.
        """
        part = self.significant(step)
        gain, curvature = -jnp.sum(self.model.gradient * part), self.model.curvature(part)
        return (curvature > 0) & (2 * gain <= curvature)

    def _is_noise(self, step: jax.Array, evaluate: Callable[[jax.Array], Iterate]) -> jax.Array:
        """Slow progress stalls too, but its gradient is smooth."""
        model, point = self.model, self.point
        near = evaluate(point.x + _PROBE * step)
        moved = near.x - point.x
        surprise = (
            jnp.where(model.is_free, near.gradient - point.gradient, 0) - model.matrix @ moved
        )
        surprise, expected = (
            jnp.sum(own / model.scales * own) for own in (surprise / _PROBE, model.gradient / 2)
        )
        return jnp.isfinite(surprise) & ((surprise >= expected) | jnp.all(moved == 0))

    def _in_value(self, power: float) -> jax.Array:
        eps = max(self.eps, float(jnp.finfo(self.point.value.dtype).eps))
        return eps**power * jnp.abs(self.point.value).astype(self.reach.dtype)


def has_stalled(decrement: jax.Array, earlier: jax.Array) -> jax.Array:
    return decrement >= _STALLED * earlier
