"""The Hessian of a function of a few parameters, by differences of its exact gradient.

The function is a negative log likelihood, so a step along which the curvature is 1 is one standard
error long. A *survey* measures one direction, or *axis*, for each parameter, and gives a
`CurvatureEstimate`. Each direction is made conjugate to the earlier ones, and its step is sized to
a small share of a standard error. So neither units nor correlations cost digits, and a direction in
which the function is not a parabola shows as such.

The same evaluations measure the function's rounding noise: the part of a change in the value that
the gradients do not explain. Noise makes the steps of the next survey longer.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The first step, as a share of the parameter's magnitude or of 1, whichever is larger.
_FIRST_STEP = 1e-3
# This power of eps measures how coarse the gradient is. A rough survey accepts curvatures down to
# it.
_COARSENESS_POWER = 0.5
# The least curvature that a step aims at, which makes it a hundredth of a standard error long. A
# coarse gradient raises that to this many times its coarseness.
_LEAST_TARGET, _TARGET_OVER_ROUNDING = 1e-4, 10
# The factor by which a step's curvature may miss its target, without noise and with it. Noise
# leaves less room for a short step.
_WINDOW, _WINDOW_IN_NOISE = 10.0, 3.0
# The largest factor by which one try changes a step's length; the most tries for an axis; and the
# ratio of too long to too short a step below which the search for a length ends.
_LEAP, _MOST_TRIES, _NARROW = 1e3, 12, 1.5
# In a parabola the gradient changes equally on both sides. The sides may differ by this share.
_LOPSIDED = 0.2
# A lopsided step is tried again if its curvature is above `target / window**_RETRIED_POWER`. The
# next length is the one that meets the target, divided by `window**_SHORTENING_POWER`.
_RETRIED_POWER, _SHORTENING_POWER = 0.5, 0.4
# The factor that shortens a step which has left the function's domain.
_RETREAT = _LEAP**-0.5
# On a hill, the value must fall by this share of the curvature. A parabola falls by a half.
_HILL_FALL = 0.25
# A parameter's own curvature is taken for rounding if it is within this many rounding units of the
# curvature that the other parameters explain.
_COLLINEAR = 1e3
# Noise within this many rounding units of the value is allowed for already, and is reported as 0.
_USUAL_NOISE = 100
# Noise can be this many times as large as the sample of it that was seen.
NOISE_MARGIN = 10
# A step's curvature should be this many times the noise, since a gradient is noisier than its
# value. The second number caps that target, since a step of more than a third of a standard error
# would not measure a local curvature.
_CURVATURE_OVER_NOISE, _LARGEST_TARGET = 300, 0.1
# The range of `least_move`, from no noise to much. Noise tilts a direction, so that it seems to
# move every parameter.
_LEAST_MOVE, _MOVE_IN_NOISE = 1e-3, 0.3
# This stands in for zero as a divisor, and is large enough that the quotient does not overflow.
_TINY = 1e-200


class LikelihoodPoint(NamedTuple):
    """The negative log likelihood and its gradient at `theta`, with the random effects' mode."""

    theta: np.ndarray
    # The value is infinite where it could not be computed.
    value: float
    gradient: np.ndarray
    mode: Any


Likelihood = Callable[[np.ndarray], LikelihoodPoint]


class ProfileShape(enum.Enum):
    """The shape of the function along one axis."""

    PARABOLA = enum.auto()
    # The function bends downwards.
    HILL = enum.auto()
    # No steady curvature could be measured.
    FLAT = enum.auto()
    # The function's domain ends close by.
    EDGE = enum.auto()


class Axis(NamedTuple):
    """What a survey found along one direction."""

    shape: ProfileShape
    # For a parabola, the step is one standard error long. Otherwise it is about as long as the
    # survey could look.
    step: np.ndarray
    # The Hessian times `step`.
    bend: np.ndarray
    # The curvature holds for about this many such steps.
    span: float
    # The rounding noise in the value, as the shortest trial step showed it.
    noise: float


