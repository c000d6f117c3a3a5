"""The filter, which says which trial points are progress (section 2.3).

A point's *merit* is its barrier function and its *violation*, the 1-norm of its residual. A trial
must improve on the current point, and on each entry of the filter, in one of the two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._base.batching import tree_where

# The most entries. The filter is emptied with each new barrier parameter, so few are ever in use.
_SIZE = 100
# The violation may not exceed the first of these, and counts as small below the second. Both are
# multiples of the violation at the start, or of 1 if that is larger.
_MOST_VIOLATION, _SMALL_VIOLATION = 1e4, 1e-4
# A step must lower the violation, or the barrier function, by these shares of the violation.
_VIOLATION_MARGIN, _VALUE_MARGIN = 1e-5, 1e-8
# The share of the predicted fall that Armijo's condition demands.
_SUFFICIENT_DECREASE = 1e-8
# The powers of the violation and of the slope in the switching condition.
_VIOLATION_POWER, _SLOPE_POWER = 1.1, 2.3
# A search gives up at this share of the step length at which no linear model predicts progress.
_GIVING_UP = 0.05
# Values that differ by this many rounding units are equal.
_ROUNDING = 10
# A step may not raise the barrier function by this multiple of its size, whatever else it gains.
_MOST_RISE = 1e6
# Nor may it raise a large violation by more than this factor. The paper has no such limit, but far
# from the constraints the objective often falls without end, and the way back is long.
_MOST_GROWTH = 10.0
# A filter that has cut short this many steps in a row is emptied, at most this often (section 3.2).
_MOST_BLOCKED, _MOST_RESETS = 5, 5


class Merit(NamedTuple):
    violation: jax.Array
    value: jax.Array

    def improved(self) -> "Merit":
        """Returns the merit that a point must beat in one part to improve on this one."""
        violation = self.violation
        return Merit((1 - _VIOLATION_MARGIN) * violation, self.value - _VALUE_MARGIN * violation)

    def beats(self, others: "Merit", eps: float) -> jax.Array:
        is_lower = self.value <= others.value + _ROUNDING * eps * abs(others.value)
        return ((self.violation <= others.violation) & (others.violation > 0)) | is_lower


class Filter(NamedTuple):
    entries: Merit
    length: jax.Array
    # The violation at the start, or 1 if that is larger.
    scale: jax.Array
    # The latest steps in a row that the filter cut short, and how often it was emptied for that.
    blocked: jax.Array
    resets: jax.Array

    @classmethod
    def starting_at(cls, violation: jax.Array) -> "Filter":
        entries, zero = jnp.zeros(_SIZE, violation.dtype), jnp.int32(0)
        return cls(Merit(entries, entries), zero, jnp.maximum(violation, 1), zero, zero)

    def emptied_if(self, flag: jax.Array) -> "Filter":
        return self._replace(length=jnp.where(flag, 0, self.length))

    def with_entry(self, merit: Merit) -> "Filter":
        is_place = jnp.arange(_SIZE, dtype=jnp.int32) == self.length % _SIZE
        entries = tree_where(is_place, merit.improved(), self.entries)
        return self._replace(entries=entries, length=self.length + 1)

    def allows(self, merit: Merit, eps: float) -> jax.Array:
        is_unused = jnp.arange(_SIZE, dtype=jnp.int32) >= self.length
        is_within = merit.violation <= _MOST_VIOLATION * self.scale
        return is_within & (is_unused | merit.beats(self.entries, eps)).all()

    def after_step(self, was_blocked: jax.Array) -> "Filter":
        blocked = jnp.where(was_blocked, self.blocked + 1, 0)
        resets = (blocked >= _MOST_BLOCKED) & (self.resets < _MOST_RESETS)
        counts = jnp.where(resets, 0, blocked), self.resets + resets.astype(jnp.int32)
        return self.emptied_if(resets)._replace(blocked=counts[0], resets=counts[1])


class Judge(NamedTuple):
    """Compares trials with the `current` point, where the barrier function has this `slope`."""

    filter: Filter
    current: Merit
    slope: jax.Array
    eps: float

    def is_progress(self, trial: Merit, length: jax.Array) -> jax.Array:
        """Returns whether a step of this length gains enough. The filter is not asked."""
        current = self.current
        is_tame = trial.value - current.value < _MOST_RISE * jnp.maximum(abs(current.value), 1)
        is_tame &= trial.violation <= _MOST_GROWTH * jnp.maximum(
            current.violation, self.filter.scale
        )
        is_better = trial.beats(current.improved(), self.eps)
        must_fall = self.is_nearly_feasible & (length > self._switching_length)
        return is_tame & jnp.where(must_fall, self._falls(trial, length), is_better)

    def filter_after(self, trial: Merit, length: jax.Array) -> Filter:
        """Adds the current point, unless the step lowered the barrier function as predicted."""
        is_descent = (length > self._switching_length) & self._falls(trial, length)
        return tree_where(is_descent, self.filter, self.filter.with_entry(self.current))

    @property
    def shortest_length(self) -> jax.Array:
        by_value = jnp.where(
            self.slope < 0, _VALUE_MARGIN * self.current.violation / -self.slope, 1
        )
        by_switch = jnp.where(self.is_nearly_feasible, self._switching_length, 1)
        return _GIVING_UP * jnp.minimum(jnp.minimum(by_value, by_switch), _VIOLATION_MARGIN)

    @property
    def is_nearly_feasible(self) -> jax.Array:
        return self.current.violation <= _SMALL_VIOLATION * self.filter.scale

    @property
    def _switching_length(self) -> jax.Array:
        """The step length from which the predicted fall outweighs the violation."""
        power = _VIOLATION_POWER * jnp.log(self.current.violation) - _SLOPE_POWER * jnp.log(
            -self.slope
        )
        return jnp.where(self.slope < 0, jnp.exp(power), jnp.inf)

    def _falls(self, trial: Merit, length: jax.Array) -> jax.Array:
        rounding = _ROUNDING * self.eps * abs(self.current.value)
        return (
            trial.value - self.current.value
            <= _SUFFICIENT_DECREASE * length * self.slope + rounding
        )
