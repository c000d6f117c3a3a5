"""A step that the filter has refused, but that lowers the error in the optimality conditions.

Near a solution, and wherever old entries of the filter block the way, such steps are much quicker
than the restoration phase (end of section 3.3). The unknowns and all the multipliers take the same
length, the longest that the bounds allow, since only then must a short step lower the error.
"""

import jax
import jax.numpy as jnp

from .barrier import Barrier, Duals
from .functions import Evaluation
from .newton_system import Direction

# A step must leave at most this share of the error.
_ERROR_LEFT = 0.999
# After this many such steps in a row, the restoration phase takes over.
MOST_IN_A_ROW = 10

# The unknowns, the multipliers, and the evaluation there.
Point = tuple[jax.Array, Duals, Evaluation]


def taken(
    barrier: Barrier, w: jax.Array, duals: Duals, direction: Direction
) -> tuple[jax.Array, Duals, jax.Array]:
    """Returns the unknowns and the multipliers after the step, and its length."""
    changes, length = barrier.bound_multiplier_step(w, duals, direction.w)
    length = jnp.minimum(length, barrier.longest_step(w, direction.w))
    pairs = zip(duals, (direction.y, *changes), strict=True)
    following = Duals(*(old + length * change for old, change in pairs))
    return barrier.moved(w, length * direction.w), following, length


def is_gain(barrier: Barrier, before: Point, after: Point) -> jax.Array:
    is_smaller = _error(barrier, *after) <= _ERROR_LEFT * _error(barrier, *before)
    return is_smaller & jnp.isfinite(after[2].value)


def _error(barrier: Barrier, w: jax.Array, duals: Duals, at: Evaluation) -> jax.Array:
    """Returns the 1-norm of the errors in all the conditions of the barrier problem."""
    gradient = sum(barrier.slopes(w, at, duals.y)) - duals.lower + duals.upper
    sides = zip(duals[1:], barrier.gaps(w), barrier.has_bounds, strict=True)
    products = sum(jnp.where(has, abs(z * gap - barrier.phase.mu), 0) for z, gap, has in sides)
    return jnp.sum(abs(gradient) + products) + jnp.sum(abs(barrier.residual(w, at.constraints)))
