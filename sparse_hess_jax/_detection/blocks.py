"""Forms a pattern as a union of full blocks, each one set of variables times another.

"Twins" are consecutive variables that lie in the same blocks, such as the unknowns of a mesh node.
Each group of twins can count as one variable while the union is formed.
"""

import numpy as np
import scipy.sparse as sp

from .._pattern import Pattern
from .._pattern.convert import boolean_matrix
from .._pattern.twins import signatures

# The union is formed in slices of about this many entries, so that a refusal costs little memory.
_ENTRIES_AT_ONCE = 20_000_000
# With more groups of twins than this share of the variables, merging costs more than it saves.
_MOST_GROUPS = 0.6


def union_of_blocks(sets: sp.csr_array, a: np.ndarray, b: np.ndarray, limit: int) -> Pattern | None:
    """Returns the union of the blocks set `a[k]` times set `b[k]`, or None past `limit` entries.

    The matrix `sets` has one row for each set, and its first n rows are the single variables.
    """
    count, n = sets.shape
    is_squared, is_used = np.zeros((2, count), bool)
    differs = a != b
    is_squared[a[~differs]] = True
    # The square of one variable adds only to the diagonal, and so separates no twins.
    is_squared[:n] = False
    a, b = a[differs], b[differs]
    is_used[a] = is_used[b] = True
    # Twins must lie together in a set that is squared, since the block among them will be full.
    signature, signature_of_squares = (
        signatures(sets.indptr, sets.indices, n, is_hashed)
        for is_hashed in (is_used | is_squared, is_squared)
    )
    group_starts = np.flatnonzero(
        (signature_of_squares == 0) | np.append(True, signature[1:] != signature[:-1])
    )
    widths = np.diff(group_starts, append=n)
    is_merged = group_starts.size <= _MOST_GROUPS * n

    squares = np.flatnonzero(is_squared).astype(a.dtype)
    a, b = np.append(a, squares), np.append(b, squares)
    union = _union(sets[:, group_starts] if is_merged else sets, a, b, limit)
    if union is None:
        return None
    pattern, limit = Pattern(union), max(limit, n)
    if not is_merged:
        return pattern if pattern.nnz <= limit else None
    if widths @ (pattern.to_scipy() @ widths) > limit:
        return None
    return pattern._with_twins(widths)


def _union(sets: sp.csr_array, a: np.ndarray, b: np.ndarray, limit: int) -> sp.csr_array | None:
    """Returns a matrix that holds each block or its transpose, or None past `limit` entries."""
    (count, n), sizes = sets.shape, np.diff(sets.indptr)
    # Row k of `row_sets` is a set, and row k of `column_sets` is the union of its partner sets.
    if a.size and (a == b).all():
        column_sets = row_sets = sets[a]
    else:
        larger = sizes[a] >= sizes[b]
        pairs = boolean_matrix(np.where(larger, a, b), np.where(larger, b, a), (count, count))
        used = np.flatnonzero(np.diff(pairs.indptr))
        column_sets, row_sets = pairs[used] @ sets, sets[used]
    widths = np.diff(column_sets.indptr).astype(np.int64)
    if (widths * np.diff(row_sets.indptr)).max(initial=0) > limit:
        return None
    row_sets = row_sets.T.tocsr()
    entries_bound = np.cumsum(np.minimum(row_sets @ widths, n))
    ends = np.searchsorted(
        entries_bound, np.arange(_ENTRIES_AT_ONCE, entries_bound[-1], _ENTRIES_AT_ONCE)
    )
    pieces, entries = [], 0
    for start, end in zip([0, *ends], [*ends, n], strict=True):
        pieces.append((row_sets[start:end] if ends.size else row_sets) @ column_sets)
        entries += pieces[-1].nnz
        if entries > limit:
            return None
    return sp.vstack(pieces, format="csr") if ends.size else pieces[0]
