"""Means and variances of any number of quantities, with no dense matrix in the random effects.

The quantities are functions of the flat effects `u` and parameters `theta`. The *precision* is the
factored Hessian in `u` at the mode, whose inverse is the covariance of `u` at a known `theta`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.call import Call
from .._base.errors import PatternError
from .._base.layout import Layout
from .._engine import SparseHessian, SparseJacobian, prepare_jacobian
from .._linalg.choice import FACTORIZATION
from .._linalg.low_rank import times
from .._linalg.matrix import Matrix
from .._linalg.woodbury import solve_factored
from .._optimize.flat_objective import FlatObjective, FunctionKey
from .._pattern import Pattern
from .._pattern.structure import Structure
from .covariances import Covariances

# Up to this many quantities or effects, a solve for each quantity is quicker than more compiling.
_FEW = 200
# A quantity that depends on more effects than this gets a solve, in place of a look-up of the
# covariance of each pair of its effects.
_LONGEST_ROW = 64


class Quantities:
    """The results of `fn(u, theta)` as one vector. Each part is prepared when it is first needed.

    `u` and `theta` are a sample call, and `structure` is that of the precision.
    """

    def __init__(
        self, fn: Callable[[Any, Any], Any], u: Any, theta: Any, structure: Structure
    ) -> None:
        self.value = jax.tree.map(jnp.asarray, fn(u, theta))
        if not all(jnp.issubdtype(a.dtype, jnp.floating) for a in jax.tree.leaves(self.value)):
            raise TypeError(
                "fn(u, theta) must return floating-point arrays, which have derivatives."
            )
        self.layout, self._structure = Layout.of(self.value), structure
        effects, parameters, results = Layout.of(u), Layout.of(theta), self.layout
        self._sample = effects.ravel(u), parameters.ravel(theta)
        self._flat = lambda u, theta: results.ravel(
            fn(effects.unravel(u), parameters.unravel(theta))
        )
        self._slopes, self._by_solves, self._mean = (
            jax.jit(partial(function, self._flat)) for function in (_slopes, _by_solves, _moved)
        )

    def slopes(self, moves: np.ndarray) -> np.ndarray:
        """Returns the derivatives at the sample, with a row for each parameter.

        They include the movement of the mode, whose own derivatives `moves` holds in the same form.
        """
        u, theta = self._sample
        return np.asarray(self._slopes(u, theta, moves.astype(u.dtype)), float)

    def variances(self, precision: Matrix, u: Any, theta: Any) -> np.ndarray:
        """Returns the variances at a known theta, by the delta method."""
        variances, (u, theta) = np.full(self.layout.size, np.nan), self._typed(u, theta)
        if self._neighbours is not None:
            jac, pairs = self._neighbours
            variances = _by_neighbours(jac.to_scipy(jac.values(u, theta)), pairs, precision)
        if (unknown := np.flatnonzero(np.isnan(variances))).size:
            variances[unknown] = self._by_solves(precision, u, theta, unknown)
        return variances

    def means(self, precision: Matrix, u: Any, theta: Any, shift: np.ndarray) -> np.ndarray:
        """Returns the means at a known theta, to second order, if the effects' is `u + shift`."""
        (u, theta), (hess, pairs, curvature) = self._typed(u, theta), self._curvature
        known = pairs(precision).astype(u.dtype)
        second_order = curvature(hess, precision, known, u, theta)
        return np.asarray(self._mean(u, theta, shift.astype(u.dtype)) + second_order, float)

    def _typed(self, *vectors: Any) -> list[np.ndarray]:
        return [np.asarray(v, like.dtype) for v, like in zip(vectors, self._sample, strict=True)]

    @cached_property
    def _neighbours(self) -> tuple[SparseJacobian, Covariances] | None:
        """The sparse Jacobian, and the covariances of the effects that its short rows join."""
        u, theta = self._sample
        if min(self.layout.size, u.size) <= _FEW:
            return None
        try:
            limit = _LONGEST_ROW * self.layout.size + u.size
            jac = prepare_jacobian(self._flat, u, (theta,), max_entries=limit)
        except PatternError:
            return None
        marks = jac.to_scipy(np.ones(jac.cols.size, bool))
        short = marks[np.diff(marks.indptr) <= _LONGEST_ROW]
        pairs = Covariances(self._structure, Pattern(short.T @ short))
        return (jac, pairs) if pairs.is_affordable else None

    @cached_property
    def _curvature(self) -> tuple[SparseHessian, Covariances, Callable[..., Any]]:
        """What gives `trace(covariance @ Hessian) / 2` for each quantity."""
        (u, theta), flat = self._sample, self._flat
        ones = np.ones(self.layout.size, self.layout.dtype)
        weighted = FunctionKey(lambda u, theta, weights: jnp.sum(weights * flat(u, theta)))
        objective, hess = FlatObjective.prepared(weighted, Call((u, theta, ones), {}))

        @jax.jit
        def curvature(hess: SparseHessian, precision: Matrix, known: Any, *point: Any) -> jax.Array:
            # The trace for a weighted sum of the quantities is linear in the weights.
            def trace(weights: jax.Array) -> jax.Array:
                matrix = objective.hessian(hess, Call((*point, weights), {}), point[0])
                total = jnp.sum(known * matrix.values)
                if matrix.update is not None:
                    basis, core = matrix.update
                    solved = jax.vmap(partial(FACTORIZATION.differentiable_solve, precision))(basis)
                    total += jnp.sum(core * times(basis, solved.T))
                return total

            return jax.grad(trace)(ones) / 2

        return hess, Covariances(self._structure, hess.pattern), curvature


