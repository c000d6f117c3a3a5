"""How far to follow a direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.control_flow import while_loop
from .._base.members import chosen, when

# At a degenerate minimum a Newton step leaves 0.3 to 0.37 of the slope, and at a regular one none.
_STEEP = 0.25
# A longer step may carry this share of the variables past their own minima. The largest terms would
# hide the harm done to more.
_OVERSHOT = 0.01
# Where the slope has kept to within the first share, a change so many times its promise is noise.
_STRAIGHT, _BEYOND_REASON = 0.1, 10
# Noise can be this many times as large as the sample of it that was seen.
_NOISE_MARGIN = 100
# A search that the value has refuted looks for noise down to this length.
_SHORTEST_LOOK = 1e-3
# Once the value is in doubt, a fall of this many times what the slopes allow is taken for luck.
_LUCKY = 2


class Iterate(NamedTuple):
    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    # With bounds: zero, but for a tiny step off those on which the derivatives are not finite.
    offset: jax.Array | None = None

    @property
    def inner(self) -> jax.Array:
        """Where the derivatives are taken."""
        return self.x if self.offset is None else self.x + self.offset

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


class LineSearchOptions(NamedTuple):
    shrink: Any
    sufficient_decrease: Any
    initial_step: Any


DEFAULT_LINE_SEARCH = LineSearchOptions(0.5, 0.1, 1.0)


class NoiseLevels(NamedTuple):
    """What may be rounding."""

    # A change in the value; and the most that can be, since a steep wall looks just like noise.
    level: jax.Array
    ceiling: jax.Array
    # A step, for each variable.
    resolution: jax.Array


class LineSearchResult(NamedTuple):
    point: Iterate
    length: jax.Array
    is_accepted: jax.Array
    # Whether the first length was accepted, and left the path still falling steeply.
    fell_short: jax.Array


class _Secant(NamedTuple):
    """Along a step: the change in the value, and the slopes at its ends."""

    change: jax.Array
    before: jax.Array
    after: jax.Array

    @classmethod
    def between(cls, start: Iterate, end: Iterate) -> "_Secant":
        step = end.x - start.x
        slopes = (jnp.sum(own.gradient * step) for own in (start, end))
        return cls((end.value - start.value).astype(step.dtype), *slopes)

    @property
    def estimate(self) -> jax.Array:
        """It tells the change where rounding hides that (Hager and Zhang 2005)."""
        return (self.before + self.after) / 2

    @property
    def is_straight(self) -> jax.Array:
        return jnp.abs(self.after - self.before) < _STRAIGHT * jnp.abs(self.before)

    def shows_noise(self, least: jax.Array, most: jax.Array) -> jax.Array:
        least = jnp.maximum(least, _BEYOND_REASON * jnp.abs(self.estimate))
        return self.is_straight & (least < jnp.abs(self.change)) & (jnp.abs(self.change) < most)


class _LineSearchState(NamedTuple):
    best: LineSearchResult
    length: jax.Array
    # Slopes that the value has contradicted, where it could, are not believed where it cannot.
    is_refuted: jax.Array
    level: jax.Array
    is_over: jax.Array


def search_line(
    along: Callable[[jax.Array], Iterate],
    start: Iterate,
    rule: LineSearchOptions,
    noise_levels: NoiseLevels,
    longest: jax.Array,
    is_wanted: jax.Array,
    is_flatter: Callable[[Iterate], jax.Array],
    is_at_noise: jax.Array,
) -> tuple[LineSearchResult, jax.Array]:
    """The first acceptable point `along` a path, or one up to `longest` while it still falls.

    If the slopes may be noise, a point is taken only if it `is_flatter`. Also the level of
    rounding, which rises if the value proves noisier.
    """
    dtype, no = start.x.dtype, jnp.array(False)

    def falls_on(point: Iterate, step: jax.Array, slope: jax.Array) -> jax.Array:
        has_turned = (start.gradient * step < 0) & (point.gradient * step > 0)
        return (slope < 0) & (jnp.count_nonzero(has_turned) <= int(_OVERSHOT * step.size))

    def attempt(search: _LineSearchState) -> _LineSearchState:
        best, length, is_refuted, level, _ = search
        point = along(length)
        step = point.x - best.point.x
        chord = _Secant.between(best.point, point)
        change, before, after = chord
        demanded = rule.sufficient_decrease * jnp.minimum(before, 0)
        descends, should = ((own < 0) & (own <= demanded) for own in (change, chord.estimate))
        is_hidden = (change <= level) & ((-chord.estimate <= level) | (change == 0))
        is_lucky = is_refuted & (change < _LUCKY * jnp.minimum(before, after))
        is_lower = (descends & ~is_lucky) | (should & is_hidden & ~is_refuted)
        # A slope that lasts through a whole step is no noise.
        is_lasting = chord.is_straight & (length >= rule.initial_step)
        is_level = is_at_noise & (jnp.abs(change) <= level) & ~is_lasting
        # A gradient that is not finite leaves `after` so.
        is_better = jnp.isfinite(change) & jnp.isfinite(after)
        is_better &= when(is_level, lambda: is_flatter(point), is_lower)
        is_better &= when(best.is_accepted & is_better, lambda: falls_on(point, step, after), ~no)

        is_noise = chord.shows_noise(level / _BEYOND_REASON, noise_levels.ceiling)
        level = jnp.where(is_noise, _NOISE_MARGIN * jnp.abs(change), level)
        is_refuted = jnp.where(is_hidden | is_lucky, is_refuted, should & (change > 0))
        is_steep = is_better & (length == rule.initial_step) & (after < _STEEP * before)
        best = chosen(
            is_better, LineSearchResult(point, length, is_better, best.fell_short | is_steep), best
        )

        goes_further = is_better & best.fell_short & (2 * length <= longest)
        # A step from zero never rounds away.
        is_spent = length < jnp.finfo(dtype).tiny
        is_spent |= jnp.all(jnp.abs(step) <= noise_levels.resolution)
        is_spent |= is_refuted & is_hidden & (length < _SHORTEST_LOOK)
        length *= jnp.where(goes_further, 2, rule.shrink)
        is_over = jnp.where(best.is_accepted, ~goes_further, is_spent)
        starts_again = _LineSearchState(best, rule.initial_step, no, level, no)
        goes_on = _LineSearchState(best, length, is_refuted, level, is_over)
        return chosen(is_noise & ~best.is_accepted, starts_again, goes_on)

    first = rule.initial_step
    untried = _LineSearchState(
        LineSearchResult(start, first, no, no), first, no, noise_levels.level, ~is_wanted
    )
    last = while_loop(lambda search: ~search.is_over, attempt, untried)
    return last.best, last.level
