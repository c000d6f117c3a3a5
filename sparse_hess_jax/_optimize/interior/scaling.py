"""Scales the objective and the constraints, so that tolerances mean the same in any units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.xla import take
from ..bounds import Box
from .functions import Evaluation, Functions

# A function is scaled down until its largest derivative at the start is this (section 3.8), but by
# no more than the second number, since the start may be far out.
_LARGEST_SLOPE, _LEAST_SCALE = 100.0, 1e-8
# A function whose derivatives add up to less than this is scaled up, or else any point would pass
# for a solution. The sum leaves an integral as it is, however fine its grid. Once the units
# are known, the sum is how much the function varies, and is raised to 1.
_LEAST_OBJECTIVE_SLOPE, _LEAST_CONSTRAINT_SLOPE = 1e-2, 1e-3
# Two bounds within this many rounding units leave no room for steps, and so fix their unknown.
_NARROW = 16
# An inequality is widened by this share of the tolerance, so that some point satisfies it strictly.
_WIDENING = 0.01


def without_narrow_intervals(box: Box, eps: float) -> Box:
    is_narrow = box.upper - box.lower < _NARROW * eps * abs(box.lower)
    return Box(box.lower, jnp.where(is_narrow, box.lower, box.upper))


def in_units(box: Box, units: jax.Array) -> Box:
    return Box(box.lower / units, box.upper / units)


def nearest_inside(box: Box, eps: float) -> Box:
    """Returns the bounds moved inwards by as little as rounding allows, unless they are equal."""
    least = float(jnp.finfo(box.lower.dtype).tiny) ** 0.5
    is_free = box.lower < box.upper
    lower, upper = (
        jnp.where(is_free & jnp.isfinite(side), side + sign * (eps * abs(side) + least), side)
        for side, sign in zip(box, (1, -1), strict=True)
    )
    return Box(lower, upper)


class Units(NamedTuple):
    """A unit for each variable, and whether they are known to be near the variables' sizes."""

    values: jax.Array
    are_known: jax.Array


class ScaledProblem:
    """The user's problem, with `weight` on its objective and `row_scales` on its constraints.

    Its variables are the user's, divided by `units`. `bounds` and `limits` are in the user's units.
    A constraint without limits has both at zero. `probes` stacks the evaluations at the scaled
    `start` and at a point near it.
    """

    def __init__(
        self,
        functions: Functions,
        bounds: Box,
        limits: Box,
        tolerance: jax.Array,
        units: Units,
        start: jax.Array,
        probes: Evaluation,
    ) -> None:
        self.functions, self.tolerance = functions, tolerance
        self.bounds, self.limits, self.units = bounds, limits, units.values
        self.n, self.eps, self.is_ignored = functions.n, functions.layout.eps, functions.is_ignored
        # This marks the variables that are not fixed. `is_movable` does so for all the unknowns.
        self.is_free = bounds.lower < bounds.upper
        column_scales = jnp.where(self.is_free, self.units, 0)

        def least_slope(usual: float) -> jax.Array:
            return jnp.where(units.are_known, jnp.ones_like(tolerance), usual)

        (largest, first), (_, second) = (
            functions.row_norms(j, column_scales) for j in probes.jacobian
        )
        # The 1-norms of the Jacobian's rows at both probes. A derivative may vanish at the start by
        # chance, so a function is scaled up only if it is flat at both.
        self.row_slopes, steepest = (first, second), jnp.maximum(first, second)
        self.row_scales = scales = self._scale(
            largest, steepest, least_slope(_LEAST_CONSTRAINT_SLOPE)
        )
        slopes = abs(probes.gradient) * column_scales[None]
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        self.weight = self._scale(
            slopes[0].max(), slopes.sum(axis=1).max(), least_slope(_LEAST_OBJECTIVE_SLOPE)
        )
        # A value that is far below 1 by its units still deserves some digits.
        size = jnp.maximum(abs(probes.value[0]), jnp.sum(slopes[0] * abs(start)))
        self.usual_value = jnp.where(size > 0, jnp.clip(size, tolerance, 1), 1)

        widening = _WIDENING * tolerance * jnp.minimum(scales, 1)
        widening = jnp.where(limits.lower < limits.upper, widening, 0)
        slacks = Box(scales * limits.lower - widening, scales * limits.upper + widening)
        slacks = without_narrow_intervals(slacks, self.eps)
        parts = zip(in_units(bounds, self.units), slacks, strict=True)
        self.box = lower, upper = Box(*map(jnp.concatenate, parts))
        self.inner_box, self.is_movable = nearest_inside(self.box, self.eps), lower < upper
        # These mark the free unknowns that have a lower bound, and those that have an upper one.
        self.has_bounds = tuple(self.is_movable & jnp.isfinite(side) for side in self.box)
        self.bound_count = jnp.sum(jnp.concatenate(self.has_bounds), dtype=lower.dtype)
        # The factor for each entry of the KKT matrix is zero beside a fixed variable.
        both = jnp.append(column_scales, scales)
        rows, cols = functions.kkt_indices
        self.entry_scales = take(both, rows) * take(both, cols)

    def variables(self, w: jax.Array) -> jax.Array:
        """Returns the variables among the unknowns, in the user's units."""
        return self.units * w[: self.n]

    def _scale(self, largest: jax.Array, total: jax.Array, least: jax.Array) -> jax.Array:
        """Returns a function's scale, from the largest size of its derivatives and their sum."""
        down = jnp.clip(_LARGEST_SLOPE / largest, _LEAST_SCALE, 1)
        up = jnp.minimum(least / total, self.eps**-2)
        return jnp.where((total > 0) & (total < least), up, down)