def _target_curvature(eps: float, noise: float) -> float:
    """Returns the curvature `step @ H @ step` that a difference step should have.

    That gives steps of a hundredth of a standard error, or longer ones if the gradient is coarse.
    """
    least = max(_LEAST_TARGET, _TARGET_OVER_ROUNDING * eps**_COARSENESS_POWER)
    return max(least, min(_CURVATURE_OVER_NOISE * noise, _LARGEST_TARGET))


class CurvatureEstimate(NamedTuple):
    """The result of a survey. Axis k moves parameter k, and some of the parameters before it."""

    axes: list[Axis]
    # The lowest point that the survey evaluated.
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
        """Surveys the function around `centre`, starting from the step lengths of `earlier`.

        With no `earlier` estimate the survey is rough: it looks to one side only, and serves only
        to find the parameters' units. `eps` is the rounding unit.
        """
        seen = [centre]

        def watched(theta: np.ndarray) -> LikelihoodPoint:
            seen.append(evaluate(theta))
            return seen[-1]

        target = _target_curvature(eps, assumed_noise)
        if earlier is None:
            lengths = _FIRST_STEP * np.maximum(np.abs(centre.theta), 1)
            window = target / eps**_COARSENESS_POWER
            finder = _AxisFinder(centre, watched, (1,), target, window, eps, assumed_noise)
        else:
            lengths = target**0.5 * np.abs(np.diag(earlier.steps(*ProfileShape)))
            window = _WINDOW_IN_NOISE if target > _target_curvature(eps, 0) else _WINDOW
            finder = _AxisFinder(centre, watched, (1, -1), target, window, eps, assumed_noise)
        axes: list[Axis] = []
        for length in lengths:
            axes.append(finder.next_axis(axes, length))
        noise = max(axis.noise for axis in axes)
        changes_no_step = _target_curvature(eps, noise) == _target_curvature(eps, 0)
        is_usual = changes_no_step or noise <= _USUAL_NOISE * eps * abs(centre.value)
        lowest = min(seen, key=lambda point: point.value)
        return cls(axes, lowest, assumed_noise, 0.0 if is_usual else noise)

    def steps(self, *shapes: ProfileShape) -> np.ndarray:
        """Returns the steps of the axes that have one of these shapes, as rows.

        The rows of the parabolas are a square root of the inverse Hessian.
        """
        rows = [axis.step for axis in self.axes if axis.shape in shapes]
        return np.reshape(rows, (len(rows), self.lowest.theta.size))

    @property
    def least_move(self) -> float:
        """The share of a standard error by which a direction must move a quantity to count."""
        return min(
            max(_LEAST_MOVE, (_CURVATURE_OVER_NOISE * self.assumed_noise) ** 0.5), _MOVE_IN_NOISE
        )

    @property
    def is_nonsingular(self) -> bool:
        return all(axis.shape is ProfileShape.PARABOLA for axis in self.axes)

    def decrement(self, point: LikelihoodPoint) -> float:
        """Returns the squared length of Newton's step from `point`, in standard errors."""
        return float(np.sum((self.steps(ProfileShape.PARABOLA) @ point.gradient) ** 2))


class _Changes(NamedTuple):
    """The changes over a step to either side, split into their odd and even parts."""

    # The parts of the change in the gradient. The odd part estimates the Hessian times the step.
    odd: np.ndarray
    even: np.ndarray
    # The parts of the change in the value, beyond what the slope at the centre gives.
    odd_value: float
    even_value: float

    def noise(self, step: np.ndarray) -> float:
        """Returns how much of the odd change in the value the gradients do not explain.

        Simpson's rule predicts that change as `lopsided / 3`, with an error well within `lopsided`.
        """
        lopsided = float(step @ self.even)
        return max(abs(self.odd_value - lopsided / 3) - abs(lopsided), 0.0)


