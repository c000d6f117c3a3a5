"""Reads an engine's stored entries from a BCOO matrix, which may list its entries in any order.

An *engine* is a `SparseHessian` or `SparseJacobian`. Its structure is fixed.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import any_in_batch
from .._base.control_flow import cond, fold
from .._base.deferred import jax_sparse
from .._base.replication import alike_on_all_devices
from .._base.xla import allowing_nans, opaque, take
from .routes.pinned import any_differs


def stored_entries_of(
    matrix: "jax_sparse.BCOO", shape: tuple[int, int], indices: jax.Array
) -> jax.Array:
    """Returns the entries of `matrix` at `indices`, with duplicates summed and absent ones zero.

    A nonzero at any other position raises `ValueError`. Under a trace, where that cannot be raised,
    it makes all entries NaN.
    """
    check_plain(matrix, shape)
    data, given = matrix.data, matrix.indices
    is_alike = given.shape == indices.shape
    differs = _differs(given, indices) if is_alike else True
    if isinstance(differs, jax.core.Tracer):
        reordered = lambda: _reordered(shape, data, given, indices)[0]  # noqa: E731
        return cond(any_in_batch(differs), reordered, lambda: _floating(data))
    # Returning the same array object lets the solvers find the factor that they have cached for it.
    if not jax.device_get(differs):
        return data
    with allowing_nans():
        values, is_outside = _reordered(shape, data, given, indices)
    if not isinstance(is_outside, jax.core.Tracer) and np.any(is_outside):
        place = tuple(np.asarray(given)[np.argmax(is_outside)].tolist())
        raise ValueError(
            f"The BCOO has a nonzero at {place}, where the engine stores no entry. Use an engine "
            "whose pattern and triangle hold all of the matrix."
        )
    return values


def check_plain(matrix: "jax_sparse.BCOO", shape: tuple[int, int]) -> None:
    """Raises unless the BCOO is one matrix of this shape."""
    if matrix.shape != shape or matrix.n_batch or matrix.n_dense:
        raise ValueError(
            f"Expected a BCOO of shape {shape} with no batch or dense dimensions, but got "
            f"{matrix}. For a batch of matrices, use jax.vmap."
        )


@jax.jit
def _differs(given: jax.Array, indices: jax.Array) -> jax.Array:
    return any_differs([(given.astype(indices.dtype), indices)])


def _floating(data: jax.Array) -> jax.Array:
    return data if jnp.issubdtype(data.dtype, jnp.inexact) else data.astype(float)


@partial(jax.jit, static_argnums=0)
def _reordered(
    shape: tuple[int, int], data: jax.Array, given: jax.Array, indices: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the stored entries, and a mask of the given nonzeros that lie outside them.

    `data` and `given` are the BCOO's values and indices. `indices` must be in row-major order.
    """
    data, given, indices = alike_on_all_devices([_floating(data), given, opaque(indices)])
    count, given = len(indices), given.astype(indices.dtype)
    # As in BCOO itself, a negative index counts from the end, and one past the end is padding.
    rows, cols = (
        jnp.where(index < 0, index + n, index) for index, n in zip(given.T, shape, strict=True)
    )
    is_ignored = (rows >= shape[0]) | (cols >= shape[1]) | (data == 0)
    if not count:
        return jnp.zeros(0, data.dtype), ~is_ignored

    def halve(place: jax.Array, stride: jax.Array) -> jax.Array:
        """A step of the binary search for the last stored entry that is not past each given one."""
        trial = place + jnp.minimum(stride, count - 1 - place)
        row, col = take(indices, trial).T
        return jnp.where((row < rows) | ((row == rows) & (col <= cols)), trial, place)

    strides = jnp.asarray(2 ** np.arange(count.bit_length())[::-1], indices.dtype)
    places = fold(halve, jnp.zeros_like(rows), strides)
    row, col = take(indices, places).T
    is_found = (row == rows) & (col == cols)
    values = jnp.zeros(count, data.dtype).at[places].add(jnp.where(is_found, data, 0))
    is_outside = ~is_found & ~is_ignored
    return values * jnp.where(is_outside.any(), jnp.nan, 1).astype(data.dtype), is_outside
