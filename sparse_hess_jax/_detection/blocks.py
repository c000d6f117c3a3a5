"""A pattern as a union of full blocks, each one set of variables times another."""

import numpy as np
import scipy.sparse as sp

from .._base.host_loop import host_loop
from .._pattern import Pattern
from .._pattern.convert import marks

# The union is formed in slices of about this many entries, so that a refusal costs little memory.
_ENTRIES_AT_ONCE = 20_000_000
# With more groups of twins than this share of the variables, merging costs more than it saves.
_MOST_GROUPS = 0.6


def union_of_blocks(sets: sp.csr_array, a: np.ndarray, b: np.ndarray, limit: int) -> Pattern | None:
    """The union of set `a[k]` times set `b[k]`, or None past `limit`.

    `sets` has a row for each, and its first n are the single variables. Twins are consecutive
    variables that lie in the same blocks, such as a node's unknowns. They are taken as one.
    """
    count, n = sets.shape
    is_squared, is_factor = np.zeros((2, count), bool)
    differs = a != b
    is_squared[a[~differs]] = True
    a, b = a[differs], b[differs]
    is_factor[a] = is_factor[b] = True
    # The square of one variable adds only to the diagonal, and so parts no twins.
    is_squared[:n] = False
    firsts = _first_twins(sets.indptr, sets.indices, is_squared, is_factor, n)
    widths = np.diff(firsts, append=n)
    is_merged = firsts.size <= _MOST_GROUPS * n

    squares = np.flatnonzero(is_squared).astype(a.dtype)
    a, b = np.append(a, squares), np.append(b, squares)
    union = _union(sets[:, firsts] if is_merged else sets, a, b, limit)
    if union is None:
        return None
    pattern, limit = Pattern(union), max(limit, n)
    if not is_merged:
        return pattern if pattern.nnz <= limit else None
    if widths @ (pattern.to_scipy() @ widths) > limit:
        return None
    return pattern._with_twins(widths)


def _union(sets: sp.csr_array, a: np.ndarray, b: np.ndarray, limit: int) -> sp.csr_array | None:
    (count, n), sizes = sets.shape, np.diff(sets.indptr)
    larger = sizes[a] >= sizes[b]
    pairs = marks(np.where(larger, a, b), np.where(larger, b, a), (count, count))
    used = np.flatnonzero(np.diff(pairs.indptr))
    partners, members = pairs[used] @ sets, sets[used]
    widths = np.diff(partners.indptr).astype(np.int64)
    if (widths * np.diff(members.indptr)).max(initial=0) > limit:
        return None
    members = members.T.tocsr()
    at_most = np.cumsum(np.minimum(members @ widths, n))
    ends = np.searchsorted(at_most, np.arange(_ENTRIES_AT_ONCE, at_most[-1], _ENTRIES_AT_ONCE))
    pieces, entries = [], 0
    for start, end in zip([0, *ends], [*ends, n], strict=True):
        pieces.append(members[start:end] @ partners)
        entries += pieces[-1].nnz
        if entries > limit:
            return None
    return sp.vstack(pieces, format="csr")


@host_loop
def _first_twins(
    indptr: np.ndarray, members: np.ndarray, is_squared: np.ndarray, is_factor: np.ndarray, n: int
) -> np.ndarray:
    """The first variable of each group. Twins share a square, so their own block is full."""
    is_first, is_coupled = np.zeros(n + 1, np.bool_), np.zeros(n, np.bool_)
    # The last set that each variable was seen in, with a margin at both ends.
    seen = np.full(n + 2, -1, np.int32)
    for k in range(is_squared.size):
        if not (is_squared[k] or is_factor[k]):
            continue
        for p in range(indptr[k], indptr[k + 1]):
            seen[members[p] + 1] = k
        for p in range(indptr[k], indptr[k + 1]):
            i = members[p]
            is_first[i] |= seen[i] != k
            is_first[i + 1] |= seen[i + 2] != k
            is_coupled[i] |= is_squared[k]
    firsts, count = np.empty(n, np.int32), 0
    for i in range(n):
        firsts[count] = i
        count += is_first[i] or not is_coupled[i]
    return firsts[:count]
