"""Learns, from the steps, the curvature that large residuals add to the diagonal of `JᵀJ`.

The Hessian of a sum of squares is `JᵀJ + Σ rᵢ ∇²rᵢ`. Where the second part dominates a variable,
Gauss-Newton steps overshoot, and one shift for all variables would have to slow all of them down.
A variable's *secant* is the change in its slope that `JᵀJ` did not predict, divided by its step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .driver import StepRecord

# Other variables' steps disturb a secant, and a false curvature would hide weak directions. So a
# secant counts only if it passes this share of the diagonal, and repeats to within this share.
_LARGE, _REPEATED = 0.5, 0.3
# A curvature that is no longer confirmed keeps at least this share of itself in each step.
_FADING = 0.25
# A variable swings if a step takes back this share of the last one. Its damping then grows by this
# factor, which helps before any secant is confirmed.
_SWING, _DAMPING_GROWTH = 0.25, 16


class ResidualCurvature(NamedTuple):
    """Each field has one element for each variable."""

    # What is added to the diagonal of `JᵀJ`, and that diagonal itself in the last step.
    added: jax.Array
    diagonal: jax.Array
    step: jax.Array
    secant: jax.Array
    # The factor for the variable's scale of damping.
    growth: jax.Array

    @classmethod
    def none(cls, x: jax.Array) -> "ResidualCurvature":
        return cls(*[jnp.zeros_like(x)] * len(cls._fields))

    def after(self, record: StepRecord) -> "ResidualCurvature":
        model, direction, move = record.proposal.model, record.proposal.direction, record.move
        start = record.proposal.rounding.point
        step, diagonal = move.point.x - start.x, jnp.maximum(model.diagonal - self.added, 0)
        # The step solves the damped system, which gives the model's gradient without a product.
        fall = move.length * (start.gradient + direction.added * direction.vector)
        surprise = move.point.gradient - (start.gradient - fall)
        secant = self.added + _quotient(surprise, jnp.where(model.is_free, step, 0))
        is_real = (secant > _LARGE * diagonal) & (
            jnp.abs(secant - self.secant) < _REPEATED * secant
        )
        added = jnp.where(is_real, secant, jnp.clip(secant, _FADING * self.added, self.added))
        # The curvature shrinks along with the residuals (Dennis, Gay and Welsch 1981).
        sizing = jnp.sqrt(jnp.clip(_quotient(move.point.value, start.value), 0, 1))
        swings = step * jnp.sign(self.step) < -_SWING * jnp.abs(self.step)
        growth = jnp.where(swings, _DAMPING_GROWTH, 1).astype(step.dtype)
        return ResidualCurvature(sizing.astype(step.dtype) * added, diagonal, step, secant, growth)


def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """Returns `a / b`, or zero where that is not finite."""
    quotient = a / jnp.where(b == 0, jnp.inf, b)
    return jnp.where(jnp.isfinite(quotient), quotient, 0)
