"""Turns a user's matrix, of any kind, into a structure and its values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.dtypes import integers_as_floats
from .._base.limits import check_entries
from .._base.xla import opaque, take
from .._pattern.convert import stored_entries
from .structure import MatrixStructure, checked_shape, shared_structure, structure_at

Converted = tuple[MatrixStructure, jax.Array]


def is_sparse(matrix: Any) -> bool:
    """Returns whether `matrix` is one of SciPy's, a BCOO or a BCSR. The last two have `n_batch`."""
    return bool(sp.issparse(matrix)) or hasattr(matrix, "n_batch")


def converted(matrix: Any) -> Converted:
    """Returns the structure and the values of a sparse or dense matrix. It shares no memory."""
    if sp.issparse(matrix):
        return _from_scipy(matrix)
    if is_sparse(matrix):
        return _from_jax_sparse(matrix)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(matrix)):
        return _from_full(jnp.asarray(matrix) if isinstance(matrix, list | tuple) else matrix)
    dense = np.asarray(matrix)
    if dense.dtype.kind in "OSU":
        raise _not_a_matrix(matrix)
    checked_shape(dense.shape)
    rows, cols = np.nonzero(dense)
    return structure_at(dense.shape, rows, cols)[0], real_array(dense[rows, cols], "the matrix")


def real_array(array: Any, name: str) -> jax.Array:
    """Returns a JAX array of floats with a definite dtype. `name` stands for it in an error."""
    # JAX may go on reading a NumPy array after this returns, and the user may change theirs.
    array = jnp.asarray(
        integers_as_floats(array.copy() if isinstance(array, np.ndarray) else array)
    )
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"Expected real numbers in {name}, but got {array.dtype}. Write a complex matrix as "
            "the real blocks [[re, -im], [im, re]], and a complex vector as its two parts."
        )
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return array.astype(array.dtype if is_float else jnp.result_type(float))


def known_indices(indices: Any, size: int, name: str) -> np.ndarray:
    """Returns the positions that integers, a mask or a slice select along an axis of this size."""
    if isinstance(indices, slice):
        return np.arange(*indices.indices(size))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(indices)):
        raise TypeError(
            f"{name} must be known when the function is traced, as they fix the structure, but "
            "they are traced. Compute them with NumPy, and close over them."
        )
    given = np.asarray(indices)
    if given.dtype == bool and given.shape == (size,):
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be a vector of integers, a slice, or a mask of {size:,} booleans, but "
            f"they are {given.dtype}{list(given.shape)}."
        )
    if given.size and not -size <= int(given.min()) <= int(given.max()) < size:
        raise ValueError(
            f"{name} run from {given.min()} to {given.max()}, out of range for an axis of size "
            f"{size:,}. They count from 0."
        )
    return given.astype(np.int64) % max(size, 1)


def _not_a_matrix(matrix: Any) -> TypeError:
    return TypeError(
        f"Expected a SciPy sparse matrix, a BCOO, a BCSR or a dense array, but got "
        f"{type(matrix).__name__}. For an engine, call hess.matrix(x); for index lists, "
        "scipy.sparse.coo_array."
    )


def _from_scipy(matrix: Any) -> Converted:
    shape = checked_shape(matrix.shape)
    if matrix.format == "dia":
        # SciPy's conversions from this format drop stored zeros, so they are put back.
        zeros, entries = stored_entries(matrix, shape).tocoo(), matrix.tocoo()
        data = np.append(entries.data, np.zeros(zeros.nnz, entries.dtype))
        matrix = sp.coo_array((data, np.hstack([entries.coords, zeros.coords])), shape=shape)
    # Duplicates are summed as floats, since small integers and booleans would overflow.
    is_float = matrix.dtype.kind in "fc"
    matrix = matrix.copy()
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    if not is_float:
        matrix = matrix if matrix.format in ("coo", "csr", "csc") else matrix.tocoo()
        matrix.data = matrix.data.astype(float)
    rows = sp.csr_array(matrix)
    rows.sum_duplicates()
    return shared_structure(shape, rows.indptr, rows.indices), real_array(rows.data, "the matrix")


def _from_jax_sparse(matrix: Any) -> Converted:
    shape = checked_shape(matrix.shape)
    if any(isinstance(getattr(matrix, name, 0), jax.core.Tracer) for name in ("indices", "indptr")):
        raise TypeError(
            f"The indices of this {type(matrix).__name__} are traced, but a SparseMatrix needs its "
            "structure when the function is traced. Convert it outside jit and pass the "
            "SparseMatrix in. For an engine, call hess.matrix(x) in place of hess(x)."
        )
    with jax.ensure_compile_time_eval():
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
    # JAX pads with indices past the end, and counts negative ones from the end.
    places, sizes = np.asarray(matrix.indices).astype(np.int64), np.array(shape)
    kept = np.flatnonzero(((places < sizes) & (places >= -sizes)).all(axis=1)).astype(np.int32)
    structure, positions = structure_at(shape, *(places[kept] % np.maximum(sizes, 1)).T)
    data = real_array(matrix.data, "the matrix")
    values = jnp.zeros(structure.nnz, data.dtype)
    return structure, values.at[opaque(positions)].add(take(data, opaque(kept)))


def _from_full(matrix: Any) -> Converted:
    """Converts a JAX array, which keeps every entry because its zeros may be traced."""
    if not isinstance(matrix, jax.Array):
        raise _not_a_matrix(matrix)
    height, width = shape = checked_shape(matrix.shape)
    check_entries(matrix.size)
    cols = np.tile(np.arange(width, dtype=np.int32), height)
    structure = shared_structure(shape, width * np.arange(height + 1), cols)
    return structure, real_array(matrix, "the matrix").ravel()
