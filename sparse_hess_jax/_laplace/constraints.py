"""The search for the parameters when some are fixed, and others have bounds.

A parameter is *held* if it is fixed, or if it lies on a bound that the likelihood presses it
against. `search.py` runs on the other, *free* parameters, and starts again whenever they change.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.layout import Layout
from .._optimize.bounds import box_of
from .curvature import CurvatureEstimate, Likelihood, LikelihoodPoint, ProfileShape
from .search import Outcome, Search, negligible

# The first step away from a bound, as a share of the parameter's magnitude or of 1. It then grows
# or shrinks by this factor, at most this many times.
_FIRST_STEP, _STEP_FACTOR, _MOST_STEPS = 1e-3, 4.0, 16
# The most searches, for each parameter and in addition.
_SEARCHES_EACH, _SPARE_SEARCHES = 3, 5


class Constraints(NamedTuple):
    """The bounds of the flat parameters. A fixed parameter has its value for both."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def checked(cls, fixed: Any, bounds: Any, layout: Layout, theta: np.ndarray) -> "Constraints":
        """Reads the user's options. `theta` is the start, where the fixed parameters stay."""
        box, is_fixed = box_of(bounds, layout), _flags(fixed, layout)
        sides = (-np.inf, np.inf) if box is None else (np.asarray(side, float) for side in box)
        return cls(*(np.where(is_fixed, theta, side) for side in sides))

    @property
    def is_fixed(self) -> np.ndarray:
        return self.lower == self.upper

    def project(self, theta: np.ndarray) -> np.ndarray:
        return np.clip(theta, self.lower, self.upper)

    def is_on_bound(self, theta: np.ndarray) -> np.ndarray:
        """Marks the parameters on a bound, including the fixed ones."""
        return (theta <= self.lower) | (theta >= self.upper)


def _flags(fixed: Any, layout: Layout) -> np.ndarray:
    """Returns `fixed` as one flag for each parameter. One boolean may stand for a whole array."""
    if fixed is None:
        return np.zeros(layout.size, bool)
    try:
        leaves = list(map(np.asarray, layout.tree.flatten_up_to(fixed)))
    except (TypeError, ValueError):
        leaves = []
    pairs = list(zip(leaves, layout.shapes, strict=False))
    if not (pairs and all(a.dtype == bool and a.shape in ((), shape) for a, shape in pairs)):
        raise ValueError(
            f"fixed must hold booleans in a pytree like theta, which is {layout.tree} with shapes "
            f"{list(layout.shapes)}, but it is {jax.tree.map(np.asarray, fixed)}. Mark each "
            "parameter with True or False, and give the fixed ones their values in theta0."
        )
    return np.concatenate([np.broadcast_to(a, shape).ravel() for a, shape in pairs])


def search_within(
    constraints: Constraints,
    start: LikelihoodPoint,
    evaluate: Likelihood,
    eps: float,
    search: Search,
) -> Outcome:
    """Minimizes `evaluate` from `start`, which must meet the constraints.

    The outcome's survey has no axis for a parameter that is held.
    """
    point = _released(constraints, start, evaluate, eps)
    for _ in range(_SPARE_SEARCHES + _SEARCHES_EACH * start.theta.size):
        free = _FreeParameters(constraints, point, evaluate)
        try:
            outcome = free.searched(search, eps)
        except _MetABound as met:
            point = met.point
            continue
        point = _released(constraints, outcome.point, evaluate, eps)
        if point is outcome.point:
            point = _onto_a_bound(constraints, outcome, evaluate, eps)
        if point is outcome.point:
            return outcome
    return Outcome(point, CurvatureEstimate([], point, 0.0, 0.0), is_settled=False)


class _MetABound(Exception):
    """Ends a search whose best point so far lies on a further bound."""

    def __init__(self, point: LikelihoodPoint) -> None:
        self.point = point


