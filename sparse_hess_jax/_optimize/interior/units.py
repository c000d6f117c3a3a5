"""Tells whether a solution is too rough for the sizes of its variables, and chooses better units.

A start says little about those sizes, since it is often zero. So a first run takes the variables as
they are. Its tolerances are partly absolute, and mean too little if some variables are tiny or
huge. Measures that no change of units affects show that at the end.
"""

import jax
import jax.numpy as jnp

from .functions import Evaluation
from .optimality import Report, term_sizes
from .scaling import ScaledProblem

# A solution is rough if a relative error exceeds this power of the tolerance. In ordinary units,
# those errors are near the tolerance itself.
_ROUGH_POWER = 2 / 3
# Units stay within this power of the rounding unit and its inverse, so their squares are in range.
_UNIT_POWER = 2


def better_units(
    problem: ScaledProblem,
    x0: jax.Array,
    x: jax.Array,
    at: Evaluation,
    report: Report,
    kkt_values: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Returns units that suit the user's start and the solution `x`, and whether `x` is rough."""
    # Bounds stand in for a start of zero. A large one often just means that there is no bound.
    lower, upper = (jnp.where(abs(side) <= 1, abs(side), 0) for side in problem.bounds)
    expected = jnp.where(jnp.isfinite(x0) & (x0 != 0), abs(x0), jnp.maximum(lower, upper))
    sizes = jnp.where(problem.is_free, jnp.maximum(expected, abs(x)), 0)

    def terms_for(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the sizes of the terms of the Lagrangian's gradient and of the constraints."""
        terms = term_sizes(problem, kkt_values, sizes / problem.units)
        of_gradient, of_constraints = jnp.split(terms, [problem.n])
        return of_gradient / (problem.weight * problem.units), of_constraints / problem.row_scales

    allowed, (curvatures, spans) = problem.tolerance**_ROUGH_POWER, terms_for(sizes)
    # The objective varies by this much if each variable moves by its size.
    slopes = jnp.where(problem.is_free, abs(at.gradient), 0)
    variation = jnp.sum((slopes + curvatures) * sizes)
    # Any feasible point minimizes a constant.
    is_rough = (slopes > 0).any() & (_error_in_value(report, sizes, spans) > allowed * variation)
    # The terms of a constraint may be small only because its variables are zero at the solution.
    has_known_size = terms_for(expected)[1] > 0
    is_rough |= (has_known_size & (report.excess > allowed * spans)).any()

    most = problem.eps**-_UNIT_POWER
    units = jnp.clip(jnp.where(sizes > 0, sizes, 1), 1 / most, most)
    # With powers of two, no rounding moves a variable across its bound.
    return units / jnp.frexp(units)[0], is_rough


def _error_in_value(report: Report, sizes: jax.Array, spans: jax.Array) -> jax.Array:
    """Returns what the errors in the optimality conditions are worth, in units of the objective.

    The variables may move by their `sizes`, and the constraints by their `spans`.
    """
    forces = abs(jnp.concatenate([report.bound_multipliers, report.multipliers]))
    # A near bound holds a gap open, and the force of a far one acts like an error in the gradient.
    distances = jnp.clip(report.gaps, 0, jnp.concatenate([sizes, spans]))
    error = jnp.sum(forces * distances) + jnp.sum(abs(report.imbalance) * sizes)
    return error + jnp.sum(abs(report.multipliers) * report.excess)
