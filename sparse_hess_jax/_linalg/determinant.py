"""The log-determinant and the inverse's entries of a factored symmetric matrix, with derivatives.

The gradient of `log |det A|` is `inv(A)` at the stored entries. The derivative of that along `E` is
`-inv(A) E inv(A)`, which is a block of the inverse of `[[E, A], [A, 0]]`. That matrix is as sparse
as `A`, so its LDL' factor gives the second derivative, and doubling it again gives the third.
The factorization in JAX is simply differentiated instead, so that it never calls the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.multilinear import Multilinear
from .._base.xla import opaque, take
from .._native.procedure import widened
from .analysis import Analysis, AnyCholesky, AnyMethod
from .jax_cholesky.direct import JaxCholesky

# `E` is scaled to this power of eps times the size of `A`, so that it neither steers the pivots nor
# underflows. The result is linear in `E`, so its size costs no accuracy.
_DIRECTION_POWER = 0.5


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_determinant(
    analysis: Analysis, method: AnyMethod, factor: jax.Array, values: jax.Array
) -> jax.Array:
    """Returns `log |det A|`, where `factor` is the method's factor of the stored `values`."""
    return method.log_determinant(factor, values.dtype)


@log_determinant.defjvp
def _log_determinant_jvp(
    analysis: Analysis, method: AnyMethod, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    weights = _times_copies(analysis, inverse_entries(analysis, method, *primals), 2)
    return log_determinant(analysis, method, *primals), jnp.sum(weights * tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def inverse_entries(
    analysis: Analysis, method: AnyMethod, factor: jax.Array, values: jax.Array
) -> jax.Array:
    """Returns the inverse at the stored positions, with the arguments of `log_determinant`."""
    return method.inverse(factor, values.dtype)


@inverse_entries.defjvp
def _inverse_entries_jvp(
    analysis: Analysis, method: AnyMethod, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    factor, values = primals
    # The derivative has a factorization of its own, which may succeed where the method's failed.
    values = values * jnp.where(method.is_sound(factor), 1, jnp.nan).astype(values.dtype)
    if isinstance(method, JaxCholesky):
        change = jax.jvp(method.differentiable_inverse, [values], [tangents[1]])[1]
    else:
        change = _times_copies(analysis, _GradientDerivative(analysis)(values, tangents[1]), 0.5)
    return inverse_entries(analysis, method, *primals), change


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def inverse_diagonal(
    analysis: Analysis, method: AnyMethod, factor: jax.Array, values: jax.Array
) -> jax.Array:
    """Returns the diagonal of the inverse, with the arguments of `log_determinant`."""
    assert isinstance(method, AnyCholesky)
    return method.inverse(factor, values.dtype, only_diagonal=True)


@inverse_diagonal.defjvp
def _inverse_diagonal_jvp(
    analysis: Analysis, method: AnyMethod, primals: Any, tangents: Any
) -> tuple[jax.Array, jax.Array]:
    entries, change = _inverse_entries_jvp(analysis, method, primals, tangents)
    diagonal = opaque(analysis.diagonal)
    return take(entries, diagonal), take(change, diagonal)


def _times_copies(analysis: Analysis, values: jax.Array, multiple: float) -> jax.Array:
    """Multiplies the stored values that stand for two entries, as in a triangle."""
    if not analysis.is_triangle:
        return values
    diagonal = opaque(analysis.diagonal)
    return (multiple * values).at[diagonal].set(take(values, diagonal), unique_indices=True)


@dataclass(frozen=True)
class _GradientDerivative(Multilinear):
    """The derivative of the log-determinant's gradient at `values`, along each of `directions`.

    It is a symmetric tensor applied to the directions, so it is its own transpose in each of them.
    """

    analysis: Analysis

    @property
    def size(self) -> int:
        return self.analysis.stored_entries

    def evaluate(self, *vectors: jax.Array) -> jax.Array:
        values, *directions = map(widened, vectors)
        change = _times_copies(self.analysis, _inverse_along(self.analysis, values, directions), 2)
        return change.astype(vectors[0].dtype)

    def derivative(self, k: int, operands: Sequence[jax.Array], change: jax.Array) -> jax.Array:
        return super().derivative(k, operands, change) if k else self(*operands, change)

    def transposed(self, k: int, operands: Sequence[Any], cotangent: jax.Array) -> jax.Array:
        return super().derivative(k, operands, cotangent)


def _inverse_along(analysis: Analysis, values: jax.Array, directions: list[jax.Array]) -> jax.Array:
    """Returns the derivative of the inverse's stored entries along all of `directions`."""
    if not directions:
        # The first factorization has judged the rounding of the values, so float64's is assumed.
        factor = analysis.ldl.factor(values, jnp.zeros((), values.dtype), np.finfo(float).eps)
        return analysis.ldl.inverse(factor, values.dtype)
    doubled, places, count = analysis.doubled, analysis.places(), analysis.stored_entries
    sources = np.full(4 * places.size, 2 * count, np.int32)
    sources[doubled.upper] = count + places
    sources[doubled.upper + 1] = sources[doubled.lower] = places
    mirrors, wanted = map(analysis.select, (places[analysis.mirrors()], doubled.lower + 1))
    sources, mirrors, wanted = opaque((sources, mirrors, wanted))

    def blocks(corner: jax.Array, beside: jax.Array) -> jax.Array:
        return take(jnp.concatenate([beside, corner, jnp.zeros(1, values.dtype)]), sources)

    first, *others = ((direction + take(direction, mirrors)) / 2 for direction in directions)
    unit = jnp.max(jnp.abs(first))
    unit = jnp.where(unit > 0, unit, 1)
    size = float(jnp.finfo(values.dtype).eps) ** _DIRECTION_POWER * jnp.max(jnp.abs(values))
    others = [blocks(jnp.zeros_like(other), other) for other in others]
    inverse = _inverse_along(doubled.analysis, blocks(first / unit * size, values), others)
    return take(inverse, wanted) / size * unit
