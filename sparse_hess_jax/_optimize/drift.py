"""Noticing variables that run off to infinity, as `x` does when `exp(-x)` is minimized.

Their slopes fade until rounding hides them, so the last point looks like a minimum. But steps
shrink on the way to a minimum, and the steps of these variables do not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .._base.dtypes import underflow_limit
from .model import QuadraticModel

# A step has not shrunk if it keeps this share of the length of the one before. Towards the minimum
# of `x**p`, each step keeps only `1 - 1 / (p - 1)`.
_UNSHRUNK = 0.9
# A drifting step leaves a share of the slope in this range. A step that leaves less has met a
# minimum, or is rounding noise.
_LEAST_LEFT, _MOST_LEFT = 1e-3, 0.99
# A variable drifts once an unbroken run of such steps has cut its slope to this share, which noise
# cannot do.
_FADED = 1e-4
# A drifting variable has reached a minimum after all once its step falls to this share of its
# longest step during the drift.
_ARRIVED = 0.1


class Drift(NamedTuple):
    """The evidence that variables run off to infinity, with one element for each variable."""

    # The last Newton step or, once the variable drifts, the longest.
    step: jax.Array
    # The share of the slope that is left after the latest run of drifting steps.
    share: jax.Array
    # The size of the diagonal entry, at the last point that had a slope.
    curvature: jax.Array

    @classmethod
    def none(cls, x: jax.Array) -> "Drift":
        return cls(jnp.zeros_like(x), jnp.ones_like(x), jnp.zeros_like(x))

    @property
    def is_seen(self) -> jax.Array:
        """Whether any variable drifts."""
        return jnp.any(self.share <= _FADED)

    def after(
        self, model: QuadraticModel, step: jax.Array, is_taken: jax.Array, new_gradient: jax.Array
    ) -> "Drift":
        """Returns the evidence after one more step, which ended at the gradient `new_gradient`.

        `step` is Newton's step at the point of `model`, with zeros where it is too short to matter.
        """
        length, before = jnp.abs(step), jnp.abs(self.step)
        is_alike = ((step > 0) & (self.step > 0)) | ((step < 0) & (self.step < 0))
        goes_on, curvature = is_alike & (length >= _UNSHRUNK * before), jnp.abs(model.diagonal)

        def watched() -> tuple[jax.Array, jax.Array]:
            slope_left = new_gradient / jnp.where(model.gradient == 0, 1, model.gradient)
            fades = goes_on & is_taken & (slope_left > _LEAST_LEFT) & (slope_left <= _MOST_LEFT)
            share = jnp.where(fades, self.share * slope_left, 1)
            # Once the slope or the curvature has underflowed, the steps say nothing more.
            is_tiny = curvature <= underflow_limit(step.dtype)
            has_underflowed = is_tiny & ((model.gradient == 0) | (model.diagonal == 0))
            # A slope such as `1 - tanh(x)**2` cancels to zero sooner, while the curvature fades.
            has_cancelled = (model.gradient == 0) & (curvature < _UNSHRUNK * self.curvature)
            is_lost = (has_underflowed | has_cancelled) & (model.is_free | model.is_ignored)
            drifts = (self.share <= _FADED) & (is_lost | (length > _ARRIVED * before))
            longest = jnp.where(drifts & (before > length), self.step, step)
            return longest, jnp.where(drifts, self.share, share)

        # Near a minimum every step shrinks, and nothing needs watching.
        needs_watching = jnp.any(goes_on | (self.share < 1))
        new_step, new_share = computed_if(needs_watching, watched, (step, self.share))
        return Drift(new_step, new_share, jnp.where(model.gradient == 0, self.curvature, curvature))