def _slopes(flat: Callable[..., Any], u: jax.Array, theta: jax.Array, moves: jax.Array) -> Any:
    units = jnp.eye(theta.size, dtype=theta.dtype)
    return jax.lax.map(lambda pair: _along(flat, u, theta, pair)[1], (moves, units))


def _moved(flat: Callable[..., Any], u: jax.Array, theta: jax.Array, shift: jax.Array) -> Any:
    return jnp.add(*_along(flat, u, theta, (shift, jnp.zeros_like(theta))))


def _along(
    flat: Callable[..., Any], u: jax.Array, theta: jax.Array, change: Any
) -> tuple[Any, Any]:
    """Does the work of `jax.jvp` by reverse mode, which every function supports."""
    quantities, pull = jax.vjp(flat, u, theta)
    return quantities, jax.linear_transpose(pull, quantities)(change)[0]


def _by_solves(
    flat: Callable[..., Any], precision: Matrix, u: jax.Array, theta: jax.Array, rows: jax.Array
) -> jax.Array:
    quantities, pull = jax.vjp(lambda u: flat(u, theta), u)

    def variance(row: jax.Array) -> jax.Array:
        (gradient,) = pull(jnp.zeros_like(quantities).at[row].set(1))
        return jnp.sum(gradient * solve_factored(precision, gradient))

    return jax.lax.map(variance, rows)


def _by_neighbours(jacobian: sp.csr_array, pairs: Covariances, precision: Matrix) -> np.ndarray:
    """Returns the variance for each row of `jacobian`, or NaN for a row that is too long."""
    lengths, known = np.diff(jacobian.indptr), pairs(precision)
    variances = np.where(lengths > _LONGEST_ROW, np.nan, 0)
    for i in range(min(lengths.max(), _LONGEST_ROW)):
        rows = np.flatnonzero((i < lengths) & (lengths <= _LONGEST_ROW))
        first = jacobian.indptr[rows] + i
        for back in range(i + 1):
            places = pairs.wanted.places_of(jacobian.indices[first], jacobian.indices[first - back])
            weights = jacobian.data[first] * jacobian.data[first - back]
            variances[rows] += (2 if back else 1) * weights * known[places]
    return np.maximum(variances, 0)
