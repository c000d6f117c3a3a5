"""Forms a pattern as a union of full blocks, each one set of variables times another.

The two sets of a block are each other's "partners". A row of the pattern is the union of the
partners of all sets that hold its variable.

"Twins" are consecutive variables that lie in the same blocks, such as the unknowns of a mesh node.
Each group of twins can count as one variable while the union is formed.
"""

import numpy as np
import scipy.sparse as sp

from .._loops.host_loop import host_loop
from .._pattern import Pattern
from .._pattern.convert import boolean_matrix
from .._pattern.twins import signatures
from .closure import SMALL_SET
from .edges import as_rows

# The roles of a set, as bits: it is its own partner, or it has other partners.
_SQUARED, _PAIRED = 1, 2
# Twins are sought only if some squared set has this many variables. Smaller blocks are quicker to
# fill in than to search.
_LEAST_SIDE_FOR_TWINS = 8
# With more groups of twins than this share of the variables, merging costs more than it saves.
_MOST_GROUPS = 0.6
# The first buffer for the rows has room for at most this many entries. It then grows as needed, so
# that a refusal costs little memory.
_FIRST_ROOM = 2**24


def union_of_blocks(sets: sp.csr_array, a: np.ndarray, b: np.ndarray, limit: int) -> Pattern | None:
    """Returns the union of the blocks set `a[k]` times set `b[k]`, or None past `limit` entries.

    The matrix `sets` has one row for each set, and its first n rows are the single variables.
    """
    count, n = sets.shape
    limit, differs = max(limit, n), a != b
    is_squared = np.zeros(count, bool)
    is_squared[a[~differs]] = True
    # The square of one variable adds only to the diagonal, and so separates no twins.
    is_squared[:n] = False
    a, b = a[differs], b[differs]
    group_starts = _twin_groups(sets, is_squared, a, b)
    if group_starts is None:
        return _union(sets, is_squared, a, b, limit)
    pattern = _union(sets[:, group_starts], is_squared, a, b, limit)
    widths = np.diff(group_starts, append=n)
    if pattern is None or widths @ (pattern.to_scipy() @ widths) > limit:
        return None
    return pattern._with_twins(widths)


