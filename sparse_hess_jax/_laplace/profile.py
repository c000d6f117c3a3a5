"""Profile-likelihood intervals for a scalar function of the parameters.

The interval is the function's range over the *region* in which the negative log likelihood has
risen by at most half a chi-squared quantile. Each end comes from the method of Frank and Wolfe: the
function is linearized, and the region's furthest point in that direction is found. The *profile* is
the least rise on the plane that lies some distance away in that direction.

The parameters are `centre + z @ axes`, and a unit of z is about one standard error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._base.errors import warn
from .._base.layout import Layout
from .constraints import Constraints
from .curvature import Likelihood, LikelihoodPoint

# The share of the wanted rise by which an end may miss it.
_ACCURACY = 2e-4
# The most by which the distance grows in one try, and the most tries.
_GROWTH, _MOST_TRIES = 4.0, 40
# A profile has levelled off if its slope times the distance is below this share of the wanted rise,
# and is no longer growing. It is not followed beyond this many standard errors.
_LEVEL, _FURTHEST = 1e-4, 1e7
# The most linearizations, and the change in their unit direction below which they end.
_MOST_DIRECTIONS, _ALIGNED = 30, 3e-3
# A search that starts with no slope moves off by up to this share of the region.
_NUDGE = 0.1
# The most steps on one plane, and the rise that stands in for a value that is not finite.
_MOST_STEPS, _WALL = 100, 1e6
# A fall by more than this share of the wanted rise shows that the fit was no maximum.
_BETTER = 0.01

# Takes flat parameters, and returns a function's value and gradient.
ScalarFunction = Callable[[np.ndarray], tuple[float, np.ndarray]]


def scalar_function(fn: Callable[[Any], Any], layout: Layout) -> ScalarFunction:
    """Returns the user's function of a pytree as one of flat parameters, with its gradient."""
    like = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    result = jax.eval_shape(lambda theta: fn(layout.unravel(theta)), like)
    if getattr(result, "size", 0) != 1 or not jnp.issubdtype(result.dtype, jnp.floating):
        raise TypeError(
            f"fn(theta) must return one real number, but it returns {result}. For several "
            "quantities, call interval once for each."
        )
    both = jax.jit(jax.value_and_grad(lambda theta: jnp.sum(fn(layout.unravel(theta)))))

    def function(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(theta.astype(layout.dtype))
        return float(value), np.asarray(gradient, float)

    return function


class _OnPlane(NamedTuple):
    """The lowest point of a plane, with the profile's value and slope there."""

    distance: float
    z: np.ndarray
    rise: float
    slope: float


class Profile:
    """Finds the ends of the interval in which the value rises by at most `rise`."""

    def __init__(
        self,
        evaluate: Likelihood,
        centre: LikelihoodPoint,
        axes: np.ndarray,
        constraints: Constraints,
        rise: float,
    ) -> None:
        self._evaluate, self._centre, self._constraints = evaluate, centre, constraints
        self._rise, self._has_warned = rise, False
        # A parameter on a bound has no standard error. Its axis raises the value by about one.
        is_held = constraints.is_on_bound(centre.theta) & ~constraints.is_fixed
        lengths = 1 / np.maximum(abs(centre.gradient), 1 / np.maximum(abs(centre.theta), 1))
        self._axes = np.concatenate([axes, np.diag(lengths)[is_held]])

    def ends(self, function: ScalarFunction) -> tuple[float, float]:
        if not all(np.isfinite(part).all() for part in function(self._centre.theta)):
            raise ValueError(
                "fn or its gradient is not finite at the estimates. Choose a scale on which it is."
            )

        def negated(theta: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(theta)
            return -value, -gradient

        return -self._largest(negated), self._largest(function)

    def _largest(self, function: ScalarFunction) -> float:
        """Returns the largest value of `function` in the region, or infinity if that is open."""
        z, direction, is_open = np.zeros(len(self._axes)), None, False
        if not np.any(self._axes @ function(self._theta(z))[1]):
            # The function may be stationary here, and not constant.
            z = _NUDGE * np.sqrt(2 * self._rise) * np.sin(1 + np.arange(z.size)) / max(z.size, 1)
        for _ in range(_MOST_DIRECTIONS):
            value, gradient = function(self._theta(z))
            if not (length := np.linalg.norm(self._axes @ gradient)) > 0:
                break
            earlier, direction = direction, self._axes @ gradient / length
            if earlier is not None and np.linalg.norm(direction - earlier) < _ALIGNED:
                break
            far, is_far_open = self._furthest(direction, gradient / length)
            share = _best_share(function, self._theta(z), self._theta(far))
            z, is_open = z + share * (far - z), is_far_open and share == 1
            if share < 1 and function(self._theta(z))[0] - value <= _ACCURACY * length:
                break
        else:
            warn("An end of the interval was still moving. Try fn on a scale that is less curved.")
        return np.inf if is_open else function(self._theta(z))[0]

    def _theta(self, z: np.ndarray) -> np.ndarray:
        return self._constraints.project(self._centre.theta + z @ self._axes)

    def _furthest(self, direction: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, bool]:
        """Returns the region's furthest point along a unit vector, and whether it goes on there.

        `gradient` gives the same linear function in terms of the parameters.
        """
        (lower, upper), moves = self._constraints, gradient != 0
        room = (np.where(gradient > 0, upper, lower) - self._centre.theta)[moves] @ gradient[moves]
        inside, outside, levels = _OnPlane(0.0, 0 * direction, 0.0, 0.0), None, 0
        distance = min(np.sqrt(2 * self._rise), room)
        for _ in range(_MOST_TRIES if room > 0 else 0):
            # The way so far is the best guess at the way ahead.
            way = inside.z / inside.distance if inside.distance else direction
            found = self._on_plane(direction, distance, distance * way)
            if abs(found.rise - self._rise) <= _ACCURACY * self._rise:
                return found.z, False
            if found.rise > self._rise:
                outside = found
            elif distance >= room:
                return found.z, False
            else:
                is_level = abs(found.slope) * distance < _LEVEL * self._rise
                levels = levels + 1 if is_level and abs(found.slope) <= abs(inside.slope) else 0
                inside = found
                if outside is None and (levels > 1 or distance > _FURTHEST):
                    return found.z, True
            if outside and outside.distance - inside.distance < _ACCURACY**2 * outside.distance:
                break
            distance = min(self._next_distance(found, inside, outside), room)
        # The likelihood may cease to be computable before it has fallen far enough.
        return inside.z, outside is not None and outside.rise >= _WALL

    def _next_distance(self, last: _OnPlane, inside: _OnPlane, outside: _OnPlane | None) -> float:
        """Takes Newton's step for the root of the rise, which is nearly linear in the distance."""
        low, high = inside.distance, outside.distance if outside else _GROWTH * inside.distance
        if last.slope > 0 and 0 < last.rise < _WALL:
            step = 2 * (np.sqrt(self._rise * last.rise) - last.rise) / last.slope
            is_slow = outside is not None and last.rise > _GROWTH**2 * self._rise
            if low < last.distance + step < high and not is_slow:
                return last.distance + step
        return (low + high) / 2 if outside else high

    def _on_plane(self, direction: np.ndarray, distance: float, start: np.ndarray) -> _OnPlane:
        seen: dict[bytes, tuple[float, np.ndarray]] = {}

        def rise(z: np.ndarray) -> tuple[float, np.ndarray]:
            if z.tobytes() not in seen:
                point = self._evaluate(self._theta(z))
                found = point.value - self._centre.value, self._axes @ point.gradient
                seen[z.tobytes()] = found if found[0] < _WALL else (_WALL, 0 * z)
            return seen[z.tobytes()]

        linear, z = scipy.optimize.LinearConstraint, start
        limits = [linear(direction[None], distance, distance)]
        lower, upper = (side - self._centre.theta for side in self._constraints)
        if (rows := (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)).any():
            limits.append(linear(self._axes.T[rows], lower[rows], upper[rows]))
        if z.size > 1 and rise(start)[0] < _WALL:
            options = {"ftol": _ACCURACY * self._rise / 10, "maxiter": _MOST_STEPS}
            z = scipy.optimize.minimize(
                rise, start, jac=True, method="SLSQP", constraints=limits, options=options
            ).x
        value, gradient = rise(z)
        if value < -_BETTER * self._rise and not self._has_warned:
            self._has_warned = True
            warn(
                f"The profile met a likelihood above the fit's, at {self._theta(z)}. The interval "
                "is not valid, so fit again from there."
            )
        return _OnPlane(distance, z, value, float(gradient @ z) / distance)


def _best_share(function: ScalarFunction, start: np.ndarray, end: np.ndarray) -> float:
    """Returns the share of the way from `start` to `end` at which `function` is largest."""
    inner = scipy.optimize.minimize_scalar(
        lambda share: -function(start + share * (end - start))[0], bounds=(0, 1), method="bounded"
    )
    return float(inner.x) if -inner.fun > function(end)[0] else 1.0
