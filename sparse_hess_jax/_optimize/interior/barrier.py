"""The barrier problem of one phase: its function, its residual, and steps that stay inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import computed_if
from .filter import Merit
from .functions import Evaluation
from .scaling import ScaledProblem

# An unknown with one bound gets this slope, times the barrier parameter, so that the barrier cannot
# drive it off to infinity (section 3.7).
_DAMPING = 1e-5
# A step leaves at least this share of each gap, or else a share of the barrier parameter.
_SHARE_LEFT = 0.01
# A bound's multiplier stays within this factor of the barrier parameter over its gap.
_MULTIPLIER_RANGE = 1e10
# A multiplier beyond this power of the rounding unit is a sign that no point lies strictly inside.
_STRAIN_POWER = -0.375
# The equations then get this share of the tolerance as leeway, but at least these rounding units.
_LEEWAY, _LEAST_LEEWAY = 0.01, 16


class Duals(NamedTuple):
    """The multipliers of the equations, and those of the bounds, which are zero without a bound."""

    y: jax.Array
    lower: jax.Array
    upper: jax.Array


class Phase(NamedTuple):
    """What defines a barrier problem, beside the user's own."""

    # The barrier parameter.
    mu: jax.Array
    # While feasibility is restored, the equations yield by `give` times their multipliers, and the
    # variables are pulled towards the `anchor`. In the main phase, `give` is zero.
    give: jax.Array
    anchor: jax.Array
    # An equation counts as met if it misses by no more than this.
    leeway: jax.Array

    @property
    def is_restoring(self) -> jax.Array:
        return self.give > 0


