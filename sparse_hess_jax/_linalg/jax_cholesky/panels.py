"""Dense operations on a batch of panels.

A panel is `[A; B]`, where `A` is square and only its lower triangle counts. With `A = L @ L.T`, the
*eliminated* panel is `[I; B] @ inv(L.T)`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from ..._base.xla import LAPACK_MAY_DEADLOCK

# Up to this width, columns are eliminated by elementwise operations, and products are written out.
# A library call for each matrix would take longer than its arithmetic.
_WIDEST_WRITTEN_OUT = 3


def times(a: jax.Array, b: jax.Array) -> jax.Array:
    """Multiplies two batches of matrices at full precision."""
    if a.shape[-1] <= _WIDEST_WRITTEN_OUT:
        products = (a[:, :, k, None] * b[:, None, k] for k in range(a.shape[-1]))
        return sum(products, jnp.zeros((*a.shape[:2], b.shape[2]), a.dtype))
    return jax.lax.batch_matmul(a, b, precision="highest")


@jax.custom_jvp
def eliminated(panels: jax.Array) -> jax.Array:
    """Returns the eliminated panels. One whose square is not positive definite holds NaN."""
    if panels.shape[-1] <= _WIDEST_WRITTEN_OUT:
        return _by_columns(panels)
    if not LAPACK_MAY_DEADLOCK:
        return jax.vmap(_by_library)(panels)
    in_turn = jax.vmap(sequential_vmap(_by_library))
    return jax.lax.platform_dependent(panels, cpu=in_turn, default=jax.vmap(_by_library))


@eliminated.defjvp
def _eliminated_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Uses `dL = L @ M`, where `M + M.T = inv(L) @ dA @ inv(L.T)` (Murray 2016)."""
    result, (change,) = eliminated(*primals), tangents
    width = result.shape[-1]
    inverse, square = result[:, :width], mirrored(change[:, :width])
    whitened = times(inverse.mT, times(square, inverse))
    upper = (jnp.triu(whitened) + jnp.triu(whitened, 1)) / 2
    direct = jnp.pad(times(change[:, width:], inverse), ((0, 0), (width, 0), (0, 0)))
    return result, direct - times(result, upper)


def mirrored(squares: jax.Array) -> jax.Array:
    """Returns the symmetric matrices that have the lower triangles of `squares`."""
    return jnp.where(jnp.tri(squares.shape[-1], dtype=bool)[None], squares, squares.mT)


def _by_library(panel: jax.Array) -> jax.Array:
    width = panel.shape[-1]
    lower = jax.lax.linalg.cholesky(panel[:width], symmetrize_input=False)
    right_sides = jnp.concatenate([jnp.eye(width, dtype=panel.dtype), panel[width:]])
    return jax.lax.linalg.triangular_solve(lower, right_sides, lower=True, transpose_a=True)


def _by_columns(panels: jax.Array) -> jax.Array:
    count, _, width = panels.shape
    identity = jnp.broadcast_to(jnp.eye(width, dtype=panels.dtype), (count, width, width))
    right_sides = jnp.concatenate([identity, panels[:, width:]], axis=1)
    lower: dict[tuple[int, int], jax.Array] = {}
    columns: list[jax.Array] = []
    for j in range(width):
        for i in range(j, width):
            entry = panels[:, i, j, None] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = jnp.sqrt(entry) if i == j else entry / lower[j, j]
        column = right_sides[:, :, j] - sum(columns[k] * lower[j, k] for k in range(j))
        columns.append(column / lower[j, j])
    return jnp.stack(columns, axis=-1)
