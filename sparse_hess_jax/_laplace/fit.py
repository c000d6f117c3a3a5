"""A fitted model: estimates, their errors, and what could not be determined.

`outcome.curvature` is the curvature that was measured at the estimates, along one axis for each
parameter. `moves` holds the derivatives of the effects' mode, with a row for each parameter.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import whole_number
from .._base.layout import Layout
from .._base.xla import allowing_nans
from .._linalg.analysis import analysis_of
from .._linalg.gaussian import draws
from .._linalg.low_rank import times
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored
from .._pattern.structure import Structure
from .curvature import CurvatureEstimate, LikelihoodPoint, ProfileShape
from .derived import linearized
from .names import element_names
from .search import HARMLESS_NOISE, Outcome

# The most parameters that a message names.
_MOST_NAMED = 8
# A parameter is named as still moving if its Newton step, in standard errors, is at least this
# share of the largest.
_STILL_MOVING = 0.5
_TROUBLES = {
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


class Draws(NamedTuple):
    u: Any
    theta: Any


class Precision(NamedTuple):
    """The factored Hessian at the mode."""

    matrix: Matrix
    structure: Structure

    def __reduce__(self) -> tuple[Any, ...]:
        # A factor fits only its own analysis, which points into this process.
        remade = ("analysis", "factor", "correction")
        kept = [field.name for field in fields(Matrix) if field.name not in remade]
        return _refactored, (self.structure, {name: getattr(self.matrix, name) for name in kept})


def _refactored(structure: Structure, parts: dict[str, Any]) -> Precision:
    """Unpickles a `Precision`, by factoring its matrix again."""
    with allowing_nans():
        matrix = Matrix(analysis=analysis_of(structure), **parts)
        return Precision(jax.jit(factored)(matrix), structure)


class LaplaceFit:
    """A fitted model. Made by `LaplaceModel.fit`.

    An error that cannot be trusted is NaN, and `message` says why.

    Attributes:
        theta: The estimates, like `theta0`.
        theta_errors: Their standard errors, like `theta0`.
        covariance: The covariance matrix of `theta`, in `ravel_pytree` order.
        u: The mode of the random effects, like `u0`.
        u_errors: Its standard errors, which include the uncertainty of `theta`.
        value: The negative log marginal likelihood.
        converged: Whether this is a maximum that determines every parameter.
        message: `"converged"`, or what went wrong and what to do about it.

    Examples:
        >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
        ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
        >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
        >>> model.fit().message
        'converged'
    """

    def __init__(
        self,
        effects: Layout,
        parameters: Layout,
        point: LikelihoodPoint,
        outcome: Outcome | str,
        precision: Precision,
        variances: jax.Array,
        moves: jax.Array,
    ) -> None:
        self._effects, self._parameters, self._point = effects, parameters, point
        self._precision, self._moves = precision, np.asarray(moves, float)
        size = parameters.size
        # Rows: a square root of the covariance, and steps in the directions that it leaves out.
        self._root, self._loose = np.full((1, size), np.nan), np.zeros((0, size))
        # A quantity has no error if one of those steps moves it by this share of its error.
        self._least_move = 0.0 if isinstance(outcome, str) else outcome.curvature.least_move
        if not isinstance(outcome, str) and outcome.is_settled:
            curvature = outcome.curvature
            self._root = curvature.steps(ProfileShape.PARABOLA)
            self._loose = curvature.steps(*_TROUBLES)

        self.theta, self.u = _as_tree(parameters, point.theta), _as_tree(effects, point.mode)
        self.value = point.value if np.isfinite(point.value) else np.nan
        self._names = element_names(self.theta, "theta")
        self._errors = self._total_errors(0, np.eye(size))
        self.theta_errors = _as_tree(parameters, self._errors)
        self.u_errors = _as_tree(effects, self._total_errors(np.asarray(variances), self._moves))
        covariance = self._root.T @ self._root + 0 * np.add.outer(self._errors, self._errors)
        self.covariance = jax.device_put(covariance.astype(parameters.dtype))

        troubles = (
            [outcome]
            if isinstance(outcome, str)
            else self._troubles(outcome.curvature, outcome.is_settled)
        )
        self.converged = not troubles
        self.message = "; ".join(troubles) or "converged"

    def derived(self, fn: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
        """Estimate a function of the effects and parameters, with errors by the delta method.

        Args:
            fn: `fn(u, theta)`, which returns any pytree of floating arrays.

        Returns:
            `(value, errors)`: the result of `fn` at the fit, and standard errors shaped like it.

        Raises:
            TypeError: `fn` returns arrays that are not floating.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
            >>> means, errors = model.fit().derived(lambda u, theta: theta + u)
            >>> print(*(f"{v:.2f}" for v in means))
            1.50 2.50
        """
        with allowing_nans():
            value, variances, slopes = linearized(
                fn, self.u, self.theta, self._precision.matrix, self._moves
            )
            return value, _as_tree(Layout.of(value), self._total_errors(variances, slopes))

    def sample(self, key: jax.Array, count: int) -> Draws:
        """Draw the effects and parameters from their joint normal approximation.

        Args:
            key: A JAX random key.
            count: The number of draws.

        Returns:
            The named tuple `(u, theta)`. Each array has a new first axis of length `count`.

        Raises:
            ValueError: `count` is negative.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
            >>> u, theta = model.fit().sample(jax.random.key(0), 100)
            >>> u.shape, theta.shape
            ((100, 2), (100,))
        """
        count, (for_u, for_theta) = whole_number("count", count), jax.random.split(key)
        # A quantity with no error has no draws either.
        mode = np.asarray(self._point.mode) + 0 * self._effects.ravel_on_host(self.u_errors)
        estimate, dtype = self._point.theta + 0 * self._errors, self._effects.dtype
        white = jax.random.normal(for_theta, (count, len(self._root)), dtype)
        with allowing_nans():
            u, theta = (
                jnp.asarray(centre[None], dtype) + times(white, jnp.asarray(root, dtype))
                for centre, root in ((mode, self._root @ self._moves), (estimate, self._root))
            )
            u += jax.jit(draws, static_argnums=2)(self._precision.matrix, for_u, (count,))
            return Draws(
                jax.vmap(self._effects.unravel)(u), jax.vmap(self._parameters.unravel)(theta)
            )

    def __repr__(self) -> str:
        width = max(map(len, self._names))
        rows = zip(self._names, self._point.theta, self._errors, strict=True)
        return "\n".join(
            [
                f"Laplace fit of {self._effects.size:,} effects: {self.message}",
                f"negative log likelihood: {self.value:.10g}",
                f"{'':{width}}  {'estimate':>12}  {'std. error':>12}",
                *(
                    f"{name:{width}}  {estimate:12.6g}  {error:12.4g}"
                    for name, estimate, error in rows
                ),
            ]
        )

    def _total_errors(self, variances: np.ndarray | float, slopes: np.ndarray) -> np.ndarray:
        """Returns standard errors that include the uncertainty of theta, or NaN.

        `variances` are those at a known theta. `slopes` has a row of derivatives for each
        parameter. An error is NaN if the quantity moves with a parameter that is not determined.
        """
        errors = np.sqrt(variances + np.sum((self._root @ slopes) ** 2, axis=0))
        is_moved = np.any(np.abs(self._loose @ slopes) > self._least_move * errors, axis=0)
        return np.where(is_moved, np.nan, errors)

    def _troubles(self, curvature: CurvatureEstimate, is_settled: bool) -> list[str]:
        """Returns a sentence for each reason why the fit has not converged."""
        root = curvature.steps(ProfileShape.PARABOLA)
        errors, troubles = np.linalg.norm(root, axis=0), []
        for shape, text in _TROUBLES.items():
            is_moved = np.any(np.abs(curvature.steps(shape)) > self._least_move * errors, axis=0)
            if is_moved.any():
                troubles.append(text.format(self._names_of(is_moved)))
        if not is_settled:
            newton_step = (root @ self._point.gradient) @ root
            distances = np.abs(newton_step) / np.where(errors, errors, np.inf)
            is_moving = (
                (distances >= _STILL_MOVING * distances.max()) if distances.any() else errors == 0
            )
            troubles.insert(0, f"the search ended with {self._names_of(is_moving)} still moving")
            if curvature.assumed_noise > HARMLESS_NOISE:
                troubles.append(
                    f"the likelihood has rounding noise of about {curvature.assumed_noise:.0e}. "
                    "Rewrite terms of f that nearly cancel"
                )
        if troubles and max(self._effects.eps, self._parameters.eps) > np.finfo(float).eps:
            troubles.append("float64 may help")
        return troubles

    def _names_of(self, chosen: np.ndarray) -> str:
        """Returns the names of the chosen parameters, for a message."""
        names = [self._names[k] for k in np.flatnonzero(chosen)]
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return ", ".join(names[:_MOST_NAMED]) + more


def _as_tree(layout: Layout, vectors: Any) -> Any:
    """Returns flat vectors from the host as a pytree of JAX arrays with that layout."""
    return jax.device_put(layout.unravel_on_host(np.asarray(vectors)))