class Barrier:
    def __init__(self, problem: ScaledProblem, phase: Phase) -> None:
        self.problem, self.phase, self.box = problem, phase, problem.box
        self.is_free, self.has_bounds = problem.is_movable, problem.has_bounds

    @property
    def weight(self) -> jax.Array:
        """The weight of the user's objective."""
        return jnp.where(self.phase.is_restoring, 0, self.problem.weight)

    @property
    def pull(self) -> jax.Array:
        """The curvature of the term that keeps each variable near the anchor."""
        strength = jnp.where(self.phase.is_restoring, jnp.sqrt(self.phase.mu), 0)
        return strength / jnp.maximum(1, abs(self.phase.anchor)) ** 2

    def split(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the variables and the slacks."""
        return w[: self.problem.n], w[self.problem.n :]

    def gaps(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the gaps to the lower and to the upper bounds, which are 1 without a bound."""
        (has_lower, has_upper), (lower, upper) = self.has_bounds, self.box
        return jnp.where(has_lower, w - lower, 1), jnp.where(has_upper, upper - w, 1)

    def residual(self, w: jax.Array, constraints: jax.Array, y: jax.Array | float) -> jax.Array:
        scales = self.problem.row_scales
        residual = scales * constraints - self.split(w)[1] - self.phase.give * y
        leeway = self.phase.leeway * jnp.minimum(scales, 1)
        return residual - jnp.clip(residual, -leeway, leeway)

    def leeway_for(self, y: jax.Array) -> jax.Array:
        """Returns the leeway from now on, given the equations' multipliers.

        An equation may hold a variable on its bound, as when a trajectory starts there. The barrier
        then resists with a force that grows without limit. A leeway ends that, and unlike a wider
        bound it lets no function be evaluated outside. But it costs digits, so it waits for a sign.
        """
        problem = self.problem
        is_strained = jnp.max(abs(y), initial=0) > problem.eps**_STRAIN_POWER
        leeway = jnp.maximum(_LEEWAY * problem.tolerance, _LEAST_LEEWAY * problem.eps)
        return jnp.where(is_strained, leeway, self.phase.leeway)

    def merit(self, w: jax.Array, y: jax.Array, objective: jax.Array, residual: jax.Array) -> Merit:
        phase, (below, above), (has_lower, has_upper) = self.phase, self.gaps(w), self.has_bounds
        barrier = jnp.where(has_lower != has_upper, _DAMPING * below * above, 0)
        # One logarithm serves both gaps, and the roots keep their product within range.
        barrier -= 2 * jnp.log(jnp.sqrt(below) * jnp.sqrt(above))

        def while_restoring() -> jax.Array:
            stretch = jnp.sum(self.pull * (self.split(w)[0] - phase.anchor) ** 2)
            return (stretch + phase.give * jnp.sum(y**2)) / 2

        own = computed_if(phase.is_restoring, while_restoring, self.problem.weight * objective)
        return Merit(jnp.sum(abs(residual)), own + phase.mu * jnp.sum(barrier))

    def slopes(self, w: jax.Array, at: Evaluation, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the gradients of the phase's objective and of `y @ residual`, where free."""
        units, stretch = self.problem.units, self.split(w)[0] - self.phase.anchor
        of_x = self.weight * units * at.gradient + self.pull * stretch
        own = jnp.concatenate([of_x, jnp.zeros_like(y)])
        of_x = self.problem.functions.transposed_product(at.jacobian, self.problem.row_scales * y)
        of_equations = jnp.concatenate([units * of_x, -y])
        return jnp.where(self.is_free, own, 0), jnp.where(self.is_free, of_equations, 0)

    def barrier_slopes(self, w: jax.Array) -> jax.Array:
        """Returns the gradient of what the barrier adds to the objective."""
        (below, above), (has_lower, has_upper) = self.gaps(w), self.has_bounds
        down = jnp.where(has_lower, 1 / below - jnp.where(has_upper, 0, _DAMPING), 0)
        up = jnp.where(has_upper, 1 / above - jnp.where(has_lower, 0, _DAMPING), 0)
        return self.phase.mu * (up - down)

    def longest_step(self, w: jax.Array, step: jax.Array) -> jax.Array:
        """Returns the longest step length up to 1 that leaves a share of each gap."""
        (below, above), (has_lower, has_upper) = self.gaps(w), self.has_bounds
        used = jnp.maximum(
            jnp.where(has_lower, -step / below, 0), jnp.where(has_upper, step / above, 0)
        )
        return self._length_for(used)

    def moved(self, w: jax.Array, step: jax.Array) -> jax.Array:
        """Returns `w + step`, kept off the bounds even where rounding would reach them."""
        return self.problem.inner_box.project(w + step)

    def central(self, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the bounds' multipliers whose products with the gaps are `mu`."""
        pairs = zip(self.has_bounds, self.gaps(w), strict=True)
        lower, upper = (jnp.where(has, self.phase.mu / gap, 0) for has, gap in pairs)
        return lower, upper

    def bound_multiplier_step(
        self, w: jax.Array, duals: Duals, step: jax.Array
    ) -> tuple[list[jax.Array], jax.Array]:
        """Returns the changes that go with a Newton `step` from `w`, and their longest length."""
        sides = zip(duals[1:], self.central(w), self.gaps(w), (step, -step), strict=True)
        changes = [central - z - z * widening / gap for z, central, gap, widening in sides]
        used = (
            jnp.where(z > 0, -change / z, 0) for z, change in zip(duals[1:], changes, strict=True)
        )
        return changes, self._length_for(jnp.maximum(*used))

    def bound_multipliers_after(
        self, w: jax.Array, duals: Duals, step: jax.Array, following: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Moves the bounds' multipliers, for a Newton `step` from `w` that ended at `following`."""
        changes, length = self.bound_multiplier_step(w, duals, step)
        lower, upper = (
            jnp.clip(z + length * change, central / _MULTIPLIER_RANGE, central * _MULTIPLIER_RANGE)
            for z, change, central in zip(duals[1:], changes, self.central(following), strict=True)
        )
        return lower, upper

    def _length_for(self, used: jax.Array) -> jax.Array:
        """`used` holds the shares of positive numbers that a whole step would take away."""
        allowed = 1 - jnp.clip(self.phase.mu, self.problem.eps, _SHARE_LEFT)
        return allowed / jnp.maximum(used.max(), allowed)
