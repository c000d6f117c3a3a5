"""The Hessian of a function of a few parameters, by differences of its exact gradient.

Each parameter's direction is made conjugate to those before, and its step is sized to a small share
of a standard error. So neither units nor correlations cost digits, and a direction in which the
function is not a parabola shows as such.

The same evaluations measure the function's rounding noise: the part of a change in the value that
the gradients do not explain. Noise makes the steps of the next survey longer.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The first step, beside the parameter or 1.
_FIRST_STEP = 1e-3
# A step's curvature may miss its target by this factor. Noise leaves less room for a short step.
_WINDOW, _WINDOW_IN_NOISE = 10.0, 3.0
# The most by which one try changes a step; the most tries; and a bracket too narrow to matter.
_LEAP, _MOST_TRIES, _NARROW = 1e3, 12, 1.5
# In a parabola the gradient changes equally on both sides. This share may differ.
_LOPSIDED = 0.2
# Curvature within this many rounding units of what other parameters explain is rounding.
_COLLINEAR = 1e3
# Noise within this many rounding units of the value is allowed for already.
_USUAL_NOISE = 100
# Noise can be this many times as large as the sample of it that was seen.
NOISE_MARGIN = 10
# A step's curvature should be this many times the noise, since a gradient is noisier than its
# value. But a step of more than a third of a standard error would not measure a local curvature.
_CURVATURE_OVER_NOISE, _LARGEST_TARGET = 300, 0.1
# Without noise, and at most with it. Noise tilts a direction, so that it seems to move everything.
_LEAST_MOVE, _MOVE_IN_NOISE = 1e-3, 0.3
# It stands in for zero as a divisor, with room for the quotient.
_TINY = 1e-200


class LikelihoodPoint(NamedTuple):
    theta: np.ndarray
    # Infinite where it could not be computed.
    value: float
    gradient: np.ndarray
    mode: Any


Likelihood = Callable[[np.ndarray], LikelihoodPoint]


class ProfileShape(enum.Enum):
    PARABOLA = enum.auto()
    # It bends downwards.
    HILL = enum.auto()
    FLAT = enum.auto()
    # The function ends close by.
    EDGE = enum.auto()


class Axis(NamedTuple):
    shape: ProfileShape
    # One standard error for a parabola. Otherwise about as far as could be looked.
    step: np.ndarray
    # The Hessian times that.
    bend: np.ndarray
    # For about how many such steps the curvature holds.
    span: float
    # In the value, as the shortest step showed it.
    noise: float


def _target_curvature(eps: float, noise: float) -> float:
    """For steps of a hundredth of a standard error, or more where the gradient is coarse."""
    return max(1e-4, 10 * eps**0.5, min(_CURVATURE_OVER_NOISE * noise, _LARGEST_TARGET))


class CurvatureEstimate(NamedTuple):
    """One axis for each parameter, which moves that one and some of those before it."""

    axes: list[Axis]
    # The lowest point that was met.
    lowest: LikelihoodPoint
    # The noise in the value that the steps were sized for, and the noise that they showed.
    assumed_noise: float
    noise: float

    @classmethod
    def at(
        cls,
        centre: LikelihoodPoint,
        evaluate: Likelihood,
        earlier: "CurvatureEstimate | None",
        eps: float,
        assumed_noise: float = 0.0,
    ) -> "CurvatureEstimate":
        """With no `earlier` one it is rough, looks to one side only, and serves for units alone."""
        seen = [centre]

        def watched(theta: np.ndarray) -> LikelihoodPoint:
            seen.append(evaluate(theta))
            return seen[-1]

        target = _target_curvature(eps, assumed_noise)
        if earlier is None:
            lengths = _FIRST_STEP * np.maximum(np.abs(centre.theta), 1)
            gauge = _Gauge(centre, watched, (1,), target, target / eps**0.5, eps, assumed_noise)
        else:
            lengths = target**0.5 * np.abs(np.diag(earlier.steps(*ProfileShape)))
            window = _WINDOW_IN_NOISE if target > _target_curvature(eps, 0) else _WINDOW
            gauge = _Gauge(centre, watched, (1, -1), target, window, eps, assumed_noise)
        axes: list[Axis] = []
        for length in lengths:
            axes.append(gauge.next_axis(axes, length))
        noise = max(axis.noise for axis in axes)
        changes_no_step = _target_curvature(eps, noise) == _target_curvature(eps, 0)
        is_usual = changes_no_step or noise <= _USUAL_NOISE * eps * abs(centre.value)
        lowest = min(seen, key=lambda point: point.value)
        return cls(axes, lowest, assumed_noise, 0.0 if is_usual else noise)

    def steps(self, *shapes: ProfileShape) -> np.ndarray:
        """As rows. Those of the parabolas are a square root of the inverse Hessian."""
        rows = [axis.step for axis in self.axes if axis.shape in shapes]
        return np.reshape(rows, (len(rows), self.lowest.theta.size))

    @property
    def least_move(self) -> float:
        """The share of a standard error by which a direction must move a quantity to count."""
        return min(
            max(_LEAST_MOVE, (_CURVATURE_OVER_NOISE * self.assumed_noise) ** 0.5), _MOVE_IN_NOISE
        )

    @property
    def is_regular(self) -> bool:
        return all(axis.shape is ProfileShape.PARABOLA for axis in self.axes)

    def decrement(self, point: LikelihoodPoint) -> float:
        """The squared length of Newton's step, in standard errors."""
        return float(np.sum((self.steps(ProfileShape.PARABOLA) @ point.gradient) ** 2))


