"""What a Gaussian needs of its factored precision matrix, with the derivatives that there are."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from .matrix import Matrix


@jax.custom_jvp
def log_determinant(matrix: Matrix) -> jax.Array:
    return matrix.analysis.cholesky().log_determinant(matrix.cholesky_factor(), matrix.values.dtype)


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    (matrix,), (change,) = primals, tangents
    weights = covariances(matrix)
    if matrix.analysis.is_triangle:
        weights = jnp.where(matrix.rows == matrix.cols, weights, 2 * weights)
    return log_determinant(matrix), jnp.sum(weights * change.values)


def variances(matrix: Matrix) -> jax.Array:
    return _without_derivative(partial(_inverse, only_diagonal=True), matrix)


def covariances(matrix: Matrix) -> jax.Array:
    return _without_derivative(partial(_inverse, only_diagonal=False), matrix)


def draws(matrix: Matrix, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    def correlated(matrix: Matrix, white: jax.Array) -> jax.Array:
        return jax.vmap(partial(matrix.analysis.cholesky().correlate, matrix.cholesky_factor()))(
            white
        )

    n = matrix.analysis.n
    white = jax.random.normal(key, (math.prod(shape), n), matrix.values.dtype)
    return _without_derivative(correlated, matrix, white).reshape(*shape, n)


def _inverse(matrix: Matrix, only_diagonal: bool) -> jax.Array:
    return matrix.analysis.cholesky().inverse(
        matrix.cholesky_factor(), matrix.values.dtype, only_diagonal
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_derivative(function: Callable[..., jax.Array], *operands: Any) -> jax.Array:
    return function(*operands)


@_without_derivative.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "inverse_diagonal, inverse_entries and sample_normal have no derivative, and logdet no "
        "second one. Take differences, or wrap the values in jax.lax.stop_gradient."
    )
