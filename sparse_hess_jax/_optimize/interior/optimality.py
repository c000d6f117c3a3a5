"""Measures how far a point is from optimal, and lowers the barrier parameter (section 2.1).

No error counts the part that rounding alone explains. The *roundings* estimate that part, for the
Lagrangian's gradient in `x` and then for the residual, from the size of their terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.control_flow import while_loop
from .barrier import Barrier, Duals
from .functions import Evaluation
from .scaling import ScaledProblem

# A sum may be wrong by this many rounding units of its terms.
_ROUNDING = 4
# Multipliers with a larger mean than this magnify the errors that they enter, so these are divided.
# The mean is taken of their roots, so that a few huge ones do not hide the errors of all the rest.
_USUAL_MULTIPLIER = 100.0
# A barrier problem is solved when its error is within this multiple of its parameter.
_SOLVED = 10.0
# The parameter then falls by this factor, or to this power if that is less.
_MU_FACTOR, _MU_POWER = 0.2, 1.5
# In the user's units the violation may be this multiple of the tolerance, and the other conditions
# may miss by the second multiple. The scaled problem usually holds them far closer.
_VIOLATION_ALLOWED, _ERROR_ALLOWED = 10.0, 100.0


def term_sizes(problem: ScaledProblem, kkt_values: jax.Array, x: jax.Array) -> jax.Array:
    """Returns `|H| @ |x|` and then `|J| @ |x|`, from the entries of a scaled KKT matrix."""
    sizes = jnp.concatenate([abs(x), jnp.zeros_like(problem.row_scales)])
    return problem.functions.analysis.product(x.dtype)(abs(kkt_values), sizes)


def roundings_of(problem: ScaledProblem, kkt_values: jax.Array, w: jax.Array) -> jax.Array:
    return _ROUNDING * problem.eps * term_sizes(problem, kkt_values, w[: problem.n])


def _beyond(errors: jax.Array, roundings: jax.Array) -> jax.Array:
    return jnp.max(abs(errors) - roundings, initial=0)


class Errors(NamedTuple):
    """The largest errors of the scaled problem."""

    stationarity: jax.Array
    feasibility: jax.Array
    # The least and the largest product of a gap with its multiplier, and what divides their errors.
    least_product: jax.Array
    largest_product: jax.Array
    product_scale: jax.Array

    @classmethod
    def of(
        cls,
        barrier: Barrier,
        w: jax.Array,
        duals: Duals,
        gradient: jax.Array,
        residual: jax.Array,
        roundings: jax.Array,
    ) -> "Errors":
        """`gradient` is that of the Lagrangian, without the terms of the bounds."""
        n, unit = barrier.problem.n, _ROUNDING * barrier.problem.eps
        count, total = barrier.problem.bound_count, jnp.sum(jnp.sqrt(duals.lower + duals.upper))
        mean = (
            (total + jnp.sum(jnp.sqrt(abs(duals.y)))) / jnp.maximum(count + duals.y.size, 1)
        ) ** 2
        noise = jnp.pad(roundings[:n], (0, w.size - n)) + unit * (duals.lower + duals.upper)
        stationarity = _beyond(gradient - duals.lower + duals.upper, noise)
        sides = list(zip(duals[1:], barrier.gaps(w), barrier.has_bounds, strict=True))
        least = jnp.minimum(*(jnp.where(has, z * gap, jnp.inf) for z, gap, has in sides))
        largest = jnp.maximum(*(z * (gap - unit * abs(w)) for z, gap, _ in sides))
        feasibility = _beyond(residual, roundings[n:] + unit * abs(barrier.split(w)[1]))
        return cls(
            stationarity / jnp.maximum(mean / _USUAL_MULTIPLIER, 1),
            feasibility,
            least.min(),
            largest.max(),
            jnp.maximum((total / jnp.maximum(count, 1)) ** 2 / _USUAL_MULTIPLIER, 1),
        )

    def for_barrier(self, mu: jax.Array | float) -> jax.Array:
        """Returns the error of the barrier problem, which for `mu = 0` is the problem itself."""
        products = jnp.maximum(self.largest_product - mu, mu - self.least_product)
        return jnp.maximum(
            jnp.maximum(self.stationarity, self.feasibility), products / self.product_scale
        )

    def is_centred_for(self, mu: jax.Array) -> jax.Array:
        """Returns whether no product is larger than a solution for `mu` would allow."""
        return self.largest_product <= (_SOLVED + 1) * mu * self.product_scale


def least_mu(problem: ScaledProblem, value: jax.Array) -> jax.Array:
    """Returns a barrier parameter whose solution is accurate enough, in the user's units too."""
    in_user_units = _ERROR_ALLOWED * problem.weight * jnp.maximum(abs(value), problem.usual_value)
    # Each bound gets a share of that, and half is left for products that exceed the parameter.
    share = in_user_units / (2 * problem.bound_count + _SOLVED)
    return problem.tolerance * jnp.minimum(share, 1 / (_SOLVED + 1))


