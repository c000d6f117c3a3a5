"""Scales the objective and the constraints, so that tolerances mean the same in any units."""

import jax
import jax.numpy as jnp

from ..._base.xla import take
from ..bounds import Box
from .functions import Evaluation, Functions

# A function is scaled down until its largest derivative at the start is this (section 3.8), but by
# no more than the second number, since the start may be far out.
_LARGEST_SLOPE, _LEAST_SCALE = 100.0, 1e-8
# A function whose derivatives add up to less than this is scaled up, or else any point would pass
# for a solution. The sum leaves an integral as it is, however fine its grid.
_LEAST_OBJECTIVE_SLOPE, _LEAST_CONSTRAINT_SLOPE = 1e-2, 1e-3
# Two bounds within this many rounding units leave no room for steps, and so fix their unknown.
_NARROW = 16
# An inequality is widened by this share of the tolerance, so that some point satisfies it strictly.
_WIDENING = 0.01


def without_narrow_intervals(box: Box, eps: float) -> Box:
    is_narrow = box.upper - box.lower < _NARROW * eps * abs(box.lower)
    return Box(box.lower, jnp.where(is_narrow, box.lower, box.upper))


def nearest_inside(box: Box, eps: float) -> Box:
    """Returns the bounds moved inwards by as little as rounding allows, unless they are equal."""
    least = float(jnp.finfo(box.lower.dtype).tiny) ** 0.5
    is_free = box.lower < box.upper
    lower, upper = (
        jnp.where(is_free & jnp.isfinite(side), side + sign * (eps * abs(side) + least), side)
        for side, sign in zip(box, (1, -1), strict=True)
    )
    return Box(lower, upper)


class ScaledProblem:
    """The user's problem, with `weight` on its objective and `row_scales` on its constraints.

    `bounds` and `limits` are in the user's units. A constraint without limits has both at zero.
    `probes` stacks the evaluations at the `start` and at a point near it.
    """

    def __init__(
        self,
        functions: Functions,
        bounds: Box,
        limits: Box,
        tolerance: jax.Array,
        start: jax.Array,
        probes: Evaluation,
    ) -> None:
        self.functions, self.tolerance = functions, tolerance
        self.bounds, self.limits = bounds, limits
        self.n, self.eps, self.is_ignored = functions.n, functions.layout.eps, functions.is_ignored
        # This marks the variables that are not fixed. `is_movable` does so for all the unknowns.
        self.is_free = bounds.lower < bounds.upper

        (largest, first), (_, second) = (
            functions.row_norms(j, self.is_free) for j in probes.jacobian
        )
        # The 1-norms of the Jacobian's rows at both probes. A derivative may vanish at the start by
        # chance, so a function is scaled up only if it is flat at both.
        self.row_slopes, steepest = (first, second), jnp.maximum(first, second)
        self.row_scales = scales = self._scale(largest, steepest, _LEAST_CONSTRAINT_SLOPE)
        is_counted = self.is_free[None] & jnp.isfinite(probes.gradient)
        slopes = jnp.where(is_counted, abs(probes.gradient), 0)
        self.weight = self._scale(slopes[0].max(), slopes.sum(axis=1).max(), _LEAST_OBJECTIVE_SLOPE)
        # A value that is far below 1 by its units still deserves some digits.
        size = jnp.maximum(abs(probes.value[0]), jnp.sum(slopes[0] * abs(start)))
        self.usual_value = jnp.where(size > 0, jnp.clip(size, tolerance, 1), 1)

        widening = _WIDENING * tolerance * jnp.minimum(scales, 1)
        widening = jnp.where(limits.lower < limits.upper, widening, 0)
        slacks = Box(scales * limits.lower - widening, scales * limits.upper + widening)
        parts = zip(bounds, without_narrow_intervals(slacks, self.eps), strict=True)
        self.box = lower, upper = Box(*map(jnp.concatenate, parts))
        self.inner_box, self.is_movable = nearest_inside(self.box, self.eps), lower < upper
        # These mark the free unknowns that have a lower bound, and those that have an upper one.
        self.has_bounds = tuple(self.is_movable & jnp.isfinite(side) for side in self.box)
        self.bound_count = jnp.sum(jnp.concatenate(self.has_bounds), dtype=lower.dtype)
        # The factor for each entry of the KKT matrix is zero beside a fixed variable.
        both = jnp.append(self.is_free.astype(scales.dtype), scales)
        rows, cols = functions.kkt_indices
        self.entry_scales = take(both, rows) * take(both, cols)

    def _scale(self, largest: jax.Array, total: jax.Array, least: float) -> jax.Array:
        """Returns a function's scale, from the largest size of its derivatives and their sum."""
        down = jnp.clip(_LARGEST_SLOPE / largest, _LEAST_SCALE, 1)
        up = jnp.minimum(least / total, self.eps**-2)
        return jnp.where((total > 0) & (total < least), up, down)
