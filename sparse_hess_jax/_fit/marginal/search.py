"""Minimizing over the parameters: SciPy's L-BFGS-B, in the units that a survey finds."""

from typing import NamedTuple

import numpy as np

# SciPy loads `optimize` on first use, which spares all who fit nothing its time and memory.
import scipy

from .survey import Evaluate, Point, Shape, Survey

_MOST_ROUNDS, _MOST_RESTARTS = 25, 3
# A round ends after this many steps and a few for each parameter, since the units go stale.
_STEPS, _STEPS_PER_PARAMETER = 20, 3
# Within this squared distance in standard errors, Newton's own step is safe.
_NEAR = 0.01
# Far off, Newton's step is too bold, so the search starts with this share of it.
_FIRST_SHARE = 0.25
# A round stays within this many spans. A bolder one would run far out on a plateau, and be lost.
_SPANS = 2
# Steps, by L-BFGS-B. Its own work grows with their square.
_MOST_REMEMBERED = 50


def _tolerance(eps: float) -> float:
    """For the decrement: a thousandth of a standard error, or more where the gradient is coarse."""
    return max(1e-6, eps**0.5)


class Outcome(NamedTuple):
    point: Point
    survey: Survey
    # Whether nothing is left to gain.
    is_settled: bool

    @property
    def is_hindered(self) -> bool:
        """Whether points that could not be evaluated may have stopped it."""
        return not self.is_settled or len(self.survey.steps(Shape.EDGE)) > 0


def search(start: Point, evaluate: Evaluate, eps: float) -> Outcome:
    """While the other parameters are far off, a variance may fall to zero, where nothing brings it
    back. So those that end undetermined are put back to their start, to see if that leads lower.
    """
    rough = Survey.at(start, evaluate, None, eps)
    best = _settle(
        _descend(rough.lowest, rough, evaluate, eps, is_rough=True), rough, evaluate, eps
    )
    for _ in range(_MOST_RESTARTS):
        is_lost = np.array([axis.shape is not Shape.PARABOLA for axis in best.survey.axes])
        theta = np.where(is_lost, start.theta, best.point.theta)
        if is_lost.all() or np.array_equal(theta, best.point.theta):
            break
        if not np.isfinite((point := evaluate(theta)).value):
            break
        other = _settle(point, rough, evaluate, eps)
        if other.point.value > best.point.value - _negligible(best.point, eps):
            break
        best = other
    return best


def _negligible(point: Point, eps: float) -> float:
    """As a change in the value."""
    return 10 * max(_tolerance(eps), eps * abs(point.value))


def _settle(better: Point, survey: Survey, evaluate: Evaluate, eps: float) -> Outcome:
    for _ in range(_MOST_ROUNDS):
        point, survey = better, Survey.at(better, evaluate, survey, eps)
        decrement = survey.decrement(point)
        # The slope alone would make a surveyed point lower, by less than this root.
        least_gain = (
            0 if len(survey.steps(Shape.HILL)) else _negligible(point, eps) + decrement**0.5
        )
        if survey.lowest.value < point.value - least_gain:
            better = _descend(survey.lowest, survey, evaluate, eps)
        elif decrement <= _tolerance(eps):
            return Outcome(point, survey, True)
        else:
            nearer = _newton_step(point, survey, evaluate) if decrement < _NEAR else None
            better = nearer or _descend(point, survey, evaluate, eps)
        if better is point:
            break
    return Outcome(point, survey, False)


def _newton_step(point: Point, survey: Survey, evaluate: Evaluate) -> Point | None:
    """It is judged by the gradient, since rounding may hide its gain."""
    steps = survey.steps(Shape.PARABOLA)
    trial = evaluate(point.theta - (steps @ point.gradient) @ steps)
    is_better = np.isfinite(trial.value) and survey.decrement(trial) < survey.decrement(point)
    return trial if is_better else None


def _descend(
    start: Point, survey: Survey, evaluate: Evaluate, eps: float, is_rough: bool = False
) -> Point:
    shapes = Shape.PARABOLA, Shape.HILL, Shape.FLAT
    steps, best, reached = survey.steps(*shapes), start, start.value
    spans = [_SPANS * axis.span for axis in survey.axes if axis.shape in shapes]
    z_best, bounds = np.zeros(len(steps)), None if is_rough else [(-span, span) for span in spans]
    if is_rough:
        # With no bounds, SciPy's first step has length 1.
        steps *= max(1, _FIRST_SHARE * float(np.linalg.norm(steps @ start.gradient)))

    def function(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, z_best
        point = evaluate(start.theta + z @ steps) if z.any() else start
        if point.value < best.value:
            best, z_best = point, z.copy()
        if np.isfinite(point.value):
            return point.value, steps @ point.gradient
        # A line search cannot use an infinite value. It backs off to a quarter from this parabola.
        slopes = steps @ best.gradient
        return best.value + abs(slopes @ (z - z_best)), -3 * slopes

    def after_step(intermediate_result: "scipy.optimize.OptimizeResult") -> None:
        nonlocal reached
        gain, reached = reached - intermediate_result.fun, intermediate_result.fun
        if gain < _tolerance(eps):
            raise StopIteration

    if len(steps):
        most = _STEPS + _STEPS_PER_PARAMETER * len(steps)
        options = {"gtol": 0, "ftol": 0, "maxiter": most, "maxcor": min(most, _MOST_REMEMBERED)}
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
