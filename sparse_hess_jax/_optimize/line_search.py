"""A backtracking line search, which goes by the slopes where rounding hides a change in value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if, tree_where
from .._base.control_flow import while_loop

# A step ends steeply if it leaves more than this share of the slope. A Newton step leaves 0.3 to
# 0.37 at a degenerate minimum, and none at a regular one.
_STEEP = 0.25
# A lengthened step may carry at most this share of the variables past their own minima. The
# objective's largest terms would hide the harm done to more variables.
_OVERSHOT = 0.01
# A step is straight if the slope changes by less than this share. Along a straight step, a change
# in the value is noise if it is this many times what the slopes predict.
_STRAIGHT, _NOISE_OVER_PREDICTION = 0.1, 10
# Noise can be this many times as large as the sample of it that was seen.
_NOISE_MARGIN = 100
# Once the value has contradicted the slopes, the search looks for noise down to this step length.
_SHORTEST_LOOK = 1e-3
# After such a contradiction, a fall of this many times what the slopes allow is taken for luck.
_LUCKY = 2


class Iterate(NamedTuple):
    """A point, with the objective's value and gradient."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    # A tiny step inwards from each bound on which the derivatives are not finite, and zero for the
    # other variables. It is None if there are no bounds.
    offset: jax.Array | None = None

    @property
    def inner(self) -> jax.Array:
        """The point at which the derivatives are taken."""
        return self.x if self.offset is None else self.x + self.offset

    @property
    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.value) & jnp.all(jnp.isfinite(self.gradient))


class LineSearchOptions(NamedTuple):
    """The factor that shortens a rejected step, Armijo's constant, and the first length to try."""

    shrink: Any
    sufficient_decrease: Any
    initial_step: Any


DEFAULT_LINE_SEARCH = LineSearchOptions(0.5, 0.1, 1.0)


class NoiseLevels(NamedTuple):
    """The sizes below which a change may be rounding alone."""

    # The size of the noise in the value.
    level: jax.Array
    # The largest change in the value that may be taken for noise. A limit is needed, since a steep
    # wall looks just like noise.
    ceiling: jax.Array
    # For each variable, the size of a step that is lost in rounding.
    resolution: jax.Array


class LineSearchResult(NamedTuple):
    """The accepted point and its step length. If none was accepted, the point is the start."""

    point: Iterate
    length: jax.Array
    is_accepted: jax.Array
    # Whether the first length was accepted, and left the path still falling steeply.
    ended_steep: jax.Array


class _Secant(NamedTuple):
    """The change in the value along a step, and the slopes at the step's start and end."""

    change: jax.Array
    before: jax.Array
    after: jax.Array

    @classmethod
    def between(cls, start: Iterate, end: Iterate) -> "_Secant":
        step = end.x - start.x
        slopes = (jnp.sum(point.gradient * step) for point in (start, end))
        return cls((end.value - start.value).astype(step.dtype), *slopes)

    @property
    def estimate(self) -> jax.Array:
        """The change that the slopes predict, which rounding cannot hide (Hager and Zhang 2005)."""
        return (self.before + self.after) / 2

    @property
    def is_straight(self) -> jax.Array:
        return jnp.abs(self.after - self.before) < _STRAIGHT * jnp.abs(self.before)

    def shows_noise(self, least: jax.Array, most: jax.Array) -> jax.Array:
        """Whether the slopes cannot explain the change, and its size is between the two limits."""
        least = jnp.maximum(least, _NOISE_OVER_PREDICTION * jnp.abs(self.estimate))
        return self.is_straight & (least < jnp.abs(self.change)) & (jnp.abs(self.change) < most)


class _LineSearchState(NamedTuple):
    best: LineSearchResult
    length: jax.Array
    # Whether the value rose where the slopes predicted a fall. The slopes are then not believed on
    # shorter steps either, where rounding hides the change in the value.
    is_refuted: jax.Array
    level: jax.Array
    is_over: jax.Array


