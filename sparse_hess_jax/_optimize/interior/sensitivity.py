"""Derivatives of a solution, through the KKT system at the last point.

Near the solution, the barrier acts on each variable and slack like a spring. Its stiffness is huge
at a bound that is active, and tiny at any other, so no threshold has to tell them apart. A spring's
*rest point* moves with the bounds. The solution is a stationary point of the Lagrangian with those
springs, in `x` and the constraints' multipliers together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._linalg.solver import Pivoting
from ..bounds import Box
from ..implicit import as_minimum
from .barrier import Barrier
from .functions import Functions
from .inertia import dual_shift_for
from .method import State
from .optimality import Report
from .scaling import ScaledProblem


class Springs(NamedTuple):
    """The springs of the variables and then of the slacks, in the user's units."""

    # The stiffness is infinite for a fixed variable or an equation.
    stiffness: jax.Array
    # The share of a rest point's movement that follows the lower bound.
    lower_share: jax.Array
    # What keeps each equation's multiplier determined, if the equations depend on one another.
    give: jax.Array

    @classmethod
    def at(cls, problem: ScaledProblem, last: State, report: Report) -> "Springs":
        w, duals, phase, _ = last.course
        barrier = Barrier(problem, phase)
        pairs = zip(duals[1:], barrier.gaps(w), strict=True)
        (lower, upper), is_free = (z / gap for z, gap in pairs), barrier.is_free
        squares = jnp.concatenate([1 / problem.units, problem.row_scales]) ** 2
        squares /= problem.weight
        signed = jnp.concatenate([report.bound_multipliers, report.multipliers])
        share = jnp.where(lower > 0, lower / (lower + upper), 0)
        give = jnp.where(last.factored.dual_shift > 0, dual_shift_for(phase.mu, problem.eps), 0)
        return cls(
            jnp.where(is_free, squares * (lower + upper), jnp.inf),
            jnp.where(is_free, share, (signed < 0).astype(w.dtype)),
            give / squares[problem.n :],
        )


class Solution(NamedTuple):
    x: jax.Array
    value: jax.Array
    multipliers: jax.Array
    bound_multipliers: jax.Array


def differentiable(
    functions: Functions,
    found: Solution,
    springs: Springs,
    boxes: tuple[Box, Box],
    is_found: jax.Array,
) -> Solution:
    """Returns the solution, with derivatives in the arguments, the bounds and the limits."""
    n, stop = functions.n, jax.lax.stop_gradient
    is_fixed = jnp.isinf(springs.stiffness[:n])
    stiffness = jnp.where(is_fixed, 0, springs.stiffness[:n])
    give = jnp.where(functions.is_ignored, 1, 1 / springs.stiffness[n:] + springs.give)

    def movement() -> jax.Array:
        """Is zero, but has the derivatives of the rest points."""
        lower, upper = (jnp.concatenate(sides) for sides in zip(*boxes, strict=True))
        lower, upper = (jnp.where(jnp.isfinite(side), side, 0) for side in (lower, upper))
        share = springs.lower_share
        return share * (lower - stop(lower)) + (1 - share) * (upper - stop(upper))

    rest = stop(functions.values(found.x)[1])

    def lagrangian(point: jax.Array) -> jax.Array:
        (x, y), moved = jnp.split(point, [n]), movement()
        (value, constraints), stretch = functions.values(x), x - found.x - moved[:n]
        forces = jnp.where(is_fixed, 0, found.bound_multipliers)
        value += jnp.sum(stretch * (forces + stiffness * stretch / 2))
        value -= jnp.sum(give * (y - found.multipliers) ** 2) / 2
        return value + jnp.sum(y * (constraints - rest - moved[n:]))

    def onto_bounds(point: jax.Array) -> jax.Array:
        return point.at[:n].set(jnp.where(is_fixed, found.x + movement()[:n], point[:n]))

    def solve_at(point: jax.Array, b: jax.Array) -> jax.Array:
        x, y = jnp.split(point, [n])
        hessian = functions.hessian(x, jnp.ones((), x.dtype), y)
        values = functions.kkt_values(hessian, functions.jacobian(x))
        rows, cols = functions.kkt_indices
        is_held = jnp.pad(is_fixed, (0, functions.m))
        values = jnp.where(is_held[rows] | is_held[cols], 0, values)
        matrix = functions.kkt_matrix(values, jnp.concatenate([stiffness, -give]))
        # A variable that nothing reads stays where it is, as does a fixed one.
        is_held |= abs(stop(matrix).absolute() @ jnp.ones_like(point)) == 0
        matrix = functions.kkt_matrix(values, jnp.where(is_held, 1, matrix.shift))
        return jnp.where(
            is_held, 0, Pivoting().differentiable_solve(matrix, jnp.where(is_held, 0, b))
        )

    point = jnp.concatenate([found.x, found.multipliers])
    point, value = as_minimum(point, is_found, lagrangian, onto_bounds, solve_at)
    x, y = jnp.split(point, [n])

    def without_springs(x: jax.Array) -> jax.Array:
        value, constraints = functions.values(x)
        return value + jnp.sum(y * constraints)

    change = _only_derivative(jax.grad(without_springs)(x))
    return Solution(x, value, y, found.bound_multipliers - change)


@jax.custom_jvp
def _only_derivative(array: jax.Array) -> jax.Array:
    """Returns zeros with the derivatives of `array`, which need not be finite."""
    # Under `vmap`, JAX needs a result that is batched like its tangent, which a constant is not.
    return 0 * jnp.where(jnp.isfinite(array), array, 0)


@_only_derivative.defjvp
def _same_tangent(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _only_derivative(*primals), tangents[0]
