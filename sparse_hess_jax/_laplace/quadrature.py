"""Points and weights for integrating over the parameters (Rue, Martino and Chopin 2009).

A point is a vector z of standard errors from the mode. Its *rise* is how much the negative log
density exceeds that at the mode, and is infinite where the density is zero or unknown.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

# Up to this many parameters, the points form a grid with this spacing. It grows until the rise
# passes this limit, which leaves out less than a thousandth of a normal density.
_GRIDDED, _SPACING, _HIGHEST_RISE = 2, 0.75, 8.0
# A grid that passes this many standard errors has a tail too heavy to integrate.
_FURTHEST = 18.0
# The scale on each side of an axis is measured this many standard errors away. The rise there is
# kept within this range, so that a wall or a plateau still gives a scale.
_PROBED, _PROBED_RISES = 2.0, (0.125, 64.0)
# Up to this many parameters, the axes carry points too. With more, those would lie too far out.
_MOST_WITH_AXES = 6
# A composite design is poor if a side's scale is off by more than this factor, or if its weights
# are so uneven that fewer than this share of the points count.
_MOST_STRETCH, _LEAST_EFFICIENCY = 2.0, 0.3

Rise = Callable[[np.ndarray], float]


class Rule(NamedTuple):
    """The points as rows, their weights, and whether they have caught the density's shape."""

    points: np.ndarray
    weights: np.ndarray
    is_adequate: bool


def rule_for(rise: Rise, size: int) -> Rule:
    """Returns the rule for `size` parameters. Its weights are positive, and add up to 1."""
    points, weights, is_adequate = (_grid if size <= _GRIDDED else _composite)(rise, size)
    return Rule(points[weights > 0], weights[weights > 0] / weights.sum(), is_adequate)


def _grid(rise: Rise, size: int) -> Rule:
    rises, waiting, is_closed = dict[tuple[int, ...], float](), [(0,) * size], True
    while waiting:
        # The latest point comes first, since the search for its mode then starts close by.
        if (index := waiting.pop()) in rises:
            continue
        rises[index] = rise(_SPACING * np.array(index))
        if rises[index] < _HIGHEST_RISE and _SPACING * np.linalg.norm(index) > _FURTHEST:
            is_closed = False
        elif rises[index] < _HIGHEST_RISE:
            for k, step in product(range(size), (-1, 1)):
                waiting.append((*index[:k], index[k] + step, *index[k + 1 :]))
    values = np.array(list(rises.values()))
    points = _SPACING * np.reshape(list(rises), (len(rises), size))
    # A point below the mode belongs to another, higher peak.
    return Rule(points, np.exp(values.min() - values), is_closed and values.min() > -_SPACING)


def _composite(rise: Rise, size: int) -> Rule:
    """A central composite design, which is stretched on each side of each axis to fit the density.

    For a normal density it gives all moments up to the third exactly, and the fourth of the radius.
    """
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    probed = np.array([rise(_PROBED * axis) for axis in axes])
    stretches = _PROBED / np.sqrt(2 * np.clip(probed, *_PROBED_RISES))
    ahead, back = stretches.reshape(2, size)
    signs = scipy.linalg.hadamard(1 << (size - 1).bit_length())[:, :size] / np.sqrt(size)
    directions = np.concatenate([signs, -signs, axes[: 2 * size * (size <= _MOST_WITH_AXES)]])
    design = np.concatenate([np.zeros((1, size)), np.sqrt(size + 2) * directions])
    shares = np.append(2, np.full(len(directions), size / len(directions))) / (size + 2)
    scales = np.where(design > 0, ahead, np.where(design < 0, back, (ahead + back) / 2))
    points = scales * design
    excess = np.array([rise(point) for point in points]) - np.sum(design**2, axis=1) / 2
    weights = shares * scales.prod(axis=1) * np.exp(excess.min() - excess)
    # This is the effective share of the points, as in importance sampling.
    efficiency = weights.sum() ** 2 / np.sum(weights**2 / shares)
    is_stretched = (abs(np.log(stretches)) > np.log(_MOST_STRETCH)).any()
    return Rule(points, weights, bool(efficiency > _LEAST_EFFICIENCY and not is_stretched))
