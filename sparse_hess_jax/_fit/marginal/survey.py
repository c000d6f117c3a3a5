"""The Hessian of a function of a few parameters, by differences of its exact gradient.

Each parameter's direction is made conjugate to those before, and its step is sized to a small share
of a standard error. So neither units nor correlations cost digits, and a direction in which the
function is not a parabola shows as such.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The first step, beside the parameter or 1.
_FIRST_STEP = 1e-3
# A step's curvature may miss its target by this factor.
_WINDOW = 10.0
# The most by which one try changes a step; the most tries; and a bracket too narrow to matter.
_LEAP, _MOST_TRIES, _NARROW = 1e3, 12, 1.5
# In a parabola the gradient changes equally on both sides. This share may differ.
_LOPSIDED = 0.2
# Curvature within this many rounding units of what other parameters explain is rounding.
_COLLINEAR = 1e3
# It stands in for zero as a divisor, with room for the quotient.
_TINY = 1e-200


class Point(NamedTuple):
    theta: np.ndarray
    # Infinite where it could not be computed.
    value: float
    gradient: np.ndarray
    mode: Any


Evaluate = Callable[[np.ndarray], Point]


class Shape(enum.Enum):
    PARABOLA = enum.auto()
    # It bends downwards.
    HILL = enum.auto()
    FLAT = enum.auto()
    # The function ends close by.
    EDGE = enum.auto()


class Axis(NamedTuple):
    shape: Shape
    # One standard error for a parabola. Otherwise about as far as could be looked.
    step: np.ndarray
    # The Hessian times that.
    bend: np.ndarray
    # For about how many such steps the curvature holds.
    span: float


class Survey(NamedTuple):
    """One axis for each parameter, which moves that one and some of those before it."""

    axes: list[Axis]
    # The lowest point that was met.
    lowest: Point

    @classmethod
    def at(
        cls, centre: Point, evaluate: Evaluate, earlier: "Survey | None", eps: float
    ) -> "Survey":
        """With no `earlier` one it is rough, looks to one side only, and serves for units alone."""
        seen = [centre]

        def watched(theta: np.ndarray) -> Point:
            seen.append(evaluate(theta))
            return seen[-1]

        # A hundredth of a standard error, or more where the gradient is coarse.
        target, survey = max(1e-4, 10 * eps**0.5), cls([], centre)
        if earlier is None:
            lengths = _FIRST_STEP * np.maximum(np.abs(centre.theta), 1)
            gauge = _Gauge(centre, watched, (1,), target, target / eps**0.5, eps)
        else:
            lengths = target**0.5 * np.abs(np.diag(earlier.steps(*Shape)))
            gauge = _Gauge(centre, watched, (1, -1), target, _WINDOW, eps)
        for length in lengths:
            survey.axes.append(gauge.next_axis(survey.axes, length))
        return survey._replace(lowest=min(seen, key=lambda point: point.value))

    def steps(self, *shapes: Shape) -> np.ndarray:
        """As rows. Those of the parabolas are a square root of the inverse Hessian."""
        rows = [axis.step for axis in self.axes if axis.shape in shapes]
        return np.reshape(rows, (len(rows), self.lowest.theta.size))

    def decrement(self, point: Point) -> float:
        """The squared length of Newton's step, in standard errors."""
        return float(np.sum((self.steps(Shape.PARABOLA) @ point.gradient) ** 2))


class _Gauge(NamedTuple):
    centre: Point
    evaluate: Evaluate
    signs: tuple[int, ...]
    # The curvature that a step should have, and the factor by which it may miss that.
    target: float
    window: float
    eps: float

    def next_axis(self, axes: list[Axis], length: float) -> Axis:
        size, target = self.centre.theta.size, self.target
        parabolas = [(axis.step, axis.bend) for axis in axes if axis.shape is Shape.PARABOLA]
        steps, bends = np.reshape(parabolas, (len(parabolas), 2, size)).swapaxes(0, 1)
        shared = bends[:, len(axes)]
        direction = np.eye(size)[len(axes)] - shared @ steps
        # The parameter's standard error if it had only the curvature that the others explain.
        reach = 1 / max(float(np.linalg.norm(shared)), _TINY**0.5)
        longest = reach * (target / (_COLLINEAR * self.eps)) ** 0.5
        too_short, too_long, shape, weakest = 0.0, np.inf, Shape.FLAT, 0.0

        for _ in range(_MOST_TRIES):
            length = min(length, longest)
            step = length * direction
            if (changes := self._changes(step)) is None:
                too_long, factor, shape = length, _LEAP**-0.5, Shape.EDGE
            else:
                odd, even = changes
                coupling, whole = steps @ odd, float(step @ odd)
                curvature = whole - coupling @ coupling
                root = max(abs(curvature), _TINY) ** 0.5
                factor = target**0.5 / root
                is_long = abs(whole) > target * self.window
                if root**2 < target / self.window and not is_long:
                    # Where the effect has levelled off, a longer step would find only rounding.
                    if len(self.signs) > 1 and root < weakest and np.isinf(too_long):
                        break
                    too_short, weakest = length, root
                    # A smaller coupling may be noise, and would spoil the direction.
                    if np.linalg.norm(coupling) > root:
                        direction = direction - coupling @ steps / length
                else:
                    shape = Shape.FLAT if curvature > 0 else Shape.HILL
                    skew = np.hypot(step @ even / root, np.linalg.norm(steps @ even)) / root
                    if is_long:
                        too_long, factor = length, (target / abs(whole)) ** 0.5
                    elif skew < _LOPSIDED:
                        own = (step - coupling @ steps) / root, (odd - coupling @ bends) / root
                        span = root**3 / max(abs(step @ even), _TINY)
                        return Axis(Shape.PARABOLA if curvature > 0 else Shape.HILL, *own, span)
                    elif root**2 > target / self.window**0.5:
                        # It may yet be a parabola over the shortest step that will do.
                        too_long, factor = length, factor / self.window**0.4
                    else:
                        too_short = too_long = length
            if too_long < _NARROW * too_short or too_short >= longest:
                break
            length *= min(max(factor, 1 / _LEAP), _LEAP)
            if too_short > 0 and np.isfinite(too_long):
                length = (too_short * too_long) ** 0.5
        return Axis(shape, min(too_short or length, reach) * direction, 0 * direction, 1.0)

    def _changes(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Of the gradient: the part that is odd in the step, and the part that is even."""
        changes = []
        for sign in self.signs:
            side = self.evaluate(self.centre.theta + sign * step)
            if not np.isfinite(side.value):
                return None
            changes.append(sign * (side.gradient - self.centre.gradient))
        return (changes[0] + changes[-1]) / 2, (changes[0] - changes[-1]) / 2
