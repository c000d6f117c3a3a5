"""Finds the estimates of a fit, or says why the search could not start."""

from functools import partial

import numpy as np

from .._optimize.driver import CONVERGED, MESSAGES
from .constraints import Constraints, search_within
from .curvature import LikelihoodPoint
from .evaluator import Evaluator
from .search import Outcome, search


def estimate(
    evaluate: Evaluator, start: np.ndarray, constraints: Constraints, eps: float, needs_errors: bool
) -> tuple[LikelihoodPoint, Outcome | str]:
    """Returns the last point, and the search's outcome or the message for a bad start."""
    point = evaluate(constraints.project(start))
    if not np.isfinite(point.value):
        return point, _bad_start(evaluate.status)
    # The mode of u is sought by the chord method. Where that fails at a trial theta, a shorter step
    # is quicker than compiling `newton` to take over. So `newton` serves only in a second search,
    # if such failures have held up the first.
    unconstrained = partial(search, needs_errors=needs_errors)
    evaluate.falls_back_to_newton = False
    outcome = search_within(constraints, point, evaluate, eps, unconstrained)
    evaluate.falls_back_to_newton = True
    if outcome.is_hindered:
        outcome = search_within(constraints, outcome.point, evaluate, eps, unconstrained)
    return outcome.point, outcome


def _bad_start(status: int) -> str:
    """Returns the fit's message for a start at which the likelihood is not finite."""
    if status != CONVERGED:
        return (
            f"no mode of u was found at theta0 ({MESSAGES[status]}). Start where f is finite and "
            "has a minimum in u"
        )
    return (
        "at theta0, the Hessian in u is singular or the gradient is not finite. Check that every "
        "effect has a proper prior, and that no scale starts at zero"
    )
