"""The block Jacobi preconditioner: the inverse of a matrix's diagonal blocks, in pure JAX."""

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp

from .._base.xla import opaque, take
from .matrix import Matrix


def block_jacobi(matrix: Matrix, diagonal: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Returns a function that applies the preconditioner to a residual.

    `diagonal` is `matrix.diagonal()`, which serves alone if the structure has no blocks. A block
    that is not positive definite gives NaN.
    """
    if matrix.analysis.blocks is None:
        return lambda residual: residual / diagonal
    entries, variables, places = opaque(matrix.analysis.blocks)

    def by_size(vector: jax.Array) -> list[jax.Array]:
        """Splits a vector into one array of shape (k, blocks) for each block size k."""
        permuted, start, pieces = take(vector, variables), 0, []
        for positions in entries:
            pieces.append(permuted[start : start + positions[0].size].reshape(positions.shape[1:]))
            start += positions[0].size
        return pieces

    inverses = [
        _inverted(
            jnp.where(
                jnp.eye(len(positions), dtype=bool)[..., None],
                diagonals[None],
                take(matrix.values, positions),
            )
        )
        for positions, diagonals in zip(entries, by_size(diagonal), strict=True)
    ]

    def precondition(residual: jax.Array) -> jax.Array:
        products = [
            reduce(operator.add, (inverse[k] * piece[k, None] for k in range(len(piece))))
            for inverse, piece in zip(inverses, by_size(residual), strict=True)
        ]
        return take(jnp.concatenate([product.ravel() for product in products]), places)

    return precondition


def _inverted(blocks: jax.Array) -> jax.Array:
    """Inverts blocks of shape (k, k, count) by the sweep operator (Goodnight 1979).

    The sweep keeps the blocks symmetric.
    """
    for k in range(len(blocks)):
        pivot = jnp.where(blocks[k, k] > 0, blocks[k, k], jnp.nan)
        line = (blocks[k] / pivot[None]).at[k].set(-1 / pivot)
        blocks = (blocks - line[:, None] * blocks[k][None]).at[k].set(line).at[:, k].set(line)
    return -blocks