def _twin_groups(
    sets: sp.csr_array, is_squared: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray | None:
    """Returns the first variable of each group of twins, or None if merging would gain little."""
    n = sets.shape[1]
    if not (np.diff(sets.indptr[n:])[is_squared[n:]] >= _LEAST_SIDE_FOR_TWINS).any():
        return None
    is_used = is_squared.copy()
    is_used[a] = is_used[b] = True
    # Twins must lie together in a set that is squared, since the block among them will be full.
    signature, signature_of_squares = (
        signatures(sets.indptr, sets.indices, n, is_hashed) for is_hashed in (is_used, is_squared)
    )
    starts = np.flatnonzero(
        (signature_of_squares == 0) | np.append(True, signature[1:] != signature[:-1])
    )
    return starts if starts.size <= _MOST_GROUPS * n else None


def _union(
    sets: sp.csr_array, is_squared: np.ndarray, a: np.ndarray, b: np.ndarray, limit: int
) -> Pattern | None:
    """Returns the union of the marked sets' squares and of the other blocks, within `limit`."""
    sets, a, b = _with_merged_partners(sets, a, b)
    count, n = sets.shape
    roles = np.zeros(count, np.int8)
    roles[: is_squared.size] = is_squared
    roles[a] |= _PAIRED
    roles[b] |= _PAIRED
    # Fresh memory is most of the cost, so the tables of partners stay empty if there are none.
    paired_sets = count if a.size else 0
    first_partner, partners = as_rows([(a, b), (b, a)], paired_sets)
    first_holder, holders = _holders(sets, roles)

    indptr, columns, row = np.zeros(n + 1, np.int64), np.empty(0, np.int32), 0
    last_row_of_set, last_row_of_column = (np.full(size, -1, np.int32) for size in (paired_sets, n))
    while row < n:
        used = indptr[row]
        grown = np.empty(min(max(4 * used, _FIRST_ROOM), limit) + n + 1, np.int32)
        grown[:used], columns = columns[:used], grown
        row = _fill_union(
            first_holder,
            holders,
            first_partner,
            partners,
            sets.indptr,
            sets.indices,
            last_row_of_set,
            last_row_of_column,
            row,
            indptr,
            columns,
        )
        if indptr[row] > limit:
            return None
    # The pattern is symmetric, so transposing it only sorts its rows.
    indices = np.empty(indptr[-1], np.int32)
    _fill_transposed(indptr, columns, indptr.astype(np.int32), indices)
    return Pattern._of_sorted_rows(indptr, indices)


def _with_merged_partners(
    sets: sp.csr_array, a: np.ndarray, b: np.ndarray
) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """Returns the sets and blocks, with all smaller partners of each large set merged into one.

    Otherwise every row of the large set would visit all of them, however much they overlap.
    """
    count, sizes = sets.shape[0], [sets.indptr[side + 1] - sets.indptr[side] for side in (a, b)]
    merges = np.maximum(*sizes) > SMALL_SET
    if not merges.any():
        return sets, a, b
    larger, smaller = np.where(sizes[0] >= sizes[1], [a, b], [b, a])[:, merges]
    pairs = boolean_matrix(larger, smaller, (count, count))
    large = np.flatnonzero(np.diff(pairs.indptr)).astype(a.dtype)
    merged = np.arange(count, count + large.size, dtype=a.dtype)
    sets = sp.vstack([sets, pairs[large] @ sets], format="csr")
    return sets, np.append(a[~merges], large), np.append(b[~merges], merged)


def _holders(sets: sp.csr_array, roles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists the sets that hold each variable, in CSR form.

    Set k is listed as `k` if it is squared, and as `~k` if it has partners. It may be both.
    """
    # Shifted by one place, the starts serve as cursors, and end up as the rows' ends.
    starts = np.zeros(sets.shape[1] + 2, np.int64)
    _list_holders(sets.indptr, sets.indices, roles, starts[2:], np.empty(0, np.int32))
    np.cumsum(starts, out=starts)
    holders = np.empty(starts[-1], np.int32)
    _list_holders(sets.indptr, sets.indices, roles, starts[1:], holders)
    return starts[:-1], holders


@host_loop
def _list_holders(
    indptr: np.ndarray, members: np.ndarray, roles: np.ndarray, cursor: np.ndarray, out: np.ndarray
) -> None:
    """Appends each set to the lists of its members. With an empty `out`, it only counts."""
    for k in range(roles.size):
        for role in range(_SQUARED, _PAIRED + 1):
            for p in range(indptr[k], indptr[k + 1] if roles[k] & role else 0):
                if out.size:
                    out[cursor[members[p]]] = k if role == _SQUARED else ~k
                cursor[members[p]] += 1


@host_loop
def _fill_transposed(
    indptr: np.ndarray, columns: np.ndarray, cursor: np.ndarray, out: np.ndarray
) -> None:
    for row in range(indptr.size - 1):
        for p in range(indptr[row], indptr[row + 1]):
            out[cursor[columns[p]]] = row
            cursor[columns[p]] += 1


@host_loop
def _fill_union(
    first_holder: np.ndarray,
    holders: np.ndarray,
    first_partner: np.ndarray,
    partners: np.ndarray,
    first_member: np.ndarray,
    members: np.ndarray,
    last_row_of_set: np.ndarray,
    last_row_of_column: np.ndarray,
    row: int,
    indptr: np.ndarray,
    columns: np.ndarray,
) -> int:
    """Writes unsorted rows from `row` on, while a full row would fit. Returns the next row.

    The two `last_row` arrays record which row last took a set or a column, so none is taken twice.
    """

    def take(added: int, row: int, end: int) -> int:
        for m in range(first_member[added], first_member[added + 1]):
            # Writing each candidate, and keeping only new ones, avoids a branch that is hard to
            # predict.
            columns[end] = members[m]
            end += last_row_of_column[members[m]] != row
            last_row_of_column[members[m]] = row
        return end

    n, end = last_row_of_column.size, indptr[row]
    while row < n and end + n < columns.size:
        columns[end], last_row_of_column[row] = row, row
        end += 1
        for h in range(first_holder[row], first_holder[row + 1]):
            if holders[h] >= 0:
                end = take(holders[h], row, end)
                continue
            for p in range(first_partner[~holders[h]], first_partner[~holders[h] + 1]):
                if last_row_of_set[partners[p]] != row:
                    last_row_of_set[partners[p]] = row
                    end = take(partners[p], row, end)
        row += 1
        indptr[row] = end
    return row