def search_line(
    along: Callable[[jax.Array], Iterate],
    start: Iterate,
    search_options: LineSearchOptions,
    noise_levels: NoiseLevels,
    longest: jax.Array,
    is_wanted: jax.Array,
    is_flatter: Callable[[Iterate], jax.Array],
    is_at_noise: jax.Array,
) -> tuple[LineSearchResult, jax.Array]:
    """Returns the first acceptable point on a path, and the level of rounding noise in the value.

    `along(length)` evaluates the path. A first step that ends steeply is doubled while the path
    still falls, up to the length `longest`. The noise level rises if the value proves noisier than
    `noise_levels` says. Nothing is tried unless a step `is_wanted`.

    `is_at_noise` says that the slopes may be noise too. A point whose value is within the noise is
    then accepted only if `is_flatter(point)`, which compares the gradient's norm with the start's.
    """
    dtype, no = start.x.dtype, jnp.array(False)

    def falls_on(point: Iterate, step: jax.Array, slope: jax.Array) -> jax.Array:
        """Whether the path still falls at `point`, with few variables past their own minima."""
        has_turned = (start.gradient * step < 0) & (point.gradient * step > 0)
        return (slope < 0) & (jnp.count_nonzero(has_turned) <= int(_OVERSHOT * step.size))

    def attempt(search: _LineSearchState) -> _LineSearchState:
        best, length, is_refuted, level, _ = search
        point = along(length)
        step = point.x - best.point.x
        secant = _Secant.between(best.point, point)
        change, before, after = secant
        demanded = search_options.sufficient_decrease * jnp.minimum(before, 0)
        descends, should_descend = (
            (delta < 0) & (delta <= demanded) for delta in (change, secant.estimate)
        )
        is_hidden = (change <= level) & ((-secant.estimate <= level) | (change == 0))
        is_lucky = is_refuted & (change < _LUCKY * jnp.minimum(before, after))
        is_lower = (descends & ~is_lucky) | (should_descend & is_hidden & ~is_refuted)
        # A slope that lasts through a whole step is no noise.
        is_lasting = secant.is_straight & (length >= search_options.initial_step)
        is_level = is_at_noise & (jnp.abs(change) <= level) & ~is_lasting
        # If the gradient is not finite, neither is `after`.
        is_better = jnp.isfinite(change) & jnp.isfinite(after)
        is_better &= computed_if(is_level, lambda: is_flatter(point), is_lower)
        is_better &= computed_if(
            best.is_accepted & is_better, lambda: falls_on(point, step, after), ~no
        )

        is_noise = secant.shows_noise(level / _NOISE_OVER_PREDICTION, noise_levels.ceiling)
        level = jnp.where(is_noise, _NOISE_MARGIN * jnp.abs(change), level)
        is_refuted = jnp.where(is_hidden | is_lucky, is_refuted, should_descend & (change > 0))
        is_steep = is_better & (length == search_options.initial_step) & (after < _STEEP * before)
        best = tree_where(
            is_better, LineSearchResult(point, length, is_better, best.ended_steep | is_steep), best
        )

        goes_further = is_better & best.ended_steep & (2 * length <= longest)
        # A step from zero is never lost in rounding, so the length needs a limit of its own.
        is_spent = length < jnp.finfo(dtype).tiny
        is_spent |= jnp.all(jnp.abs(step) <= noise_levels.resolution)
        is_spent |= is_refuted & is_hidden & (length < _SHORTEST_LOOK)
        length *= jnp.where(goes_further, 2, search_options.shrink)
        is_over = jnp.where(best.is_accepted, ~goes_further, is_spent)
        starts_again = _LineSearchState(best, search_options.initial_step, no, level, no)
        goes_on = _LineSearchState(best, length, is_refuted, level, is_over)
        return tree_where(is_noise & ~best.is_accepted, starts_again, goes_on)

    first = search_options.initial_step
    untried = _LineSearchState(
        LineSearchResult(start, first, no, no), first, no, noise_levels.level, ~is_wanted
    )
    last = while_loop(lambda search: ~search.is_over, attempt, untried)
    return last.best, last.level
