"""An objective within its bounds, as a Newton step sees it.

A bound is *singular* if the objective is finite on it but the slope is not, as for `sqrt` at 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from .._base.batching import computed_if, tree_where
from .._linalg.matrix import Matrix
from .bounds import Box
from .line_search import Iterate
from .singular_bounds import with_one_sided_slopes


@dataclass(frozen=True)
class BoundedObjective:
    """The value, gradient and Hessian of a function of one vector, with optional bounds."""

    evaluate: Callable[[jax.Array], Iterate]
    # It takes x. If the engine `projects` its terms, a second argument can switch that off.
    hessian: Callable[..., Matrix]
    box: Box | None = None
    projects: bool = False
    # The largest magnitude that a slope is given on a singular bound.
    steepest: jax.Array | float = 1

    def at(self, x: jax.Array) -> Iterate:
        """Evaluates the objective at the point within the bounds that is nearest to `x`."""
        if self.box is None:
            return self.evaluate(x)
        return with_one_sided_slopes(self.evaluate, self.box, self.box.project(x), self.steepest)

    def start_at(self, x: jax.Array) -> Iterate:
        """Evaluates the start. It becomes NaN if bounds cross, as unchecked traced ones may."""
        box = self.box
        return self.at(x if box is None else jnp.where(box.lower <= box.upper, x, jnp.nan))

    def trial(self, start: Iterate, step: jax.Array) -> Iterate:
        """Evaluates the end of a step, and gives it the value NaN if the step has overshot.

        A step has overshot if it ends on a singular bound from which `f` falls inwards.
        """
        point = self.at(start.x + step)
        if point.offset is None:
            return point
        has_overshot = (point.offset * point.gradient < 0) & (point.x != start.x)
        return point._replace(value=jnp.where(has_overshot.any(), jnp.nan, point.value))

    def with_zeros_if_better(self, point: Iterate, is_zeroed: jax.Array) -> Iterate:
        """Sets the variables `is_zeroed` to zero, unless the value or gradient norm would rise."""

        def tried() -> Iterate:
            other = self.trial(point, jnp.where(is_zeroed, -point.x, 0))
            is_better = (other.value <= point.value) & (self.norm(other) <= self.norm(point))
            return tree_where(is_better, other, point)

        return computed_if(is_zeroed.any(), tried, point)

    def projected_gradient(self, point: Iterate) -> jax.Array:
        """Returns the gradient, with zeros for the variables that a bound holds."""
        if self.box is None:
            return point.gradient
        return jnp.where(self.box.is_pressed(point.x, point.gradient), 0, point.gradient)

    def norm(self, point: Iterate) -> jax.Array:
        """Returns the 2-norm of the projected gradient."""
        gradient = self.projected_gradient(point)
        # Scaling by the largest entry keeps the squares from overflowing or vanishing.
        largest = jnp.maximum(jnp.max(jnp.abs(gradient)), jnp.finfo(gradient.dtype).tiny)
        return largest * jnp.sqrt(jnp.sum((gradient / largest) ** 2))
