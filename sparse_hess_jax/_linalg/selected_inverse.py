"""Entries of an inverse from its sparse factor (Takahashi, Fagan and Chin 1973).

With A = L D L', the inverse Z satisfies Z = inv(D) inv(L) + (I - L') Z. Going backwards through
the columns, that gives Z wherever L has an entry, from such entries alone.
"""

import numpy as np
import scipy.sparse as sp

from .._base.host_loop import host_loop


def selected_inverse(
    factor: sp.csc_matrix, pivots: np.ndarray, order: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """The inverse at entries of A. `factor` is L below its diagonal, for `A[order][:, order]`."""
    below, diagonal = np.zeros(factor.nnz), 1 / pivots
    _recur(factor.indptr, factor.indices, factor.data, below, diagonal, np.full(order.size, -1))
    inverse = sp.csc_array((below, factor.indices, factor.indptr), shape=factor.shape)
    rank = np.argsort(order)
    i, j = rank[rows], rank[cols]
    return np.where(i == j, diagonal[i], inverse[np.maximum(i, j), np.minimum(i, j)])


@host_loop
def _recur(
    indptr: np.ndarray,
    indices: np.ndarray,
    factor: np.ndarray,
    below: np.ndarray,
    diagonal: np.ndarray,
    place: np.ndarray,
) -> None:
    for j in range(diagonal.size - 1, -1, -1):
        start, stop = indptr[j], indptr[j + 1]
        for p in range(start, stop):
            place[indices[p]] = p
        for p in range(start, stop):
            k = indices[p]
            total = diagonal[k] * factor[p]
            for q in range(indptr[k], indptr[k + 1]):
                other = place[indices[q]]
                if other < stop and other >= start:
                    below[other] -= below[q] * factor[p]
                    total += below[q] * factor[other]
            below[p] -= total
        for p in range(start, stop):
            diagonal[j] -= factor[p] * below[p]
