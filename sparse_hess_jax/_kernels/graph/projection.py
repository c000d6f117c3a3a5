"""The projection of a small symmetric matrix onto those that are positive semidefinite.

It subtracts `strength * λ v vᵀ` for each negative eigenvalue λ, with its unit eigenvector v. A
*strength* of 1 raises such an eigenvalue to zero, 2 turns its sign, and 0 leaves the matrix exact.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ..._program.program import Var
from .builder import ExpressionGraph, Function
from .nodes import CannotUnroll, Node

# The input of a kernel that holds the strength. It is read at run time, so that the same machine
# code gives the exact Hessian, for a check or for the last steps of a solver.
STRENGTH = Var((), np.dtype(np.int32))
# A free motion, such as a translation, has an eigenvalue of zero. Rounding can move that by this
# many machine epsilons of the largest entry, for each row.
_ROUNDING_PER_ROW = 2
# The operations of a projection, as a multiple of the cube of the size.
_OPERATIONS_PER_CUBE = 5


def zero_tolerance(size: int, dtype: np.dtype) -> float:
    """Returns the share of the largest entry up to which a negative eigenvalue counts as zero."""
    return _ROUNDING_PER_ROW * size * float(jnp.finfo(dtype).eps)


@dataclass(frozen=True)
class Projection(Function):
    """The operands are the lower triangle, row by row, and then the strength.

    The key of a result is its position in that triangle.
    """

    size: int

    def active(self, call: Node) -> list[int]:
        return list(range(len(call.operands) - 1))

    def derivative(self, graph: ExpressionGraph, call: Node, k: int) -> Node:
        raise CannotUnroll("the derivative of a projection is left to JAX")

    def work(self, keys: Sequence[Hashable]) -> tuple[int, float]:
        return len(keys), _OPERATIONS_PER_CUBE * self.size**3

    def in_jax(self, keys: Sequence[int], *operands: jax.Array) -> list[jax.Array]:
        """Returns the results for these `keys`, for all terms at once."""
        (*entries, strength), (rows, cols) = operands, np.tril_indices(self.size)
        places = np.empty((self.size, self.size), np.int32)
        places[rows, cols] = places[cols, rows] = np.arange(rows.size)
        result = projected(jnp.stack(jnp.broadcast_arrays(*entries), -1)[..., places], strength)
        return [result[..., rows[key], cols[key]] for key in keys]


def projected(matrices: jax.Array, strength: jax.Array) -> jax.Array:
    """Returns the projection of each matrix in a stack."""
    wide = matrices.astype(jnp.promote_types(matrices.dtype, np.float32))
    change = jnp.where(strength > 0, strength.astype(wide.dtype) * _negative_part(wide), 0)
    return (wide - change).astype(matrices.dtype)


def _spectrum(matrices: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the eigenvalues, the same with all but the negative ones zeroed, and the vectors."""
    values, vectors = jnp.linalg.eigh(matrices)
    largest = jnp.max(jnp.abs(matrices), axis=(-2, -1))[..., None]
    least = -zero_tolerance(matrices.shape[-1], matrices.dtype) * largest
    return values, jnp.where(values < least, values, 0), vectors


def _times(*factors: jax.Array) -> jax.Array:
    first, *others = factors
    for other in others:
        first = jnp.matmul(first, other, precision=jax.lax.Precision.HIGHEST)
    return first


@jax.custom_jvp
def _negative_part(matrices: jax.Array) -> jax.Array:
    _, negative, vectors = _spectrum(matrices)
    return _times(vectors * negative[..., None, :], vectors.mT)


@_negative_part.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The formula of Daleckii and Krein. Unlike the derivative of `eigh`, it holds at ties."""
    values, negative, vectors = _spectrum(*primals)
    is_negative = negative < 0
    is_mixed = is_negative[..., :, None] != is_negative[..., None, :]
    rise, gap = (a[..., :, None] - a[..., None, :] for a in (negative, values))
    slopes = jnp.where(is_mixed, rise / jnp.where(is_mixed, gap, 1), is_negative[..., None])
    change = slopes * _times(vectors.mT, *tangents, vectors)
    return _negative_part(*primals), _times(vectors, change, vectors.mT)
