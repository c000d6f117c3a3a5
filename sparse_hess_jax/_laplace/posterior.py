"""The posterior of a model with priors, by integrated nested Laplace approximations (INLA).

It is a mixture over a few points of the parameters. At each, the effects are normal with the
precision at their mode, and with a mean that is corrected for skewness.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.checks import whole_number
from .._base.errors import warn
from .._base.layout import Layout
from .._base.xla import allowing_nans
from .._linalg.gaussian import draws
from .._linalg.matrix import Matrix
from .._pattern.structure import Structure
from .constraints import Constraints
from .curvature import LikelihoodPoint
from .derived import Quantities
from .evaluator import Evaluator
from .names import as_tree, element_names, some_of, table_of
from .quadrature import rule_for
from .source import Source

# The correction of a mean is only the first term of a series. From this many standard deviations
# on, the later terms matter too.
_MOST_SHIFT = 0.5


class Draws(NamedTuple):
    u: Any
    theta: Any


class _Component(NamedTuple):
    """The effects' mode, mean and variances at one point of the parameters."""

    theta: np.ndarray
    mode: np.ndarray
    mean: np.ndarray
    variances: np.ndarray


class LaplacePosterior:
    """The posterior of the effects and the parameters. Made by `LaplaceFit.posterior`.

    Attributes:
        u: The posterior means of the effects, like `u0`.
        u_errors: Their standard deviations.
        theta: The posterior means of the parameters, like `theta0`.
        theta_errors: Their standard deviations.

    Examples:
        >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
        ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
        >>> fit = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),)).fit()
        >>> posterior = fit.posterior()
        >>> round(float(posterior.theta), 2), round(float(posterior.theta_errors), 2)
        (2.0, 1.0)
    """

    def __init__(
        self,
        source: Source,
        layouts: tuple[Layout, Layout],
        structure: Structure,
        centre: LikelihoodPoint,
        root: np.ndarray,
        constraints: Constraints,
    ) -> None:
        self._source, self._structure = source, structure
        (self._effects, self._parameters), evaluate = layouts, source.evaluator(centre)
        found: dict[bytes, _Component] = {}
        failures = []

        def rise(z: np.ndarray) -> float:
            theta = centre.theta + z @ root
            if (theta != constraints.project(theta)).any():
                return np.inf
            if np.isinf((point := evaluate(theta)).value):
                failures.append(theta)
                return np.inf
            variances = evaluate.variances(evaluate.precision_at(theta, point.mode))
            found[z.tobytes()] = _Component(theta, point.mode, evaluate.mean(), variances)
            return point.value - centre.value

        points, self._weights, is_adequate = rule_for(rise, len(root))
        self._components = [found[z.tobytes()] for z in points]
        thetas, modes, means, variances = zip(*self._components, strict=True)
        theta, spread = self._mixed(thetas, [0.0] * len(thetas))
        u, deviations = self._mixed(means, variances)
        self.theta, self.theta_errors = (as_tree(self._parameters, v) for v in (theta, spread))
        self.u, self.u_errors = (as_tree(self._effects, v) for v in (u, deviations))

        if failures or not is_adequate:
            warn(
                "The posterior is a poor approximation: that of theta is far from normal, is cut "
                "off, or could not be evaluated everywhere. Give theta proper priors, put it on "
                "another scale, or sample by way of fit.unwhiten."
            )
        if (is_skewed := abs(u - self._weights @ modes) > _MOST_SHIFT * deviations).any():
            names = some_of(element_names(self.u, "u"), is_skewed)
            warn(
                f"The posterior is a poor approximation for {names}, since the effects are "
                "strongly skewed. Sample by way of fit.unwhiten."
            )

    def derived(self, fn: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
        """Find the posterior mean and standard deviation of a function.

        Args:
            fn: `fn(u, theta)`, which returns any pytree of floating arrays.

        Returns:
            `(means, deviations)`, each shaped like the result of `fn`. In the effects, the mean is
            of second order, and the deviation comes from the delta method.

        Raises:
            TypeError: `fn` returns arrays that are not floating.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> fit = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),)).fit()
            >>> round(float(fit.posterior().derived(lambda u, theta: theta**2)[0]), 1)
            5.0
        """
        with allowing_nans():
            quantities = Quantities(fn, self.u, self.theta, self._structure)
            if not quantities.layout.size:
                return quantities.value, quantities.value
            means, variances = [], []
            for (theta, _, mean, _), precision in self._with_precisions(self._components):
                means.append(quantities.means(precision, mean, theta, 0 * mean))
                variances.append(quantities.variances(precision, mean, theta))
        mean, deviations = self._mixed(means, variances)
        return as_tree(quantities.layout, mean), as_tree(quantities.layout, deviations)

    def sample(self, key: jax.Array, count: int) -> Draws:
        """Draw from the posterior. The parameters take only the values that were integrated over.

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
            >>> fit = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),)).fit()
            >>> u, theta = fit.posterior().sample(jax.random.key(0), 100)
            >>> u.shape, theta.shape
            ((100, 2), (100,))
        """
        count, (for_u, for_theta) = whole_number("count", count), jax.random.split(key)
        shares = np.asarray(jax.random.uniform(for_theta, (count,), self._effects.dtype))
        chosen = np.searchsorted(np.cumsum(self._weights)[:-1], shares)
        u, theta = np.empty((count, self._effects.size)), np.empty((count, self._parameters.size))
        # One batch size serves all points, so that the draws compile once.
        used, batch = np.unique(chosen), -(-count // len(self._weights))
        draw = jax.jit(lambda matrix, k: draws(matrix, jax.random.fold_in(for_u, k), (batch,)))
        with allowing_nans():
            pairs = self._with_precisions([self._components[k] for k in used])
            for k, (component, precision) in zip(used, pairs, strict=True):
                rows = np.flatnonzero(chosen == k)
                theta[rows] = component.theta
                for first in range(0, rows.size, batch):
                    own = rows[first : first + batch]
                    u[own] = component.mean + np.asarray(draw(precision, own[0]))[: own.size]
        return Draws(as_tree(self._effects, u), as_tree(self._parameters, theta))

    def __repr__(self) -> str:
        names = element_names(self.theta, "theta")
        columns = map(self._parameters.ravel_on_host, (self.theta, self.theta_errors))
        title = f"Posterior of {self._effects.size:,} effects, from {len(self._weights)} points"
        return f"{title}\n{table_of(names, ('mean', 'deviation'), *columns)}"

    def _mixed(
        self, means: Sequence[Any], variances: Sequence[Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the mean and the standard deviation of the mixture."""
        # Measuring from one component leaves a constant exact, with a deviation of zero.
        offsets = np.array(means, float) - means[0]
        shift = self._weights @ offsets
        spread = self._weights @ (offsets - shift) ** 2 + self._weights @ np.array(variances, float)
        return means[0] + shift, np.sqrt(spread)

    def _with_precisions(self, components: list[_Component]) -> Iterator[tuple[_Component, Matrix]]:
        """Factors each precision again, since all of them together would take much memory."""
        evaluate: Evaluator = self._source.evaluator()
        for component in components:
            yield component, evaluate.precision_at(component.theta, component.mode)