class _FreeParameters:
    """The likelihood as a function of the parameters that are free at `start`."""

    def __init__(
        self, constraints: Constraints, start: LikelihoodPoint, evaluate: Likelihood
    ) -> None:
        self._constraints, self._start, self._evaluate = constraints, start, evaluate
        self._is_free, self._lowest = ~constraints.is_on_bound(start.theta), start.value
        self._has_failed = False

    def searched(self, search: Search, eps: float) -> Outcome:
        if not self._is_free.any():
            return Outcome(self._start, CurvatureEstimate([], self._start, 0.0, 0.0), True)
        point, survey, is_settled = search(self._narrowed(self._start), self, eps)
        axes = [a._replace(step=self._wide(a.step), bend=self._wide(a.bend)) for a in survey.axes]
        if not self._has_failed:
            # Only a bound can have looked like the edge of the domain.
            edge, flat = ProfileShape.EDGE, ProfileShape.FLAT
            axes = [a._replace(shape=flat) if a.shape is edge else a for a in axes]
        return Outcome(
            point.mode, survey._replace(axes=axes, lowest=survey.lowest.mode), is_settled
        )

    def __call__(self, values: np.ndarray) -> LikelihoodPoint:
        theta = np.where(self._is_free, self._wide(values), self._start.theta)
        point = self._evaluate(self._constraints.project(theta))
        self._has_failed |= bool(np.isinf(point.value))
        beyond = np.nan_to_num(theta - point.theta)
        if beyond.any():
            if point.value < self._lowest and (beyond * point.gradient < 0).any():
                raise _MetABound(point)
            return self._narrowed(point)._replace(theta=values, value=np.inf)
        self._lowest = min(self._lowest, point.value)
        return self._narrowed(point)

    def _narrowed(self, point: LikelihoodPoint) -> LikelihoodPoint:
        """The search only passes a mode along, so the whole point can travel in its place."""
        free = self._is_free
        return LikelihoodPoint(point.theta[free], point.value, point.gradient[free], point)

    def _wide(self, values: np.ndarray) -> np.ndarray:
        vector = np.zeros(self._is_free.size)
        vector[self._is_free] = values
        return vector


def _released(
    constraints: Constraints, point: LikelihoodPoint, evaluate: Likelihood, eps: float
) -> LikelihoodPoint:
    """Moves parameters off their bounds where that lowers the value, or returns `point` itself."""
    inwards = (point.theta <= constraints.lower) * 1.0 - (point.theta >= constraints.upper)
    for k in np.flatnonzero(inwards):
        best, least = point, negligible(point, eps, 0.0)
        slope, is_growing = -inwards[k] * point.gradient[k], True
        length = _FIRST_STEP * max(abs(point.theta[k]), 1)
        for _ in range(_MOST_STEPS if slope > 0 else 0):
            theta = point.theta.copy()
            theta[k] += inwards[k] * length
            trial = evaluate(constraints.project(theta))
            falls_on = trial.value < np.inf and inwards[k] * trial.gradient[k] < 0
            is_growing &= falls_on and trial.theta[k] == theta[k]
            best = min(best, trial, key=lambda candidate: candidate.value)
            if not is_growing and (best is not point or slope * length < least):
                break
            length *= _STEP_FACTOR if is_growing else 1 / _STEP_FACTOR
        point = best if best.value < point.value - least else point
    return point


def _onto_a_bound(
    constraints: Constraints, outcome: Outcome, evaluate: Likelihood, eps: float
) -> LikelihoodPoint:
    """Puts an undetermined parameter on a bound if that is as good, or returns the same point.

    A search stops short of a bound that lies on a plateau, or that is too near to survey beside.
    """
    point, survey = outcome.point, outcome.curvature
    limit = point.value + negligible(point, eps, 0.0)
    free = np.flatnonzero(~constraints.is_on_bound(point.theta))
    for k, axis in zip(free, survey.axes, strict=False):
        sides = constraints.lower[k], constraints.upper[k]
        for side in () if axis.shape is ProfileShape.PARABOLA else filter(np.isfinite, sides):
            trial = evaluate(np.where(np.arange(point.theta.size) == k, side, point.theta))
            # A parameter that has no effect at all stays undetermined.
            if trial.value <= limit and trial.gradient[k] != 0:
                return trial
    return point
