"""Minimizing a negative log likelihood over its parameters, by SciPy's L-BFGS-B.

The search goes in *rounds*. Each starts with a *survey*, a `CurvatureEstimate` that measures the
function's shape along one axis for each parameter, and the rounding *noise* in its value. The round
then descends along those axes, in units of standard errors. The *decrement* is the squared length
of Newton's step in those units. A parameter is *undetermined* if its axis is no parabola, but a
hill, the edge of the domain, or flat (a *plateau*).

A survey's `noise` is the noise that it saw, and its `assumed_noise` is the noise that the search
allows for, which earlier surveys raise too. The first survey is *rough*: it only finds the
parameters' units.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

# SciPy loads `optimize` on first use, which saves time and memory for users who fit nothing.
import scipy

from .curvature import NOISE_MARGIN, CurvatureEstimate, Likelihood, LikelihoodPoint, ProfileShape

# The most rounds from one start, and the most restarts of undetermined parameters.
_MOST_ROUNDS, _MOST_RESTARTS = 25, 3
# A round ends after this many steps and a few for each parameter, since the units go stale.
_STEPS, _STEPS_PER_PARAMETER = 20, 3
# Below this decrement, Newton's own step is safe.
_NEAR = 0.01
# A Newton decrement this small means a distance of a thousandth of a standard error.
_LEAST_TOLERANCE = 1e-6
# A survey holds after a step that changes its curvatures by about this share.
_HARMLESS_DRIFT = 1e-3
# A coarse gradient raises the tolerance to this power of eps.
_TOLERANCE_POWER = 0.5
# Far from the minimum, Newton's step is too bold, so the search starts with this share of it.
_FIRST_SHARE = 0.25
# A descent ends at a step of fewer standard errors than this. A survey then judges the point.
_SHORTEST_STEP = 1e-5
# A round stays within this many spans, the distances over which each axis's curvature holds. A
# bolder round would run far out on a plateau, and be lost.
_SPANS = 2
# A parameter whose standard error has grown by this factor since the start may lie on a plateau.
_MOST_GROWTH = 30
# The most steps that L-BFGS-B remembers. Its own work grows with the square of their number.
_MOST_REMEMBERED = 50
# With more noise than this in the value, the search goes back to a quieter point, and from then on
# gives up gains that are smaller than this.
HARMLESS_NOISE = 1e-4
# The noise at the end of a step is sampled at these shares of the step before the end. Each sample
# is rounded differently, and is too close to the end for the curvature to show.
_JITTERS = (1e-5, 2e-5, 3e-5)
# While the decrement is this many times the noise, the noise cannot mislead the search.
_FAR_ABOVE_NOISE = 1e4
# A survey is repeated if it finds this many times the noise that its steps were sized for. Two
# samples of the same noise can differ by this factor, so a smaller change is not believed.
_TOO_FINE = 3
# With more noise than this in the value, no standard error can be measured.
_HOPELESS_NOISE = 0.1


def _tolerance(eps: float, noise: float = 0.0) -> float:
    """Returns the decrement, or the gain in value, that is small enough to stop at.

    It stands for a thousandth of a standard error, or more if the gradient is coarse or noisy.
    """
    return max(_LEAST_TOLERANCE, eps**_TOLERANCE_POWER, noise)


class Outcome(NamedTuple):
    """The point at which a search ended, and the survey there."""

    point: LikelihoodPoint
    curvature: CurvatureEstimate
    # Whether nothing is left to gain.
    is_settled: bool

    @property
    def is_hindered(self) -> bool:
        """Whether points that could not be evaluated may have stopped the search."""
        return not self.is_settled or len(self.curvature.steps(ProfileShape.EDGE)) > 0


# Takes the start, the function and the rounding unit, as `search` does.
Search = Callable[[LikelihoodPoint, Likelihood, float], Outcome]


def search(
    start: LikelihoodPoint, evaluate: Likelihood, eps: float, needs_errors: bool = True
) -> Outcome:
    """Minimizes the function `evaluate` from `start`. `eps` is the rounding unit.

    While the other parameters are far off, a variance may fall to zero, where nothing brings it
    back. So parameters that end undetermined are put back to their start, to see if that leads
    lower. Unless it `needs_errors`, a rough survey may confirm the end.
    """
    rough = CurvatureEstimate.at(start, evaluate, None, eps)
    path = _Path(evaluate, start)
    low = _descend(rough.lowest, rough, path, eps, is_rough=True)
    if not needs_errors and (quick := _roughly_settled(low, rough, path, eps)):
        return quick
    best = _settle(low, rough, path, eps)
    for _ in range(_MOST_RESTARTS):
        is_undetermined = np.array(
            [axis.shape is not ProfileShape.PARABOLA for axis in best.curvature.axes]
        )
        theta = np.where(is_undetermined, start.theta, best.point.theta)
        if is_undetermined.all() or np.array_equal(theta, best.point.theta):
            break
        if not np.isfinite((point := evaluate(theta)).value):
            break
        other = _settle(point, rough, _Path(evaluate, point), eps)
        noise = max(outcome.curvature.assumed_noise for outcome in (best, other))
        # Noise can hide a parabola from one survey, so a tie goes to the restart if that has
        # determined every parameter.
        wins_a_tie = noise > HARMLESS_NOISE and other.is_settled and other.curvature.is_nonsingular
        margin = negligible(best.point, eps, noise) * (-1 if wins_a_tie else 1)
        if other.point.value > best.point.value - margin:
            break
        best = other
    return best


def _roughly_settled(
    point: LikelihoodPoint, first: CurvatureEstimate, evaluate: Likelihood, eps: float
) -> Outcome | None:
    """Returns the outcome if a rough survey and at most one Newton step leave nothing to gain."""
    survey = CurvatureEstimate.at(point, evaluate, None, eps)
    then, now = (np.abs(np.diag(each.steps(*ProfileShape))) for each in (first, survey))
    # A rough survey cannot tell a plateau from a parabola, but by how far its units have grown.
    if not (survey.is_nonsingular and (now < _MOST_GROWTH * then).all()):
        return None
    if _tolerance(eps) < survey.decrement(point) < _NEAR:
        point = _newton_step(point, survey, evaluate) or point
    return Outcome(point, survey, True) if survey.decrement(point) <= _tolerance(eps) else None


class _Path:
    """Evaluates the function, and remembers each point that was lower than all before it."""

    def __init__(self, evaluate: Likelihood, start: LikelihoodPoint) -> None:
        self._evaluate, self._lows = evaluate, [(start.value, start.theta)]

    def __call__(self, theta: np.ndarray) -> LikelihoodPoint:
        point = self._evaluate(theta)
        lowest_value, _ = self._lows[-1]
        if point.value < lowest_value:
            self._lows.append((point.value, point.theta))
        return point

    def end_at(self, point: LikelihoodPoint) -> None:
        """Makes `point` the end of the path, and forgets the points that were at least as low."""
        self._lows = [(value, theta) for value, theta in self._lows if value > point.value]
        self._lows.append((point.value, point.theta))

    def quieter_point(
        self, point: LikelihoodPoint, noise: float, units: CurvatureEstimate, eps: float
    ) -> LikelihoodPoint | None:
        """Returns an earlier point with much less noise, and ends the path there; or returns None.

        Noise often grows along a plateau, as that of `lgamma` does when a dispersion runs off to
        infinity. The first candidate is the earliest point that may be as low as `point`. `units`
        gives the step lengths for surveying the candidates.
        """
        level = point.value + NOISE_MARGIN * noise
        k, stride = sum(value > level for value, _ in self._lows[:-1]), 1
        while True:
            _, theta = self._lows[k]
            earlier = self._evaluate(theta)
            is_quieter = np.isfinite(earlier.value) and (
                CurvatureEstimate.at(earlier, self._evaluate, units, eps).noise
                < noise / NOISE_MARGIN
            )
            if is_quieter:
                self.end_at(earlier)
                return earlier
            if k == 0:
                return None
            k, stride = max(k - stride, 0), 2 * stride


def negligible(point: LikelihoodPoint, eps: float, noise: float) -> float:
    """Returns the largest change in the value that does not count as a gain."""
    return NOISE_MARGIN * max(_tolerance(eps, noise), eps * abs(point.value))


def _settle(
    start: LikelihoodPoint, curvature: CurvatureEstimate, path: _Path, eps: float
) -> Outcome:
    """Runs rounds from the point `start`, until a survey finds nothing left to gain."""
    # The last survey that noise did not disturb. The search resumes from it after going back.
    last_quiet_survey = curvature
    # The search goes back to a quieter point only once. It explores the undetermined axes until a
    # step along them gains nothing but noise.
    has_gone_back, explores = False, True
    for _ in range(_MOST_ROUNDS):
        least_noise = HARMLESS_NOISE if has_gone_back else 0.0
        point, curvature = start, _survey_for_its_noise(start, path, curvature, eps, least_noise)
        noise = curvature.assumed_noise
        is_far = curvature.is_nonsingular and curvature.decrement(point) > _FAR_ABOVE_NOISE * noise
        if noise <= HARMLESS_NOISE or is_far:
            last_quiet_survey = curvature
        elif not has_gone_back:
            has_gone_back = True
            if (quieter := path.quieter_point(point, noise, last_quiet_survey, eps)) is not None:
                start, curvature = quieter, last_quiet_survey
                continue
        following = _next_point(point, curvature, path, eps, explores)
        if explores and following and _is_mere_luck(point, following, curvature, path, eps):
            explores = False
            path.end_at(point)
            following = _next_point(point, curvature, path, eps, explores)
        if following is None or following is point:
            return Outcome(point, curvature, following is None and noise < _HOPELESS_NOISE)
        if _needs_no_survey(point, following, curvature, eps):
            return Outcome(following, curvature._replace(lowest=following), True)
        start = following
    return Outcome(point, curvature, False)


def _needs_no_survey(
    start: LikelihoodPoint, end: LikelihoodPoint, curvature: CurvatureEstimate, eps: float
) -> bool:
    """Whether `end` is the minimum, and so near to `start` that the survey there still holds."""
    if not curvature.is_nonsingular or curvature.assumed_noise:
        return False
    step = end.theta - start.theta
    drift = max(abs(axis.bend @ step) / axis.span for axis in curvature.axes)
    is_near = curvature.decrement(start) < _NEAR and drift < _HARMLESS_DRIFT
    return is_near and curvature.decrement(end) <= _tolerance(eps)


def _is_mere_luck(
    start: LikelihoodPoint,
    end: LikelihoodPoint,
    curvature: CurvatureEstimate,
    evaluate: Likelihood,
    eps: float,
) -> bool:
    """Whether a step along a plateau has led into more noise, and gained no more than the noise."""
    if curvature.is_nonsingular or end is start:
        return False
    steps = [share * (start.theta - end.theta) for share in _JITTERS]
    noise = max(abs(evaluate(end.theta + s).value - end.value - s @ end.gradient) for s in steps)
    is_noisier = noise > negligible(start, eps, curvature.assumed_noise) / _TOO_FINE
    return bool(is_noisier and start.value - end.value < NOISE_MARGIN * noise)


def _next_point(
    point: LikelihoodPoint,
    curvature: CurvatureEstimate,
    evaluate: Likelihood,
    eps: float,
    explores: bool,
) -> LikelihoodPoint | None:
    """Returns a better point than `point`, at which `curvature` was measured.

    The result is None if nothing is left to gain, and `point` itself if no better point was found.
    Unless `explores` is set, the step moves only along the axes that are parabolas.
    """
    noise, decrement = curvature.assumed_noise, curvature.decrement(point)
    # A surveyed point lies within one standard error, so the slope alone can make it lower by up to
    # the root of the decrement. On a hill, `point` is no minimum, so any gain counts.
    least_gain = (
        0
        if len(curvature.steps(ProfileShape.HILL))
        else negligible(point, eps, noise) + decrement**0.5
    )
    if explores and curvature.lowest.value < point.value - least_gain:
        return _descend(curvature.lowest, curvature, evaluate, eps)
    # The decrement is a squared gradient, so it is compared with the squared noise.
    if decrement <= _tolerance(eps, noise**2):
        return None
    # Where noise hides the gain that is left, only the gradient can lead on. If it does not fall
    # either, then nothing that can be measured is left to gain.
    if decrement < NOISE_MARGIN * noise:
        return _newton_step(point, curvature, evaluate)
    nearer = _newton_step(point, curvature, evaluate) if decrement < _NEAR else None
    axes = [axis for axis in curvature.axes if explores or axis.shape is ProfileShape.PARABOLA]
    return nearer or _descend(point, curvature._replace(axes=axes), evaluate, eps)


def _survey_for_its_noise(
    point: LikelihoodPoint,
    evaluate: Likelihood,
    earlier: CurvatureEstimate,
    eps: float,
    least_noise: float,
) -> CurvatureEstimate:
    """Returns a survey at `point` whose steps are long enough for the noise that it finds."""
    # One sample of the noise may be small by chance, so the last surveys' samples count too.
    expected = max(earlier.noise, earlier.assumed_noise / _TOO_FINE, least_noise)
    curvature = CurvatureEstimate.at(point, evaluate, earlier, eps, expected)
    if curvature.noise > _TOO_FINE * max(curvature.assumed_noise, _tolerance(eps)):
        curvature = CurvatureEstimate.at(point, evaluate, curvature, eps, curvature.noise)
    return curvature._replace(assumed_noise=max(curvature.assumed_noise, curvature.noise))


def _newton_step(
    point: LikelihoodPoint, curvature: CurvatureEstimate, evaluate: Likelihood
) -> LikelihoodPoint | None:
    """Returns the end of Newton's step if the decrement is smaller there, and otherwise None.

    The step is judged by the gradient, since rounding may hide its gain in the value.
    """
    steps = curvature.steps(ProfileShape.PARABOLA)
    trial = evaluate(point.theta - (steps @ point.gradient) @ steps)
    is_better = np.isfinite(trial.value) and curvature.decrement(trial) < curvature.decrement(point)
    return trial if is_better else None


class _Arrived(Exception):
    """Ends a descent in the middle of a line search."""


def _descend(
    start: LikelihoodPoint,
    curvature: CurvatureEstimate,
    evaluate: Likelihood,
    eps: float,
    is_rough: bool = False,
) -> LikelihoodPoint:
    """Runs L-BFGS-B along the survey's axes, and returns the lowest point that it evaluated.

    Axes that meet the edge of the domain are left out. The spans bound the descent, unless the
    survey `is_rough`, since a rough survey has not measured how far its curvatures hold.
    """
    shapes = ProfileShape.PARABOLA, ProfileShape.HILL, ProfileShape.FLAT
    steps, best, reached = curvature.steps(*shapes), start, start.value
    spans = [_SPANS * axis.span for axis in curvature.axes if axis.shape in shapes]
    z_best, bounds = np.zeros(len(steps)), None if is_rough else [(-span, span) for span in spans]
    # With no bounds, SciPy's first step has length 1.
    stretch = max(1, is_rough * _FIRST_SHARE * float(np.linalg.norm(steps @ start.gradient)))
    steps *= stretch

    def function(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, z_best
        # At the minimum, rounding hides every gain, and a line search would go on for long.
        if z.any() and stretch * np.linalg.norm(z - z_best) < _SHORTEST_STEP:
            raise _Arrived
        point = evaluate(start.theta + z @ steps) if z.any() else start
        if point.value < best.value:
            best, z_best = point, z.copy()
        if np.isfinite(point.value):
            return point.value, steps @ point.gradient
        # A line search cannot use an infinite value. It gets the value and slope of a parabola
        # instead, which make it back off to a quarter of the step.
        slopes = steps @ best.gradient
        return best.value + abs(slopes @ (z - z_best)), -3 * slopes

    def after_step(intermediate_result: "scipy.optimize.OptimizeResult") -> None:
        nonlocal reached
        gain, reached = reached - intermediate_result.fun, intermediate_result.fun
        if gain < _tolerance(eps, curvature.assumed_noise):
            raise StopIteration

    if len(steps):
        max_steps = _STEPS + _STEPS_PER_PARAMETER * len(steps)
        options = {
            "gtol": 0,
            "ftol": 0,
            "maxiter": max_steps,
            "maxcor": min(max_steps, _MOST_REMEMBERED),
        }
        with suppress(_Arrived):
            scipy.optimize.minimize(
                function,
                z_best,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=after_step,
                options=options,
            )
    return best
