"""A fitted model: its estimates, their errors, and what can be computed from them.

`outcome.curvature` is the curvature that was measured at the estimates, along one axis for each
free parameter. `moves` holds the derivatives of the effects' mode, with a row for each parameter.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._base.checks import check_flag, whole_number
from .._base.errors import warn
from .._base.layout import Layout
from .._base.xla import allowing_nans
from .._linalg.gaussian import draws
from .._linalg.low_rank import times
from .._matrix import SparseMatrix
from .constraints import Constraints
from .curvature import LikelihoodPoint, ProfileShape
from .derived import Quantities
from .joint import Precision, joint_precision
from .names import as_tree, element_names, some_of, table_of
from .posterior import Draws, LaplacePosterior
from .profile import Profile, scalar_function
from .search import Outcome
from .source import Source
from .troubles import TROUBLES, troubles_of


class LaplaceFit:
    """A fitted model. Made by `LaplaceModel.fit`.

    An error that cannot be trusted is NaN, and `message` says why. So is that of an estimate on a
    bound, where the other errors hold with it fixed. A fixed parameter's error is zero.

    Attributes:
        theta: The estimates, like `theta0`.
        theta_errors: Their standard errors, like `theta0`.
        covariance: The covariance matrix of `theta`, in `ravel_pytree` order.
        u: The mode of the random effects, like `u0`.
        u_errors: Its standard errors, which include the uncertainty of `theta`.
        value: The negative log marginal likelihood.
        aic: Akaike's criterion: twice the value, plus twice the parameters that are not fixed.
        converged: Whether this is a maximum that determines every parameter.
        message: `"converged"` with any estimates on a bound, or what went wrong and what to do.

    Examples:
        >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
        ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
        >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
        >>> model.fit().message
        'converged'
    """

    def __init__(
        self,
        source: Source,
        layouts: tuple[Layout, Layout],
        constraints: Constraints,
        point: LikelihoodPoint,
        outcome: Outcome | str,
        precision: Precision,
        spread: tuple[Any, Any] | None,
    ) -> None:
        """`spread` holds the effects' variances at a known theta, and `moves`. It may be None."""
        self._source, self._constraints, self._point = source, constraints, point
        self._effects, self._parameters = effects, parameters = layouts
        self._precision, self._has_errors, size = precision, spread is not None, parameters.size
        variances, moves = spread or (np.nan, np.zeros((size, effects.size)))
        self._moves, self._is_free = np.asarray(moves, float), ~constraints.is_on_bound(point.theta)
        self._is_on_bound = ~self._is_free & ~constraints.is_fixed
        # Rows: a square root of the covariance, and steps in the directions that it leaves out.
        self._root, self._loose = np.full((1, size), np.nan), np.zeros((0, size))
        # A quantity has no error if one of those steps moves it by this share of its error.
        self._least_move = 0.0 if isinstance(outcome, str) else outcome.curvature.least_move
        # Steps that span the free parameters, or None if the search has not settled.
        self._axes = None
        if not isinstance(outcome, str) and outcome.is_settled:
            self._axes = outcome.curvature.steps(*ProfileShape)
            if self._has_errors:
                self._root = outcome.curvature.steps(ProfileShape.PARABOLA)
                self._loose = outcome.curvature.steps(*TROUBLES)

        self.theta, self.u = as_tree(parameters, point.theta), as_tree(effects, point.mode)
        self.value = point.value if np.isfinite(point.value) else np.nan
        self.aic = 2 * self.value + 2 * int(np.sum(~constraints.is_fixed))
        self._names = element_names(self.theta, "theta")
        self._errors = self._total_errors(0, np.eye(size))
        self.theta_errors = as_tree(parameters, self._errors)
        self.u_errors = as_tree(effects, self._total_errors(np.asarray(variances), self._moves))
        covariance = self._root.T @ self._root + 0 * np.add.outer(self._errors, self._errors)
        self.covariance = jax.device_put(covariance.astype(parameters.dtype))

        eps = max(effects.eps, parameters.eps)
        is_lost = isinstance(outcome, str)
        troubles = (
            [outcome]
            if isinstance(outcome, str)
            else troubles_of(outcome, self._names, self._is_free, eps)
        )
        self.converged = not troubles
        self.message = "; ".join(troubles) or "converged"
        if self._is_on_bound.any() and not is_lost:
            self.message += f", with {some_of(self._names, self._is_on_bound)} on a bound"

    def derived(self, fn: Callable[[Any, Any], Any], corrected: bool = False) -> tuple[Any, Any]:
        """Estimate a function of the effects and parameters, with errors by the delta method.

        Args:
            fn: `fn(u, theta)`, which returns any pytree of floating arrays.
            corrected: Give the mean over `u` in place of the value at the mode, which is biased
                where `fn` is curved or `u` is skewed. The errors stay the same.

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
        check_flag("corrected", corrected)
        with allowing_nans():
            quantities = Quantities(fn, self.u, self.theta, self._precision.structure)
            value, point = quantities.value, self._point
            if not quantities.layout.size:
                return value, value
            at = self._precision.matrix, point.mode, point.theta
            if corrected:
                value = as_tree(quantities.layout, quantities.means(*at, self._shift))
            errors = np.full(quantities.layout.size, np.nan)
            if self._has_errors:
                errors = self._total_errors(
                    quantities.variances(*at), quantities.slopes(self._moves)
                )
            return value, as_tree(quantities.layout, errors)

    def interval(self, fn: Callable[[Any], Any], level: float = 0.95) -> tuple[float, float]:
        """Find the profile-likelihood interval of a function of the parameters.

        Args:
            fn: `fn(theta)`, which returns a real scalar, and which JAX can differentiate.
            level: The confidence level.

        Returns:
            The lower and the upper end. An end that the likelihood does not close is infinite,
            unless a bound ends it.

        Raises:
            TypeError: `fn` returns no real scalar.
            ValueError: `level` is not between 0 and 1, or the fit's search has not settled.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> fit = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),)).fit()
            >>> print(*(f"{end:.2f}" for end in fit.interval(lambda theta: theta)))
            0.04 3.96
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, as 0.95 is, but it is {level}.")
        if self._axes is None:
            raise ValueError(f"An interval needs the maximum, but {self.message}.")
        function, rise = (
            scalar_function(fn, self._parameters),
            scipy.special.ndtri((1 - level) / 2) ** 2 / 2,
        )
        with allowing_nans():
            evaluate = self._source.evaluator(self._point)
            profile = Profile(evaluate, self._point, self._axes, self._constraints, rise)
            return profile.ends(function)

    def posterior(self) -> LaplacePosterior:
        """Integrate over the parameters too, as INLA does. `f` must hold their priors.

        It warns if the approximation is poor. Parameters that are fixed or on a bound stay there.

        Returns:
            An object with the means `u` and `theta`, their deviations `u_errors` and
            `theta_errors`, and the methods `derived(fn)` and `sample(key, count)`.

        Raises:
            ValueError: The fit has not converged, or was made with `errors=False`.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> fit = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),)).fit()
            >>> posterior = fit.posterior()
            >>> round(float(posterior.theta), 2), round(float(posterior.theta_errors), 2)
            (2.0, 1.0)
        """
        root, layouts = self._whole_root("A posterior"), (self._effects, self._parameters)
        if self._is_on_bound.any():
            names = some_of(self._names, self._is_on_bound)
            warn(f"The posterior is a poor approximation, since it holds {names} on a bound.")
        with allowing_nans():
            structure = self._precision.structure
            return LaplacePosterior(
                self._source, layouts, structure, self._point, root, self._constraints
            )

    @cached_property
    def precision(self) -> SparseMatrix:
        """The joint precision of `(u, theta)`, in the order of `ravel_pytree((u, theta))`.

        Parameters that are fixed or on a bound are left out. The fit must have converged.
        """
        root, is_free = self._whole_root("The precision"), self._is_free
        return SparseMatrix(
            joint_precision(self._precision, self._moves[is_free], root[:, is_free])
        )

    def unwhiten(self, z: Any) -> Draws:
        """Map a standard normal vector to the effects and parameters, for a sampler to work in.

        The map is linear, and works under `jit`, `vmap` and both modes of differentiation.

        Args:
            z: One vector, with an element for each row of `precision`.

        Returns:
            The named tuple `(u, theta)`, whose covariance is the inverse of `precision`.

        Raises:
            ValueError: `z` has another shape, or the fit has not converged or has no errors.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> fit = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),)).fit()
            >>> u, theta = fit.unwhiten(jnp.array([0.0, 0.0, 1.0]))
            >>> round(float(theta), 2)
            3.0
        """
        root, n, dtype = self._whole_root("unwhiten"), self._effects.size, self._effects.dtype
        if np.shape(z) != (n + len(root),):
            raise ValueError(
                f"z must be one vector of {n + len(root):,} numbers, for the effects and the free "
                f"parameters, but its shape is {np.shape(z)}. For a batch, use jax.vmap."
            )
        z = jnp.asarray(z).astype(dtype)
        u = jnp.asarray(self._point.mode) + times(z[n:], (root @ self._moves).astype(dtype))
        root, estimate = (a.astype(self._parameters.dtype) for a in (root, self._point.theta))
        return Draws(
            self._effects.unravel(u + self._precision.correlate(z[:n])),
            self._parameters.unravel(estimate + times(z[n:].astype(root.dtype), root)),
        )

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
        estimate, dtype = (
            self._point.theta + 0 * np.where(self._is_on_bound, 0, self._errors),
            self._effects.dtype,
        )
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
        table = table_of(self._names, ("estimate", "std. error"), self._point.theta, self._errors)
        return (
            f"Laplace fit of {self._effects.size:,} effects: {self.message}\n"
            f"negative log likelihood: {self.value:.10g}\n{table}"
        )

    @cached_property
    def _shift(self) -> np.ndarray:
        """How far the effects' mean lies from their mode."""
        evaluate = self._source.evaluator(self._point)
        evaluate(self._point.theta)
        return evaluate.mean() - np.asarray(self._point.mode)

    def _whole_root(self, what: str) -> np.ndarray:
        """Returns the root of the covariance, or raises unless it covers all free parameters."""
        if not self._has_errors:
            raise ValueError(f"{what} needs the standard errors. Fit again without errors=False.")
        if not self.converged:
            raise ValueError(f"{what} needs a fit that has converged, but {self.message}.")
        return self._root

    def _total_errors(self, variances: np.ndarray | float, slopes: np.ndarray) -> np.ndarray:
        """Returns standard errors that include the uncertainty of theta, or NaN.

        `variances` are those at a known theta. `slopes` has a row of derivatives for each
        parameter. An error is NaN if the quantity moves with a parameter that is not determined,
        or with nothing but estimates on a bound.
        """
        errors = np.sqrt(variances + np.sum((self._root @ slopes) ** 2, axis=0))
        is_moved = np.any(np.abs(self._loose @ slopes) > self._least_move * errors, axis=0)
        is_moved |= (errors == 0) & np.any(slopes[self._is_on_bound] != 0, axis=0)
        return np.where(is_moved, np.nan, errors)
