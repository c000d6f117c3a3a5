"""Says in words why a fit has not converged. `curvature.py` explains a survey and its axes."""

import numpy as np

from .curvature import ProfileShape
from .names import some_of
from .search import HARMLESS_NOISE, Outcome

# A parameter is named as still moving if its Newton step, in standard errors, is at least this
# share of the largest.
_STILL_MOVING = 0.5
TROUBLES = {
    ProfileShape.FLAT: (
        "the data do not determine {}: the likelihood is flat there, as at a variance of zero or a "
        "dispersion of infinity, or where only a combination counts. Fix or drop it, or start "
        "elsewhere"
    ),
    ProfileShape.EDGE: (
        "{} ended at the edge of the domain, as a variance of zero does. Fix it, or put it on a "
        "scale with no edge, such as the logarithm"
    ),
    ProfileShape.HILL: "the likelihood is at no maximum in {}. Start elsewhere",
}


def troubles_of(outcome: Outcome, names: list[str], is_free: np.ndarray, eps: float) -> list[str]:
    """Returns a sentence for each reason why the fit has not converged."""
    point, curvature, is_settled = outcome
    root = curvature.steps(ProfileShape.PARABOLA)
    errors, troubles = np.linalg.norm(root, axis=0), []
    for shape, text in TROUBLES.items():
        is_moved = np.any(np.abs(curvature.steps(shape)) > curvature.least_move * errors, axis=0)
        if is_moved.any():
            troubles.append(text.format(some_of(names, is_moved)))
    if not is_settled:
        newton_step = (root @ point.gradient) @ root
        distances = np.abs(newton_step) / np.where(errors, errors, np.inf)
        is_moving = (
            (distances >= _STILL_MOVING * distances.max())
            if distances.any()
            else is_free & (errors == 0)
        )
        troubles.insert(0, f"the search ended with {some_of(names, is_moving)} still moving")
        if curvature.assumed_noise > HARMLESS_NOISE:
            troubles.append(
                f"the likelihood has rounding noise of about {curvature.assumed_noise:.0e}. "
                "Rewrite terms of f that nearly cancel"
            )
    if troubles and eps > np.finfo(float).eps:
        troubles.append("float64 may help")
    return troubles