class _AxisFinder(NamedTuple):
    """Measures the axes of one survey, one after another."""

    centre: LikelihoodPoint
    evaluate: Likelihood
    # The sides of the centre on which each step is taken.
    signs: tuple[int, ...]
    # The curvature that a step should have, and the factor by which it may miss that.
    target: float
    window: float
    eps: float
    assumed_noise: float

    def next_axis(self, axes: list[Axis], length: float) -> Axis:
        """Returns the axis of the parameter that follows those of `axes`.

        It tries step lengths, starting at `length`, until the curvature is near the target or no
        length is left to try.
        """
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
                too_long, factor = length, _RETREAT
            else:
                odd, even = changes.odd, changes.even
                if length < shortest and len(self.signs) > 1:
                    shortest, noise = length, changes.noise(step)
                coupling, total_curvature = steps @ odd, float(step @ odd)
                curvature = total_curvature - coupling @ coupling
                root = max(abs(curvature), _TINY) ** 0.5
                factor = target**0.5 / root
                is_long = abs(total_curvature) > target * self.window
                if root**2 < target / self.window and not is_long:
                    # Where the function has levelled off, a longer step would find only rounding.
                    if len(self.signs) > 1 and root < weakest and np.isinf(too_long):
                        break
                    too_short, weakest = length, root
                    # A smaller coupling to the earlier axes may be noise, and would spoil the
                    # direction.
                    if np.linalg.norm(coupling) > root:
                        direction = direction - coupling @ steps / length
                else:
                    # Noise in the gradient can look like a hill, but the value then does not fall.
                    falls = changes.even_value - coupling @ coupling / 2 < _HILL_FALL * curvature
                    is_hill = curvature < 0 and (falls or len(self.signs) == 1)
                    shape = ProfileShape.HILL if is_hill else ProfileShape.FLAT
                    skew = np.hypot(step @ even / root, np.linalg.norm(steps @ even)) / root
                    if self.assumed_noise and not self._values_confirm(changes, total_curvature):
                        shape, skew = ProfileShape.FLAT, np.inf
                    if is_long:
                        too_long, factor = length, (target / abs(total_curvature)) ** 0.5
                    elif skew < _LOPSIDED:
                        unit_step = (step - coupling @ steps) / root
                        bend = (odd - coupling @ bends) / root
                        span = root**3 / max(abs(step @ even), _TINY)
                        shape = ProfileShape.PARABOLA if curvature > 0 else shape
                        return Axis(shape, unit_step, bend, span, noise)
                    elif root**2 > target / self.window**_RETRIED_POWER:
                        # The function may yet be a parabola over the shortest step that will do.
                        too_long, factor = length, factor / self.window**_SHORTENING_POWER
                    else:
                        too_short = too_long = length
            if too_long < _NARROW * too_short or too_short >= longest:
                break
            length *= min(max(factor, 1 / _LEAP), _LEAP)
            if too_short > 0 and np.isfinite(too_long):
                length = (too_short * too_long) ** 0.5
        return Axis(shape, min(too_short or length, reach) * direction, 0 * direction, 1.0, noise)

    def _values_confirm(self, changes: _Changes, curvature: float) -> bool:
        """Whether the changes in the value agree with the `curvature` that the gradients gave.

        Noisy gradients can look like a parabola by chance, but the values then disagree.
        """
        mismatch = abs(changes.odd_value) + abs(changes.even_value - curvature / 2)
        return mismatch < _LOPSIDED * abs(curvature) + NOISE_MARGIN * self.assumed_noise

    def _changes(self, step: np.ndarray) -> _Changes | None:
        """Returns the changes over `step`, or None if the function is not finite on a side."""
        centre, slopes, values = self.centre, [], []
        for sign in self.signs:
            side = self.evaluate(centre.theta + sign * step)
            if not np.isfinite(side.value):
                return None
            slopes.append(sign * (side.gradient - centre.gradient))
            values.append(side.value - centre.value - sign * float(step @ centre.gradient))
        (ahead, back), (high, low) = (slopes[0], slopes[-1]), (values[0], values[-1])
        return _Changes((ahead + back) / 2, (ahead - back) / 2, (high - low) / 2, (high + low) / 2)
