"""Rewrites the primitives of `jax.experimental.sparse` as ordinary gathers and scatters."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.extend import core

from .._base.dtypes import common_dtype


def plain_sparse_version(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """Returns a function in plain JAX that computes a sparse primitive from the same operands.

    Returns None for any other primitive, or for an unusual sparse layout.
    """
    function = _in_any_dtype(eqn)
    if function is None:
        return None
    # A product may be asked to accumulate in another dtype than its operands have.
    dtype = cast(jax.core.ShapedArray, eqn.outvars[0].aval).dtype

    def in_dtype(data: jax.Array, *others: jax.Array) -> Any:
        result = function(data.astype(common_dtype(data.dtype, dtype)), *others)
        return result.astype(dtype) if isinstance(result, jax.Array) else result

    return in_dtype


def _in_any_dtype(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """Returns the plain version of the primitive, without the cast to its result's dtype."""
    name, params = eqn.primitive.name, eqn.params
    if not name.startswith(("bcoo_", "bcsr_", "coo_", "csr_")):
        return None
    ranks = [getattr(var.aval, "ndim", 0) for var in eqn.invars]
    if name in ("bcoo_dot_general", "bcsr_dot_general"):
        shape, numbers = params["lhs_spinfo"].shape, params["dimension_numbers"]
        if name == "bcoo_dot_general" and ranks[0] == ranks[1] - 1:
            return lambda d, i, rhs: _product(*_bcoo_entries(d, i, shape), rhs, shape, numbers)
        if name == "bcsr_dot_general" and ranks[:3] == [1, 1, 1]:
            return partial(_csr_product, shape=shape, numbers=numbers)
    if name in ("csr_matvec", "csr_matmat", "coo_matvec", "coo_matmat"):
        numbers = (((int(not params["transpose"]),), (0,)), ((), ()))
        if name.startswith("csr"):
            return partial(_csr_product, shape=params["shape"], numbers=numbers)
        return lambda d, i, j, rhs: _product(d, [i, j], rhs, params["spinfo"].shape, numbers)
    if name == "bcoo_transpose" and ranks == [1, 2]:
        return lambda d, i: (d, jnp.stack([i[:, axis] for axis in params["permutation"]], axis=1))
    if name == "bcoo_todense" and ranks[0] == ranks[1] - 1:
        shape = params["spinfo"].shape
        return lambda d, i: _scatter(*_bcoo_entries(d, i, shape), shape)
    return None


def _bcoo_entries(data: jax.Array, indices: jax.Array, shape: Any) -> tuple[jax.Array, list[Any]]:
    """Returns a BCOO array's flat values, and their indices along each axis, batch axes too."""
    grid = (*shape[: indices.ndim - 2], indices.shape[-2])
    columns = [*jnp.indices(grid, sparse=True)[:-1], *jnp.unstack(indices, axis=-1)]
    return jnp.broadcast_to(data, grid).ravel(), [
        jnp.broadcast_to(c, grid).ravel() for c in columns
    ]


def _csr_product(
    data: jax.Array, cols: jax.Array, indptr: jax.Array, rhs: jax.Array, shape: Any, numbers: Any
) -> jax.Array:
    rows = jnp.cumsum(jnp.zeros_like(cols).at[indptr[1:]].add(1, mode="drop"))
    return _product(data, [rows, cols], rhs, shape, numbers)


def _product(
    data: jax.Array, indices: list[Any], rhs: jax.Array, shape: Any, numbers: Any
) -> jax.Array:
    """Returns the `dot_general` of a sparse array of `shape` and the dense array `rhs`.

    `data` holds the sparse values, `indices` their indices along each axis, and `numbers` the
    dimension numbers.
    """
    (summed, rhs_summed), (batch, rhs_batch) = numbers
    matched, kept = (*batch, *summed), [*batch]
    kept += [axis for axis in range(len(shape)) if axis not in matched]
    rhs = jnp.moveaxis(rhs, (*rhs_batch, *rhs_summed), range(len(matched)))
    free = rhs.shape[len(matched) :]
    picked = rhs.at[tuple(indices[axis] for axis in matched)].get(mode="fill", fill_value=0)
    dtype = common_dtype(data, picked)
    terms = data.astype(dtype).reshape(-1, *(1,) * len(free)) * picked.astype(dtype)
    return _scatter(
        terms, [indices[axis] for axis in kept], (*(shape[axis] for axis in kept), *free)
    )


def _scatter(terms: jax.Array, indices: list[Any], shape: Any) -> jax.Array:
    """Adds `terms` into zeros of `shape`, at `indices` along the leading axes."""
    if not indices:
        return terms.sum(axis=0)
    # A sparse matrix pads its indices with the length of each axis. If its first row is empty,
    # sparsity detection would take them for indices counted from 1 by mistake. So the padding is
    # moved further out of bounds.
    indices = [index.astype(common_dtype(index, jnp.int32)) for index in indices]
    indices = [
        jnp.where(index == length, index + 1, index)
        for index, length in zip(indices, shape, strict=False)
    ]
    return jnp.zeros(shape, terms.dtype).at[tuple(indices)].add(terms, mode="drop")
