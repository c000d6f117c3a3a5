"""The inverse of a matrix's diagonal blocks, in pure JAX."""

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp

from .._base.xla import opaque, take
from .matrix import Matrix


def block_jacobi(matrix: Matrix, diagonal: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """It gives NaN if a block is not positive definite."""
    if matrix.analysis.blocks is None:
        return lambda residual: residual / diagonal
    entries, members, places = opaque(matrix.analysis.blocks)

    def by_size(vector: jax.Array) -> list[jax.Array]:
        listed, start, pieces = take(vector, members), 0, []
        for own in entries:
            pieces.append(listed[start : start + own[0].size].reshape(own.shape[1:]))
            start += own[0].size
        return pieces

    inverses = [
        _inverted(
            jnp.where(jnp.eye(len(own), dtype=bool)[..., None], d[None], take(matrix.values, own))
        )
        for own, d in zip(entries, by_size(diagonal), strict=True)
    ]

    def precondition(residual: jax.Array) -> jax.Array:
        products = [
            reduce(operator.add, (inverse[k] * piece[k, None] for k in range(len(piece))))
            for inverse, piece in zip(inverses, by_size(residual), strict=True)
        ]
        return take(jnp.concatenate([product.ravel() for product in products]), places)

    return precondition


def _inverted(blocks: jax.Array) -> jax.Array:
    """By the sweep operator (Goodnight 1979), which keeps symmetry, on the first two axes."""
    for k in range(len(blocks)):
        pivot = jnp.where(blocks[k, k] > 0, blocks[k, k], jnp.nan)
        line = (blocks[k] / pivot[None]).at[k].set(-1 / pivot)
        blocks = (blocks - line[:, None] * blocks[k][None]).at[k].set(line).at[:, k].set(line)
    return -blocks