class _Changes(NamedTuple):
    """What a step to either side changes, split into the parts that are odd and even in it."""

    odd: np.ndarray
    even: np.ndarray
    # The same for the value, beyond what the slope at the centre gives.
    odd_value: float
    even_value: float

    def noise(self, step: np.ndarray) -> float:
        """Simpson's rule gives the odd part of the value, to well within the term that it adds."""
        lopsided = float(step @ self.even)
        return max(abs(self.odd_value - lopsided / 3) - abs(lopsided), 0.0)


class _Gauge(NamedTuple):
    centre: LikelihoodPoint
    evaluate: Likelihood
    signs: tuple[int, ...]
    # The curvature that a step should have, and the factor by which it may miss that.
    target: float
    window: float
    eps: float
    assumed_noise: float

    def next_axis(self, axes: list[Axis], length: float) -> Axis:
        size, target = self.centre.theta.size, self.target
        parabolas = [(axis.step, axis.bend) for axis in axes if axis.shape is ProfileShape.PARABOLA]
        steps, bends = np.reshape(parabolas, (len(parabolas), 2, size)).swapaxes(0, 1)
        shared = bends[:, len(axes)]
        direction = np.eye(size)[len(axes)] - shared @ steps
        # The parameter's standard error if it had only the curvature that the others explain.
        reach = 1 / max(float(np.linalg.norm(shared)), _TINY**0.5)
        longest = reach * (target / (_COLLINEAR * self.eps)) ** 0.5
        too_short, too_long, shape, weakest = 0.0, np.inf, ProfileShape.FLAT, 0.0
        shortest, noise = np.inf, 0.0

        for _ in range(_MOST_TRIES):
            length = min(length, longest)
            step = length * direction
            if (changes := self._changes(step)) is None:
                # Far out on a noisy plateau no mode is found, though the function does not end.
                shape = ProfileShape.FLAT if self.assumed_noise and too_short else ProfileShape.EDGE
                too_long, factor = length, _LEAP**-0.5
            else:
                odd, even = changes[:2]
                if length < shortest and len(self.signs) > 1:
                    shortest, noise = length, changes.noise(step)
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
                    # Noise in the gradient can look like a hill, but the value then does not fall.
                    falls = changes.even_value - coupling @ coupling / 2 < curvature / 4
                    is_hill = curvature < 0 and (falls or len(self.signs) == 1)
                    shape = ProfileShape.HILL if is_hill else ProfileShape.FLAT
                    skew = np.hypot(step @ even / root, np.linalg.norm(steps @ even)) / root
                    if self.assumed_noise and not self._values_confirm(changes, whole):
                        shape, skew = ProfileShape.FLAT, np.inf
                    if is_long:
                        too_long, factor = length, (target / abs(whole)) ** 0.5
                    elif skew < _LOPSIDED:
                        own = (step - coupling @ steps) / root, (odd - coupling @ bends) / root
                        span = root**3 / max(abs(step @ even), _TINY)
                        return Axis(
                            ProfileShape.PARABOLA if curvature > 0 else shape, *own, span, noise
                        )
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
        return Axis(shape, min(too_short or length, reach) * direction, 0 * direction, 1.0, noise)

    def _values_confirm(self, changes: _Changes, curvature: float) -> bool:
        """Noisy gradients can look like a parabola by chance, but the values then disagree."""
        mismatch = abs(changes.odd_value) + abs(changes.even_value - curvature / 2)
        return mismatch < _LOPSIDED * abs(curvature) + NOISE_MARGIN * self.assumed_noise

    def _changes(self, step: np.ndarray) -> _Changes | None:
        centre, slopes, values = self.centre, [], []
        for sign in self.signs:
            side = self.evaluate(centre.theta + sign * step)
            if not np.isfinite(side.value):
                return None
            slopes.append(sign * (side.gradient - centre.gradient))
            values.append(side.value - centre.value - sign * float(step @ centre.gradient))
        (ahead, back), (high, low) = (slopes[0], slopes[-1]), (values[0], values[-1])
        return _Changes((ahead + back) / 2, (ahead - back) / 2, (high - low) / 2, (high + low) / 2)
