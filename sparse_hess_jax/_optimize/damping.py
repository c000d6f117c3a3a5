"""What is added to the Hessian's diagonal, and how that changes from step to step.

The *shift* makes the matrix positive definite. It is a multiple of each variable's scale, so that
units do not matter (Moré 1978). The *brake* grows with each variable's slope. It keeps a variable
that has lost its curvature within about 1 / brake, as a trust region would, leaves those that are
at rest alone, and fades with the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .line_search import LineSearchOptions, LineSearchResult
from .model import QuadraticModel

# It hardly bends the step, and the search grows it quickly.
_FIRST_SHIFT = 1e-3
# With this the diagonal outweighs the rest of most matrices.
_RELAXING_SHIFT = 10.0
# A whole step divides the brake by this, and the shift by a power that rises while no try fails.
_DECAY = 3.0
# A shift that gives less than this share of the curvature along a step is dropped.
_IDLE_SHIFT = 1e-3
# Far from a minimum a few short steps are usual. So many in a row, or one so short, set the brake.
_SHORT_STEPS, _VERY_SHORT = 3, 0.01
# Steps also fall short for a while on the way to a regular minimum, where Newton's is the best.
_STEEP_ENDS_BEFORE_LENGTHENING = 3
# The minimum of x**p lies p - 1 Newton steps away. A shifted step has no length of its own.
_LONGEST_PLAIN, _LONGEST_SHIFTED = 4, 64


def grip(model: QuadraticModel) -> jax.Array:
    """What a unit of brake adds. With the slope to the power 1 or 2, denoising takes longer."""
    slopes = jnp.abs(model.gradient)
    return slopes * jnp.sqrt(slopes / jnp.maximum(jnp.mean(slopes), jnp.finfo(slopes.dtype).tiny))


class Damping(NamedTuple):
    # The shift to try first, and the least to try if that fails.
    shift: jax.Array
    fallback: jax.Array
    brake: jax.Array
    # How many of the latest steps were so.
    whole: jax.Array
    short: jax.Array
    steep: jax.Array

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Damping":
        zero, never = jnp.zeros((), dtype), jnp.int32(0)
        return cls(zero, zero + _FIRST_SHIFT, zero, never, never, never)

    def relaxing(self) -> "Damping":
        """For a step much like Jacobi's, which rounds fewer variables anew than Newton's does."""
        return self._replace(shift=jnp.maximum(self.shift, _RELAXING_SHIFT))

    def longest_step(self, shift: jax.Array, rule: LineSearchOptions) -> jax.Array:
        is_degenerate = self.steep >= _STEEP_ENDS_BEFORE_LENGTHENING
        longest = jnp.where(
            shift > 0, _LONGEST_SHIFTED, jnp.where(is_degenerate, _LONGEST_PLAIN, 0)
        )
        # One who asks for short steps gets no long ones.
        return jnp.where(rule.initial_step < 1, 0, longest).astype(shift.dtype)

    def after(
        self,
        model: QuadraticModel,
        direction: jax.Array,
        shift: jax.Array,
        move: LineSearchResult,
        rule: LineSearchOptions,
        may_brake: jax.Array,
    ) -> "Damping":
        share, decrement = move.length / rule.initial_step, -jnp.sum(model.gradient * direction)
        is_whole = share >= 1
        whole = jnp.where(is_whole & (shift <= self.shift), self.whole + 1, 0)
        short = jnp.where(is_whole, 0, self.short + 1)

        less = shift / _DECAY ** jnp.maximum(whole - 1, 1).astype(shift.dtype)
        less = jnp.where(shift * model.size(direction) < _IDLE_SHIFT * decrement, 0, less)
        # With this much more, the step would have come out as long as it was taken.
        taken = share * direction
        more = (1 - share) * share * decrement / jnp.sum(grip(model) * taken * taken)
        is_crawling = (self.brake > 0) | (short >= _SHORT_STEPS) | (share < _VERY_SHORT)
        more = jnp.where(is_crawling & may_brake & jnp.isfinite(more), more, 0)
        return Damping(
            jnp.where(is_whole, less, shift),
            jnp.where(shift > 0, shift / _DECAY, self.fallback),
            jnp.where(is_whole, self.brake / _DECAY, self.brake + more),
            whole,
            short,
            jnp.where(move.fell_short, self.steep + 1, 0),
        )
