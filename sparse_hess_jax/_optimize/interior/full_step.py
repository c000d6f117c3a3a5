"""A step that the filter has refused, but that lowers the error in the optimality conditions.

Near a solution, and wherever old entries of the filter block the way, such steps are much quicker
than the restoration phase (end of section 3.3). The unknowns and all the multipliers take the same
length, the longest that the bounds allow, since only then must a short step lower the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import tree_where, updated_if
from .barrier import Barrier, Duals
from .functions import Evaluation
from .newton_system import Direction

# A step must leave at most this share of the error.
_ERROR_LEFT = 0.999
# After this many such steps in a row, the restoration phase takes over.
MOST_IN_A_ROW = 10


class Point(NamedTuple):
    w: jax.Array
    duals: Duals
    at: Evaluation


def evaluated(
    barrier: Barrier, old: Point, direction: Direction, is_tried: jax.Array
) -> tuple[Point, jax.Array]:
    """Returns the point with a fresh evaluation, after a full step if one `is_tried` and gains.

    Also returns the length of that step, or zero. The two jobs share one compiled evaluation.
    """

    def stepped(start: tuple[jax.Array, Duals, jax.Array]) -> tuple[jax.Array, Duals, jax.Array]:
        w, duals, _ = start
        changes, length = barrier.bound_multiplier_step(w, duals, direction.w)
        length = jnp.minimum(length, barrier.longest_step(w, direction.w))
        pairs = zip(duals, (direction.y, *changes), strict=True)
        duals = Duals(*(old + length * change for old, change in pairs))
        return tree_where(is_tried, (barrier.moved(w, length * direction.w), duals, length), start)

    def better(trial: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        is_smaller = _error(barrier, trial[0]) <= _ERROR_LEFT * _error(barrier, old)
        is_undone = is_tried & ~(is_smaller & jnp.isfinite(trial[0].at.value))
        return tree_where(is_undone, (old, none), trial)

    none = jnp.zeros((), old.w.dtype)
    w, duals, length = updated_if(is_tried, stepped, (old.w, old.duals, none))
    new = Point(w, duals, barrier.problem.functions.evaluate(barrier.problem.variables(w)))
    return updated_if(is_tried, better, (new, length))


def _error(barrier: Barrier, point: Point) -> jax.Array:
    """Returns the 1-norm of the errors in all the conditions of the barrier problem."""
    w, duals, at = point
    gradient = sum(barrier.slopes(w, at, duals.y)) - duals.lower + duals.upper
    sides = zip(duals[1:], barrier.gaps(w), barrier.has_bounds, strict=True)
    products = sum(jnp.where(has, abs(z * gap - barrier.phase.mu), 0) for z, gap, has in sides)
    residual = barrier.residual(w, at.constraints, duals.y)
    return jnp.sum(abs(gradient) + products) + jnp.sum(abs(residual))
