"""Bounds on which an objective is finite but its slope is not, as for `sqrt` or `xlogy` at 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._base.batching import any_in_batch, tree_where
from .._base.control_flow import while_loop
from .bounds import Box
from .line_search import Iterate

# Beside a bound of zero, slopes are taken at this power of the smallest normal number. Even the
# inverse cube of that distance is finite.
_BESIDE_ZERO_POWER = 0.25
# The loop's state: the point so far, whether this is the first pass, and whether a pass is due.
_State = tuple[Iterate, jax.Array, jax.Array]


def with_one_sided_slopes(
    evaluate: Callable[[jax.Array], Iterate], box: Box, x: jax.Array, steepest: jax.Array | float
) -> Iterate:
    """Returns `evaluate(x)`, with each slope that is not finite on a bound taken just inside it.

    The sign of that slope tells whether the bound holds the variable. Its size is limited to
    `steepest`, since no step could gain what a nearly infinite slope promises.
    """

    def attempt(state: _State) -> _State:
        earlier, is_first, _ = state
        evaluated = evaluate(earlier.inner)
        offset = _offset(box, evaluated)
        is_singular = is_first & jnp.isfinite(evaluated.value) & jnp.any(offset != 0)
        one_sided = jnp.where(
            earlier.offset != 0,
            jnp.clip(evaluated.gradient, -steepest, steepest),
            evaluated.gradient,
        )
        gradient = jnp.where(jnp.isfinite(earlier.gradient), earlier.gradient, one_sided)
        point = tree_where(
            is_first, evaluated._replace(offset=offset), earlier._replace(gradient=gradient)
        )
        return point, jnp.array(False), any_in_batch(is_singular)

    # Both evaluations are passes of one loop, so that the gradient is compiled once.
    zeros, yes = jnp.zeros_like(x), jnp.array(True)
    blank = Iterate(x, jnp.zeros((), jax.eval_shape(evaluate, x).value.dtype), zeros, zeros)
    point = while_loop(lambda state: state[2], attempt, (blank, yes, yes))[0]
    # Between equal bounds there is no inside, and the slope does not matter.
    is_void = (box.lower == box.upper) & ~jnp.isfinite(point.gradient)
    return point._replace(gradient=jnp.where(is_void, 0, point.gradient))


def _offset(box: Box, point: Iterate) -> jax.Array:
    """Returns the shortest useful step into the box, for each variable with no finite slope."""
    x, info = point.x, jnp.finfo(point.x.dtype)
    length = jnp.maximum(float(info.eps) * jnp.abs(x), float(info.tiny) ** _BESIDE_ZERO_POWER)
    length = jnp.minimum(length, (box.upper - box.lower) / 2)
    inwards = jnp.where(x <= box.lower, length, jnp.where(x >= box.upper, -length, 0))
    return jnp.where(jnp.isfinite(point.gradient), 0, inwards)
