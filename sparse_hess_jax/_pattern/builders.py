"""Builds patterns from short descriptions: a list of elements, a band, or a block arrow.

Each builder checks the pattern's size against the limits before it allocates the pattern.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.limits import check_entries, check_variables
from .convert import boolean_matrix, variable_indices


def elements(members: Any, n: int, index_base: int) -> sp.csr_array:
    """Returns the pattern in which the variables of each element (a row of `members`) interact."""
    widths, flat_members = _flatten_members(members)
    (variables,) = variable_indices(n, index_base, members=flat_members)
    incidence = boolean_matrix(
        np.repeat(np.arange(widths.size), widths), variables, (widths.size, n)
    )
    # A row is at least as long as the widest element that holds its variable. That gives a lower
    # bound on the pattern's size before the product is formed.
    distinct_counts = np.diff(incidence.indptr).astype(np.int64)
    widest = np.zeros(n, np.int64)
    np.maximum.at(widest, incidence.indices, np.repeat(distinct_counts, distinct_counts))
    check_entries(int(widest.sum()))
    return incidence.T.tocsr() @ incidence


def band(n: int, bandwidth: int) -> sp.csr_array:
    """Returns the lower triangle of a band with `bandwidth` diagonals below the main one."""
    check_variables(n)
    bandwidth = min(bandwidth, n - 1)
    check_entries(n * (2 * bandwidth + 1) - bandwidth * (bandwidth + 1))
    row = np.arange(n, dtype=np.int32)
    return _column_ranges(np.maximum(row - bandwidth, 0), row + 1)


def block_arrow(blocks: int, size: int, border: int) -> sp.csr_array:
    """Returns the lower triangle of `blocks` diagonal blocks followed by `border` dense rows."""
    inner = blocks * size
    check_variables(inner + border)
    check_entries(inner * size + 2 * inner * border + border**2)
    row = np.arange(inner + border, dtype=np.int32)
    return _column_ranges(np.where(row < inner, row - row % size, 0), row + 1)


def _column_ranges(first: np.ndarray, stop: np.ndarray) -> sp.csr_array:
    """Returns the square matrix whose row i holds the columns `first[i]` to `stop[i] - 1`."""
    lengths = stop - first
    indptr = np.zeros(first.size + 1, np.int32)
    np.cumsum(lengths, out=indptr[1:])
    indices = np.arange(indptr[-1], dtype=np.int32)
    indices += np.repeat(first - indptr[:-1], lengths)
    return sp.csr_array((np.ones(indices.size, bool), indices, indptr), shape=(first.size,) * 2)


def _flatten_members(members: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the number of variables in each element, and all their indices in one flat array."""
    problem = "members must have one row of variable indices for each element"
    if hasattr(members, "ndim") and members.dtype != object:
        if members.ndim != 2:
            raise ValueError(f"{problem}, but its shape is {members.shape}.")
        return np.full(members.shape[0], members.shape[1]), np.asarray(members).ravel()
    rows = [np.asarray(row) for row in members]
    if any(row.ndim != 1 for row in rows):
        raise ValueError(f"{problem}, such as [[0, 1, 2], [2, 3]].")
    return np.array([row.size for row in rows], int), np.concatenate([np.zeros(0, int), *rows])
