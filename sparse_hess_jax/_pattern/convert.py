"""Checks users' matrices and index lists, and converts them to boolean CSR matrices."""

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.checks import whole_numbers
from .._base.limits import check_entries, check_variables


def boolean_matrix(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """Returns a boolean matrix that is true at each `(rows[k], cols[k])`."""
    places = (rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False))
    return sp.csr_array((np.ones(rows.size, bool), places), shape=shape)


def symmetric_closure(stored: sp.csr_array) -> sp.csr_array:
    """Returns the union of a boolean matrix, its transpose and the diagonal, sorted and unique."""
    # Converting the transpose to CSR sorts the indices in one pass.
    closure = stored.T.tocsr()
    closure.sum_duplicates()
    mirrored = closure.T.tocsr()
    if (
        not np.array_equal(closure.indptr, mirrored.indptr)
        or (closure.indices != mirrored.indices).any()
    ):
        closure = closure + mirrored
    if not closure.diagonal().all():
        closure = closure + sp.eye_array(stored.shape[0], dtype=bool, format="csr")
    check_entries(closure.nnz)
    return closure


def stored_entries(matrix: Any, shape: tuple[int, int] | None = None) -> sp.csr_array:
    """Returns a boolean matrix of the entries that `matrix` stores, or of a dense one's nonzeros.

    `matrix` is taken as a Hessian's pattern, and must be square, unless a Jacobian's `shape` is
    given.
    """
    if isinstance(matrix, str | os.PathLike):
        raise TypeError("Pattern takes a matrix. To load a file, call Pattern.read(path).")
    if sp.issparse(matrix):
        return _scipy_entries(matrix, _checked_shape(matrix.shape, shape))
    # JAX's BCOO and BCSR matrices have the first attribute, and a `SparseMatrix` has the second.
    if hasattr(matrix, "n_batch") or hasattr(matrix, "to_bcoo"):
        return _jax_entries(matrix, _checked_shape(matrix.shape, shape))
    dense = np.asarray(matrix)
    if dense.dtype.kind in "OSU":
        raise TypeError(
            "A pattern comes from a SciPy sparse matrix, a BCOO, a BCSR or a dense array, not "
            f"from {type(matrix).__name__}. For index lists, call "
            f"{'scipy.sparse.coo_array' if shape else 'Pattern.from_coords'}."
        )
    shape = _checked_shape(dense.shape, shape)
    check_entries(int(np.count_nonzero(dense)))
    rows, cols = np.nonzero(dense)
    return boolean_matrix(rows, cols, shape)


def variable_indices(n: int, index_base: int, **named: Any) -> list[np.ndarray]:
    """Returns the `named` index arrays as zero-based int32, after checking them against `n`."""
    if index_base not in (0, 1):
        raise ValueError(f"index_base must be 0 or 1, but it is {index_base!r}.")
    arrays = {name: whole_numbers(name, values) for name, values in named.items()}
    nonempty = [array for array in arrays.values() if array.size]
    low = min((int(array.min()) for array in nonempty), default=index_base)
    high = max((int(array.max()) for array in nonempty), default=index_base)
    if low < index_base or high >= n + index_base:
        if low >= 1 and high == n:
            remedy = "They seem to count from 1: pass index_base=1."
        elif low == 0 and high < n:
            remedy = "They seem to count from 0: pass index_base=0."
        else:
            remedy = "Check n and the indices."
        raise ValueError(
            f"Indices in {' and '.join(named)} run from {low} to {high}, out of range for "
            f"n={n}, which allows {index_base} to {n - 1 + index_base}. {remedy}"
        )
    return [array.astype(np.int32) - np.int32(index_base) for array in arrays.values()]


def _checked_shape(shape: tuple[int, ...], wanted: tuple[int, int] | None) -> tuple[int, int]:
    """Returns `shape` after checking that it equals `wanted`, or is square if `wanted` is None."""
    if wanted is not None:
        if tuple(shape) != wanted:
            raise ValueError(
                f"The Jacobian has shape {wanted}, a row for each result and a column for each "
                f"variable, but the pattern's is {tuple(shape)}."
            )
        return wanted
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"A Hessian pattern must be a square matrix, but its shape is {tuple(shape)}. "
            "For index lists call Pattern.from_coords; for connectivity, Pattern.from_elements."
        )
    check_variables(int(shape[0]))
    return int(shape[0]), int(shape[0])


def _scipy_entries(matrix: Any, shape: tuple[int, int]) -> sp.csr_array:
    check_entries(matrix.nnz)
    if matrix.format == "dia":
        # Converting from the DIA format drops stored zeros, so the values are replaced by ones.
        matrix = sp.dia_array((np.ones(matrix.data.shape, bool), matrix.offsets), shape=shape)
    if matrix.format in ("csr", "csc"):
        parts = (np.ones(matrix.indices.size, bool), matrix.indices.copy(), matrix.indptr.copy())
        stored = (sp.csr_array if matrix.format == "csr" else sp.csc_array)(parts, shape=shape)
        stored.check_format(full_check=True)
        return stored.tocsr()
    coo = matrix.tocoo()
    return boolean_matrix(coo.row, coo.col, shape)


def _jax_entries(matrix: Any, shape: tuple[int, int]) -> sp.csr_array:
    """Returns a boolean matrix of the entries that a BCOO or BCSR matrix stores."""
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    places = np.asarray(matrix.indices).astype(np.int64)
    # JAX pads with indices past the end, and counts negative ones from the end.
    sizes = np.array(shape)
    places = places[((places < sizes) & (places >= -sizes)).all(axis=1)] % sizes
    return boolean_matrix(places[:, 0], places[:, 1], shape)
