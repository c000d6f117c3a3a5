"""Notices that the variables run off to infinity.

That shows an unbounded problem only if the constraints can be met, which rounding hides at such
sizes. So a run that has not yet seen a feasible point first goes back to its start, and seeks one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# A run has diverged once the variables or the objective have grown by this factor, whose square
# float32 just holds.
_MOST_GROWTH = 1e19
# Rounding may stall it before that. So it has also diverged after this many passes, which a far
# solution would not take, with a growth beyond this power of the rounding unit.
_FAR_PASSES, _FAR_POWER = 50, -0.85
# Up to this power, rounding hides no violation.
_NEAR_POWER = -0.25


class Divergence(NamedTuple):
    # The sizes of the variables and of the scaled objective at the start.
    size: jax.Array
    magnitude: jax.Array
    # The latest passes in a row that were far from the start.
    far_passes: jax.Array
    has_diverged: jax.Array
    was_feasible: jax.Array

    @classmethod
    def starting_at(cls, x: jax.Array, value: jax.Array) -> "Divergence":
        no = jnp.array(False)
        return cls(jnp.max(abs(x), initial=1), abs(value), jnp.int32(0), no, no)

    @property
    def must_go_back(self) -> jax.Array:
        return self.has_diverged & ~self.was_feasible

    def after(
        self, x: jax.Array, value: jax.Array, is_feasible: jax.Array, eps: float
    ) -> "Divergence":
        growth = abs(x).max() / self.size
        far_passes = jnp.where(growth > eps**_FAR_POWER, self.far_passes + 1, 0)
        has_diverged = (jnp.maximum(growth, -value / (1 + self.magnitude)) > _MOST_GROWTH) | (
            far_passes > _FAR_PASSES
        )
        # A sum of squares may have a far minimum, but it never falls by more than its size.
        has_diverged &= value < -self.magnitude
        # A run that goes back either finds a feasible point, or ends.
        was_feasible = self.was_feasible | self.must_go_back
        was_feasible |= is_feasible & (growth < eps**_NEAR_POWER)
        return Divergence(self.size, self.magnitude, far_passes, has_diverged, was_feasible)
