"""The delta method for any number of quantities, with no dense matrix in the random effects.

The quantities are functions of the effects `u` and the parameters `theta`. The *precision* is the
factored Hessian in `u` at the mode, whose inverse is the covariance of `u` at a known `theta`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.errors import PatternError
from .._base.layout import Layout
from .._engine import prepare_jacobian
from .._linalg.gaussian import covariances
from .._linalg.matrix import Matrix
from .._linalg.woodbury import solve_factored

# Up to this many quantities or effects, a solve for each quantity is quicker than more compiling.
_FEW = 200
# A quantity that depends on more effects than this gets a solve, in place of a look-up of the
# covariance of each pair of its effects.
_LONGEST_ROW = 16


def linearized(
    fn: Callable[[Any, Any], Any], u: Any, theta: Any, precision: Matrix, moves: np.ndarray
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Returns `fn(u, theta)`, its flat variances at a known theta, and its derivatives in theta.

    The derivatives have a row for each parameter, and include the movement of the mode `u`. `moves`
    holds the mode's own derivatives, in the same form.
    """
    value = jax.tree.map(jnp.asarray, fn(u, theta))
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(value)):
        raise TypeError("fn(u, theta) must return floating-point arrays, which have derivatives.")
    effects, parameters, results = map(Layout.of, (u, theta, value))
    if not results.size:
        return value, np.zeros(0), np.zeros((parameters.size, 0))
    mode, estimate = effects.ravel(u), parameters.ravel(theta)

    def flat(mode: jax.Array, estimate: jax.Array) -> jax.Array:
        return results.ravel(fn(effects.unravel(mode), parameters.unravel(estimate)))

    @jax.jit
    def slopes(mode: jax.Array, estimate: jax.Array, moves: jax.Array) -> jax.Array:
        quantities, pull = jax.vjp(flat, mode, estimate)
        push = jax.linear_transpose(pull, quantities)
        units = jnp.eye(estimate.size, dtype=estimate.dtype)
        return jax.lax.map(lambda pair: push(pair)[0], (moves, units))

    @jax.jit
    def by_solves(precision: Matrix, mode: jax.Array, rows: jax.Array) -> jax.Array:
        quantities, pull = jax.vjp(lambda mode: flat(mode, estimate), mode)

        def variance(row: jax.Array) -> jax.Array:
            (gradient,) = pull(jnp.zeros_like(quantities).at[row].set(1))
            return jnp.sum(gradient * solve_factored(precision, gradient))

        return jax.lax.map(variance, rows)

    variances = np.full(results.size, np.nan)
    if min(results.size, effects.size) > _FEW:
        with suppress(PatternError):
            max_entries = _LONGEST_ROW * results.size + effects.size
            jac = prepare_jacobian(flat, mode, (estimate,), max_entries=max_entries)
            variances = _by_neighbours(jac.to_scipy(jac.values(mode, estimate)), precision)
    if (unknown := np.flatnonzero(np.isnan(variances))).size:
        variances[unknown] = by_solves(precision, mode, unknown)
    return value, variances, np.asarray(slopes(mode, estimate, moves.astype(mode.dtype)), float)


def _by_neighbours(jacobian: sp.csr_array, precision: Matrix) -> np.ndarray:
    """Returns the variance for each row of `jacobian`, from the inverse on the precision's pattern.

    The variance is NaN for a row that is too long, or that needs a covariance outside the pattern.
    """
    n, lengths = precision.analysis.n, np.diff(jacobian.indptr)
    places = np.asarray(precision.rows, np.int64) * n + np.asarray(precision.cols)
    known = np.asarray(jax.jit(covariances)(precision))

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        position = np.minimum(np.searchsorted(places, a * n + b), places.size - 1)
        return np.where(places[position] == a * n + b, known[position], np.nan)

    variances, columns = np.where(lengths > _LONGEST_ROW, np.nan, 0), jacobian.indices.astype(int)
    for i in range(min(lengths.max(), _LONGEST_ROW)):
        rows = np.flatnonzero((i < lengths) & ~np.isnan(variances))
        first = jacobian.indptr[rows] + i
        for back in range(i + 1):
            a, b = columns[first], columns[first - back]
            # One triangle may be all that is stored.
            either = np.fmax(covariance(a, b), covariance(b, a))
            weights = jacobian.data[first] * jacobian.data[first - back]
            variances[rows] += (2 if back else 1) * weights * either
    return np.maximum(variances, 0)
