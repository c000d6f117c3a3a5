"""The first point of a run, from the user's guess or from an earlier result (section 3.6)."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import computed_if, tree_where
from ..bounds import Box
from .barrier import Barrier, Duals, Phase
from .filter import Filter
from .functions import Evaluation, Functions
from .optimality import least_mu
from .restoration import Course
from .scaling import ScaledProblem, Units, in_units, nearest_inside, without_narrow_intervals

# A start keeps this far from a bound, as a share of the bound's size and of the whole interval.
_MARGIN = 0.01
_FIRST_MU = 0.1
# The functions are also probed this far from the start, as a share of each variable's size.
_PROBE = 0.1
# A warm start's barrier parameter is this multiple of its squared error. Gaps and multipliers must
# each change by about that error, so with a smaller product the bounds would cut the steps short.
_WARM_MU = 1e-4


class WarmStart(NamedTuple):
    """The flat parts of an earlier result."""

    x: jax.Array
    multipliers: jax.Array
    bound_multipliers: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(jnp.concatenate(self)).all()


def _pushed(w: jax.Array, box: Box, eps: float, wanted: tuple[jax.Array | float, ...]) -> jax.Array:
    """Moves `w` inside the box, by the usual margin or by the `wanted` gaps if these are less."""
    width = box.upper - box.lower
    lower, upper = (
        jnp.where(
            jnp.isfinite(side),
            side + sign * jnp.minimum(_MARGIN * jnp.minimum(jnp.maximum(abs(side), 1), width), gap),
            side,
        )
        for side, sign, gap in zip(box, (1, -1), wanted, strict=True)
    )
    return nearest_inside(box, eps).project(jnp.clip(w, lower, upper))


def scaled_at_start(
    functions: Functions,
    x0: jax.Array,
    warm: WarmStart,
    boxes: tuple[Box, Box],
    tolerance: jax.Array,
    units: Units,
) -> tuple[ScaledProblem, jax.Array, Evaluation]:
    """Returns the scaled problem, and its start with its evaluation.

    `boxes` are the bounds and the limits. A warm start that is not finite gives way to `x0`.
    """
    eps, usual = functions.layout.eps, (jnp.inf, jnp.inf)
    limits = Box(*(jnp.where(functions.is_ignored, 0, side) for side in boxes[1]))
    bounds = without_narrow_intervals(boxes[0], eps)
    box = in_units(bounds, units.values)
    gap = jnp.where(warm.is_finite, 0, jnp.inf).astype(x0.dtype)
    x = _pushed(jnp.where(warm.is_finite, warm.x, x0) / units.values, box, eps, (gap, gap))
    # Bounds or limits that are traced can cross without an error.
    is_valid = jnp.concatenate([lower <= upper for lower, upper in boxes]).all()
    x = jnp.where(is_valid, x, jnp.nan)
    wiggle = jnp.sin(1 + jnp.arange(x.size, dtype=x.dtype) ** 1.5)
    near = _pushed(x + _PROBE * jnp.maximum(abs(x), 1) * wiggle, box, eps, usual)
    probes = jax.lax.map(functions.evaluate, jnp.stack([x, near]) * units.values[None])
    problem = ScaledProblem(functions, bounds, limits, tolerance, units, x, probes)
    first, second = (jax.tree.map(itemgetter(k), probes) for k in range(2))
    # A constraint that is violated but flat, as a sphere is at its centre, shows no way to go.
    is_violated = abs(first.constraints - limits.project(first.constraints)) > tolerance
    before, after = problem.row_slopes
    must_move = (is_violated & (before == 0) & (after > 0)).any()
    must_move &= jnp.isfinite(sum(map(jnp.sum, second)))
    return problem, *tree_where(must_move, (near, second), (x, first))


def first_course(problem: ScaledProblem, x: jax.Array, at: Evaluation, warm: WarmStart) -> Course:
    """The equations' multipliers of a cold start are zero, and have yet to be estimated."""
    slacks = problem.row_scales * at.constraints
    zero = jnp.zeros((), x.dtype)
    phase = Phase(zero + _FIRST_MU, zero, x, zero)
    barrier, given = Barrier(problem, phase), jnp.concatenate([x, slacks])
    w = _pushed(given, barrier.box, problem.eps, (jnp.inf, jnp.inf))
    start = w, Duals(0 * slacks, *(has.astype(x.dtype) for has in barrier.has_bounds)), phase
    start = computed_if(warm.is_finite, lambda: _warm(barrier, given, at, warm), start)
    violation = jnp.sum(abs(barrier.residual(start[0], at.constraints, 0)))
    return Course(*start, Filter.starting_at(violation))


def _warm(
    barrier: Barrier, given: jax.Array, at: Evaluation, warm: WarmStart
) -> tuple[jax.Array, Duals, Phase]:
    """Centres an earlier solution, for a barrier parameter that suits its error in this problem."""
    problem = barrier.problem
    y = jnp.where(problem.is_ignored, 0, problem.weight * warm.multipliers / problem.row_scales)
    signed = jnp.concatenate([problem.weight * problem.units * warm.bound_multipliers, y])
    pairs = zip(barrier.has_bounds, (-signed, signed), strict=True)
    lower, upper = (jnp.where(has, jnp.maximum(z, 0), 0) for has, z in pairs)
    w = barrier.box.project(given)
    below, above = barrier.gaps(w)
    errors = (
        sum(barrier.slopes(w, at, y)) - lower + upper,
        barrier.residual(w, at.constraints, 0),
        jnp.maximum(jnp.minimum(lower, below), jnp.minimum(upper, above)),
    )
    error = abs(jnp.concatenate(errors)).max()
    mu = jnp.clip(_WARM_MU * error**2, least_mu(problem, at.value), _FIRST_MU)
    # A gradient that is not finite on a bound says only that the start must leave it.
    phase = barrier.phase._replace(mu=jnp.where(jnp.isnan(mu), _FIRST_MU, mu))
    gaps = tuple(phase.mu / jnp.maximum(z, jnp.sqrt(phase.mu)) for z in (lower, upper))
    w = _pushed(w, barrier.box, problem.eps, gaps)
    central = Barrier(problem, phase).central(w)
    return w, Duals(y, *map(jnp.maximum, (lower, upper), central)), phase
