"""The log-determinant, covariances and draws of a Gaussian, from its factored precision matrix.

Unlike those of `determinant.py`, these functions take a matrix with a low-rank update. It must
already carry its `correction`, which `woodbury.factored` computes. The log-determinant can be
differentiated once, and the other results not at all.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from .._base.xla import take
from .low_rank import times
from .matrix import Matrix


@jax.custom_jvp
def log_determinant(matrix: Matrix) -> jax.Array:
    cholesky, correction = matrix.cholesky, matrix.correction
    sparse = cholesky.log_determinant(matrix.cholesky_factor(), matrix.values.dtype)
    return sparse if correction is None else sparse + correction.log_determinant()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    """Computes `trace(inv(A) dA)`, whose sparse part needs `inv(A)` only at the stored entries."""
    (matrix,), (change,) = primals, tangents
    weights = covariances(matrix)
    if matrix.analysis.is_triangle:
        weights = jnp.where(matrix.rows == matrix.cols, weights, 2 * weights)
    slope = jnp.sum(weights * change.values)
    if matrix.update is not None:
        assert change.update is not None
        solved, between = without_derivative(_inverse_on_basis, matrix)
        slope += 2 * jnp.sum(times(matrix.update.core, solved) * change.update.basis)
        slope += jnp.sum(between * change.update.core)
    return log_determinant(matrix), slope


def variances(matrix: Matrix) -> jax.Array:
    """Returns the diagonal of the inverse."""
    return without_derivative(partial(_inverse, only_diagonal=True), matrix)


def covariances(matrix: Matrix) -> jax.Array:
    """Returns the entries of the inverse at the positions that the matrix stores."""
    return without_derivative(partial(_inverse, only_diagonal=False), matrix)


def draws(matrix: Matrix, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Returns normal draws of shape `(*shape, n)`, with mean zero and `matrix` as precision."""

    def correlated(matrix: Matrix, white: jax.Array) -> jax.Array:
        if matrix.correction is not None:
            white = jax.vmap(matrix.correction.correlate)(white)
        return _correlated(matrix, white)

    n = matrix.analysis.n
    white = jax.random.normal(key, (math.prod(shape), n), matrix.values.dtype)
    return without_derivative(correlated, matrix, white).reshape(*shape, n)


def _correlated(matrix: Matrix, rows: jax.Array) -> jax.Array:
    """Applies `inv(L.T)` to each of `rows`, for the Cholesky factor `L` of the sparse part."""
    return jax.vmap(partial(matrix.cholesky.correlate, matrix.cholesky_factor()))(rows)


def _inverse(matrix: Matrix, only_diagonal: bool) -> jax.Array:
    """Returns the inverse's diagonal or stored entries, with the effect of any low-rank update."""
    cholesky, correction = matrix.cholesky, matrix.correction
    sparse = cholesky.inverse(matrix.cholesky_factor(), matrix.values.dtype, only_diagonal)
    if correction is None:
        return sparse
    left = _correlated(matrix, correction.q)
    right = correction.within(left) - left
    if only_diagonal:
        return sparse + jnp.sum(left * right, axis=0)

    def add(total: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + take(pair[0], matrix.rows) * take(pair[1], matrix.cols), None

    return jax.lax.scan(add, sparse, (left, right))[0]


def _inverse_on_basis(matrix: Matrix) -> tuple[jax.Array, jax.Array]:
    """Returns `B @ inv(A)` and `B @ inv(A) @ B.T`, for the matrix `A` with update basis `B`."""
    assert matrix.update is not None and matrix.correction is not None
    correction = matrix.correction
    coordinates = correction.r[:, : len(matrix.update.basis)]
    solved = correction.within(coordinates).T
    return times(solved, _correlated(matrix, correction.q)), times(solved, coordinates)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(function: Callable[..., jax.Array], *operands: Any) -> jax.Array:
    """Returns `function(*operands)`, and raises a clear error if JAX differentiates the call."""
    return function(*operands)


@without_derivative.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "Draws have no derivative in the matrix's values, and a Laplace approximation has no "
        "second one. Take differences, or wrap the values in jax.lax.stop_gradient."
    )
