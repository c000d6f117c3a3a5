"""The damping that is added to the Hessian's diagonal, and how it changes from step to step.

The damping has two parts. The *shift* makes the matrix positive definite. It multiplies each
variable's scale of curvature, so that units do not matter (Moré 1978). The *brake* damps each
variable more, the steeper its slope. It keeps the step of a variable that has lost its curvature
within about 1 / brake, as a trust region would, leaves variables at rest alone, and fades with the
gradient.

A step is *whole* if the line search did not shorten it, and *short* otherwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .line_search import LineSearchOptions, LineSearchResult
from .model import QuadraticModel

# The first shift to try. It hardly bends the step, and grows quickly if it is too small.
_FIRST_SHIFT = 1e-3
# With this shift, the diagonal outweighs the other entries of most matrices.
_DOMINANT_SHIFT = 10.0
# A whole step divides the brake by this. It divides the shift by a power of this, which rises while
# steps stay whole and need no larger shift.
_DECAY = 3.0
# A shift that gives less than this share of the curvature along a step is dropped.
_IDLE_SHIFT = 1e-3
# The brake comes on after this many short steps in a row, since a few are usual far from a minimum,
# or after one step that is cut below this share of its length.
_SHORT_STEPS, _VERY_SHORT = 3, 0.01
# Unshifted steps are lengthened only after this many in a row have ended on a steep slope. A few do
# so on the way to a regular minimum too, where Newton's own length is the best.
_STEEP_ENDS_BEFORE_LENGTHENING = 3
# The largest multiples of an unshifted and of a shifted step that are tried. The minimum of x**p
# lies p - 1 Newton steps away. A shifted step has no natural length.
_LONGEST_PLAIN, _LONGEST_SHIFTED = 4, 64


def brake_weights(model: QuadraticModel) -> jax.Array:
    """Returns what one unit of brake adds to each diagonal entry.

    It grows with the slope to the power 1.5. With the power 1 or 2, denoising problems take longer.
    """
    slopes = jnp.abs(model.gradient)
    return slopes * jnp.sqrt(slopes / jnp.maximum(jnp.mean(slopes), jnp.finfo(slopes.dtype).tiny))


class Damping(NamedTuple):
    """The shift and the brake for the next step, and the counts of steps that adapt them."""

    # The shift to try first, and the least to try if that fails.
    shift: jax.Array
    fallback: jax.Array
    brake: jax.Array
    # How many of the latest steps in a row were whole with no rise in the shift, were short, and
    # ended on a steep slope.
    whole: jax.Array
    short: jax.Array
    steep: jax.Array

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Damping":
        zero, never = jnp.zeros((), dtype), jnp.int32(0)
        return cls(zero, zero + _FIRST_SHIFT, zero, never, never, never)

    def nearly_diagonal(self) -> "Damping":
        """Returns a damping so large that the next step is nearly a diagonal (Jacobi) step.

        It is tried when rounding keeps the gradient above `gtol`. Newton's step changes the last
        bits of every variable, which brings new rounding errors. A diagonal step changes only the
        variables whose own slopes are large.
        """
        return self._replace(shift=jnp.maximum(self.shift, _DOMINANT_SHIFT))

    def longest_step(self, shift: jax.Array, search_options: LineSearchOptions) -> jax.Array:
        """Returns the largest multiple to which the line search may lengthen a step, or 0."""
        is_degenerate = self.steep >= _STEEP_ENDS_BEFORE_LENGTHENING
        longest = jnp.where(
            shift > 0, _LONGEST_SHIFTED, jnp.where(is_degenerate, _LONGEST_PLAIN, 0)
        )
        # A user who asks for short steps gets no long ones.
        return jnp.where(search_options.initial_step < 1, 0, longest).astype(shift.dtype)

    def after(
        self,
        model: QuadraticModel,
        direction: jax.Array,
        shift: jax.Array,
        move: LineSearchResult,
        search_options: LineSearchOptions,
        may_brake: jax.Array,
    ) -> "Damping":
        """Returns the next damping, after the line search `move` along `direction`.

        `shift` is the one that gave the direction. The brake grows only if `may_brake` is set,
        which it is not when rounding noise may be what shortened the step.
        """
        share, decrement = (
            move.length / search_options.initial_step,
            -jnp.sum(model.gradient * direction),
        )
        is_whole = share >= 1
        whole = jnp.where(is_whole & (shift <= self.shift), self.whole + 1, 0)
        short = jnp.where(is_whole, 0, self.short + 1)

        # The longer the run of whole steps, the faster the shift falls.
        smaller_shift = shift / _DECAY ** jnp.maximum(whole - 1, 1).astype(shift.dtype)
        smaller_shift = jnp.where(
            shift * model.squared_norm(direction) < _IDLE_SHIFT * decrement, 0, smaller_shift
        )
        # With `extra_brake` added, the step would have come out at the accepted length: the brake's
        # curvature along `taken` makes up what the model's curvature, `share**2 * decrement`, lacks
        # to balance the slope, `share * decrement`.
        taken = share * direction
        extra_brake = (
            (1 - share) * share * decrement / jnp.sum(brake_weights(model) * taken * taken)
        )
        is_crawling = (self.brake > 0) | (short >= _SHORT_STEPS) | (share < _VERY_SHORT)
        extra_brake = jnp.where(is_crawling & may_brake & jnp.isfinite(extra_brake), extra_brake, 0)
        return Damping(
            jnp.where(is_whole, smaller_shift, shift),
            jnp.where(shift > 0, shift / _DECAY, self.fallback),
            jnp.where(is_whole, self.brake / _DECAY, self.brake + extra_brake),
            whole,
            short,
            jnp.where(move.ended_steep, self.steep + 1, 0),
        )
