"""Solves with a symmetric matrix whose entries come in any order, with indices that are traced.

Nothing can be analysed ahead of the call, so the method is conjugate gradients.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._base.xla import STATIC
from .cg import conjugate_gradients
from .matrix import values_and_shift
from .right_sides import for_each_vector
from .solver import with_derivatives


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Unsorted:
    """The part of `Matrix` that conjugate gradients need. As in a BCOO, duplicates are summed."""

    values: jax.Array
    shift: jax.Array
    rows: jax.Array
    cols: jax.Array
    n: int = field(metadata=STATIC)
    eps: float = field(metadata=STATIC)

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        terms = self.values * vector.at[self.cols].get(mode="fill", fill_value=0)
        return (self.shift * vector).at[self.rows].add(terms, mode="drop")

    def diagonal(self) -> jax.Array:
        terms = jnp.where(self.rows == self.cols, self.values, 0)
        return jnp.broadcast_to(self.shift, self.n).at[self.rows].add(terms, mode="drop")


@partial(jax.jit, static_argnames=("n", "is_triangle"))
def solve_unsorted(
    values: jax.Array, indices: jax.Array, b: Any, shift: Any, n: int, is_triangle: bool
) -> Any:
    """Returns the solution for the right sides `b`, or NaN if the iteration finds none."""
    values, shift, eps = values_and_shift(values, shift, n, jax.tree.leaves(b))
    rows, cols = indices.T
    if is_triangle:
        values = jnp.append(values, jnp.where(rows == cols, 0, values))
        rows, cols = jnp.append(rows, cols), jnp.append(cols, rows)
    matrix: Any = _Unsorted(values, shift, rows, cols, n, eps)
    return for_each_vector(partial(with_derivatives, _iterate, matrix), b, n, values.dtype)


def _iterate(matrix: Any, b: jax.Array) -> jax.Array:
    inverse = 1 / matrix.diagonal()
    jacobi = partial(jnp.multiply, inverse)
    return conjugate_gradients(matrix, b, multiply=matrix.__matmul__, precondition=jacobi)[0]