def next_mu(mu: jax.Array, errors: Errors, least: jax.Array, must_fall: jax.Array) -> jax.Array:
    def lowered(mu: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.minimum(_MU_FACTOR * mu, mu**_MU_POWER), least)

    def is_solved(mu: jax.Array) -> jax.Array:
        return (errors.for_barrier(mu) <= _SOLVED * mu) & (mu > least)

    return while_loop(is_solved, lowered, jnp.where(must_fall & (mu > least), lowered(mu), mu))


class Report(NamedTuple):
    """A point in the user's units."""

    multipliers: jax.Array
    bound_multipliers: jax.Array
    # How far each constraint lies beyond its limits.
    excess: jax.Array
    # The Lagrangian's gradient, and the gap that goes with the multiplier of each unknown.
    imbalance: jax.Array
    gaps: jax.Array
    is_feasible: jax.Array
    is_optimal: jax.Array

    @classmethod
    def of(
        cls,
        problem: ScaledProblem,
        x: jax.Array,
        at: Evaluation,
        duals: Duals,
        roundings: jax.Array,
    ) -> "Report":
        n, weight, scales, c = problem.n, problem.weight, problem.row_scales, at.constraints
        signed, (least, most) = (duals.upper - duals.lower) / weight, problem.limits
        # An inequality takes the multiplier of its slack's bounds, whose sign is always right.
        is_inequality = problem.is_movable[n:]
        y = scales * jnp.where(is_inequality, signed[n:], duals.y / weight)
        gradient = at.gradient + problem.functions.transposed_product(at.jacobian, y)
        units = problem.units
        z = jnp.where(problem.is_free, signed[:n] / units, -gradient)

        unit, allowed = _ROUNDING * problem.eps, _ERROR_ALLOWED * problem.tolerance
        noise = roundings[n:] / scales + unit * abs(c)
        excess = jnp.maximum(jnp.maximum(least - c, c - most), 0)
        is_feasible = _beyond(excess, noise) <= _VIOLATION_ALLOWED * problem.tolerance
        slope = jnp.max(jnp.where(problem.is_free, abs(at.gradient), 0), initial=1)
        imbalance = jnp.where(problem.is_free, gradient + z, 0)
        is_stationary = _beyond(imbalance, roundings[:n] / weight / units) <= allowed * slope
        gap_of_c = jnp.where(y > 0, most - c, jnp.where(y < 0, c - least, 0)) - noise
        (lower, upper) = problem.bounds
        gap_of_x = jnp.where(z > 0, upper - x, jnp.where(z < 0, x - lower, 0)) - unit * abs(x)
        gaps = jnp.where(problem.is_movable, jnp.concatenate([gap_of_x, gap_of_c]), 0)
        products = jnp.where(gaps > 0, abs(jnp.concatenate([z, y])) * gaps, 0)
        # The sum is about how far the value lies above the minimum.
        is_complementary = jnp.sum(products) <= allowed * jnp.maximum(abs(at.value), 1)
        is_optimal = is_feasible & is_stationary & is_complementary
        return cls(y, z, excess, imbalance, gaps, is_feasible, is_optimal)
