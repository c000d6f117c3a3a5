"""How far to follow a direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.members import chosen, when

# At a degenerate minimum a Newton step leaves 0.3 to 0.37 of the slope, and at a regular one none.
_STEEP = 0.25
# A longer step may carry this share of the variables past their own minima. The largest terms would
# hide the harm done to more.
_OVERSHOT = 0.01


class Iterate(NamedTuple):
    x: jax.Array
    value: jax.Array
    gradient: jax.Array

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


class Rule(NamedTuple):
    shrink: jax.Array
    sufficient_decrease: jax.Array
    initial_step: jax.Array


class Move(NamedTuple):
    point: Iterate
    length: jax.Array
    is_accepted: jax.Array
    # Whether the first length was accepted, and left the path still falling steeply.
    fell_short: jax.Array


class _Search(NamedTuple):
    best: Move
    length: jax.Array
    # Slopes that the value has contradicted, where it could, are not believed where it cannot.
    is_refuted: jax.Array
    is_over: jax.Array


def search_line(
    along: Callable[[jax.Array], Iterate],
    start: Iterate,
    rule: Rule,
    level: jax.Array,
    resolution: jax.Array,
    longest: jax.Array,
    is_wanted: jax.Array,
    is_flatter: Callable[[Iterate], jax.Array],
    is_at_noise: jax.Array,
) -> Move:
    """The first acceptable point `along` a path, or one up to `longest` while it still falls.

    A change in the value up to `level` may be rounding, and so may a step up to `resolution`. If
    the slopes may be noise too, a point is taken only if it `is_flatter`.
    """
    dtype, no = start.x.dtype, jnp.array(False)

    def falls_on(point: Iterate, step: jax.Array, slope: jax.Array) -> jax.Array:
        has_turned = (start.gradient * step < 0) & (point.gradient * step > 0)
        return (slope < 0) & (jnp.count_nonzero(has_turned) <= int(_OVERSHOT * step.size))

    def attempt(search: _Search) -> _Search:
        best, length, is_refuted, _ = search
        point = along(length)
        step, change = point.x - best.point.x, (point.value - best.point.value).astype(dtype)
        before, after = (jnp.sum(end.gradient * step) for end in (best.point, point))
        demanded = rule.sufficient_decrease * jnp.minimum(before, 0)
        # Where rounding hides the change, the slopes at both ends tell it (Hager and Zhang 2005).
        estimate = (before + after) / 2
        descends, should = ((own < 0) & (own <= demanded) for own in (change, estimate))
        is_hidden = (change <= level) & ((-estimate <= level) | (change == 0))
        # A gradient that is not finite leaves `after` so.
        is_better = jnp.isfinite(change) & jnp.isfinite(after)
        is_lower = descends | (should & is_hidden & ~is_refuted)
        is_level = is_at_noise & (jnp.abs(change) <= level)
        is_better &= when(is_level, lambda: is_flatter(point), is_lower)
        is_better &= when(best.is_accepted & is_better, lambda: falls_on(point, step, after), ~no)
        is_refuted = jnp.where(is_hidden, is_refuted, should & (change > 0))
        is_steep = is_better & (length == rule.initial_step) & (after < _STEEP * before)
        best = chosen(is_better, Move(point, length, is_better, best.fell_short | is_steep), best)

        goes_further = is_better & best.fell_short & (2 * length <= longest)
        # A step from zero never rounds away.
        is_spent = length < jnp.finfo(dtype).tiny
        is_spent |= jnp.all(jnp.abs(step) <= resolution) | (is_refuted & is_hidden)
        length *= jnp.where(goes_further, 2, rule.shrink)
        is_over = jnp.where(best.is_accepted, ~goes_further, is_spent)
        return _Search(best, length, is_refuted, is_over)

    untried = _Search(Move(start, rule.initial_step, no, no), rule.initial_step, no, ~is_wanted)
    return jax.lax.while_loop(lambda search: ~search.is_over, attempt, untried).best
