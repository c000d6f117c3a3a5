"""Factors one dense front with threshold pivoting (Duff and Reid 1983), in raw code.

A *front* is a symmetric matrix, held as a packed lower triangle. Its first `summed` variables are
*fully summed*: they have received all their updates, so they may be pivots, alone or in pairs. A
pivot must be large enough beside the other entries of its columns. The variables that find no pivot
are left over, and are *delayed* to the parent's front.

Columns are brought up to date only when they are tried. The rest of the front gets the updates of
many pivots at once, in one matrix product.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native import abi
from ..._native.raw import WORD_BYTES, indices, keep_loops_plain, reals
from ..dense import (
    View,
    by_columns,
    column,
    copy,
    corner,
    element,
    largest_magnitude,
    packed,
    subtract_columns,
)
from ..dense_product import LOWER_PART, product_words, subtract_product

# A front that is being factored. `address`, `variables` and `workspace` are addresses. `pivots`
# variables have been eliminated, and the rest of the front holds the updates of the first
# `applied`. A pivot must be at least `threshold` times each entry of a row not fully summed.
FRONT = abi.struct("address variables workspace side summed pivots applied threshold:f8")
FRONT_WORDS = FRONT.itemsize // WORD_BYTES

# The threshold for entries in fully summed rows. It can be high, as such a row offers another pivot
# at no cost in fill. Up to 1/2, a pivot always exists if all the rows are fully summed.
_INNER_THRESHOLD = 0.1
# The determinant of a pair must keep this share of its larger term, so that it has no cancellation.
_LEAST_DETERMINANT_SHARE = 0.5
# The number of pivots whose updates are applied together.
_PIVOTS_AT_ONCE = 48
# With fewer pivots or rows than these, copying the operands of a matrix product does not pay.
_LEAST_DEPTH, _LEAST_ROWS = 5, 16


@inlined
def workspace_words(side: int, summed: int) -> int:
    """Returns the size of a front's workspace: its pending columns of L D, and a product's own."""
    pending = min(summed, _PIVOTS_AT_ONCE) + 1
    return side * pending + (product_words(side, pending) if side > _LEAST_ROWS else 0)


@inlined
def take_pivots_in_order(state: np.record, front: np.record) -> None:
    """Eliminates a small front's variables one by one, up to the first that is no good pivot."""
    side, summed, matrix = front.side, front.summed, packed(front.address, front.side)
    for j in range(summed):
        entries = column(matrix, j)
        inner = outer = 0.0
        for i in range(j + 1, summed):
            inner = max(inner, abs(entries[i]))
        for i in range(summed, side):
            outer = max(outer, abs(entries[i]))
        if not abs(entries[j]) > max(_INNER_THRESHOLD * inner, front.threshold * outer):
            return
        inverse = 1 / entries[j]
        for k in range(j + 1, side):
            target, weight = column(matrix, k), entries[k] * inverse
            for i in range(k, side):
                target[i] -= weight * entries[i]
            entries[k] = weight
        variable = indices(front.variables, 0)[j]
        _record(state, variable, variable, inverse, 0.0)
        front.pivots = front.applied = j + 1


@compilable
def take_pivots(state: np.record, front: np.record) -> None:
    """Tries the remaining fully summed variables in turn, until none of them gives a pivot."""
    keep_loops_plain()
    candidate, failures = front.pivots, 0
    while failures < front.summed - front.pivots:
        if not front.pivots <= candidate < front.summed:
            candidate = front.pivots
        failures = 0 if _try_pivot(state, front, candidate) else failures + 1
        candidate += 1
        if front.pivots - front.applied >= _PIVOTS_AT_ONCE:
            _apply_updates(state, front)
    _apply_updates(state, front)


@inlined
def _try_pivot(state: np.record, front: np.record, j: int) -> bool:
    """Tries variable `j` alone, then with its largest fully summed neighbour, then that alone."""
    one = front.workspace + WORD_BYTES * front.side * (front.pivots - front.applied)
    two = one + WORD_BYTES * front.side
    first, second = reals(one, 0), reals(two, 0)
    _current_column(front, j, one)
    a, first[j] = first[j], 0
    if abs(a) > _least_pivot(front, one):
        _take_single(state, front, j, a, one)
        return True
    k, b = j, 0.0
    for i in range(front.pivots, front.summed):
        if abs(first[i]) > abs(b):
            k, b = i, first[i]
    if k == j:
        return False
    _current_column(front, k, two)
    c, first[k], second[j], second[k] = second[k], 0, 0, 0
    least_a, least_c = _least_pivot(front, one), _least_pivot(front, two)
    determinant = abs(a * c - b * b)
    growth = max(abs(c) * least_a + abs(b) * least_c, abs(b) * least_a + abs(a) * least_c)
    if determinant > max(growth, _LEAST_DETERMINANT_SHARE * max(abs(a * c), b * b)):
        _take_pair(state, front, j, k, (a, b, c), one)
        return True
    if abs(c) > max(least_c, _INNER_THRESHOLD * abs(b)):
        second[j] = b
        copy(one, two, front.side)
        _take_single(state, front, k, c, one)
        return True
    return False


@compilable
def _least_pivot(front: np.record, entries: int) -> float:
    """Returns the size that a pivot must exceed, given the other entries of its column."""
    inner = largest_magnitude(entries, front.pivots, front.summed)
    outer = largest_magnitude(entries, front.summed, front.side)
    return max(_INNER_THRESHOLD * inner, front.threshold * outer)


@compilable
def _current_column(front: np.record, j: int, target: int) -> None:
    """Writes the remaining rows of column `j` to `target`, with the pending updates applied."""
    keep_loops_plain()
    matrix, start, entries = packed(front.address, front.side), front.pivots, reals(target, 0)
    for i in range(start, j):
        entries[i] = column(matrix, i)[j]
    copy(target + WORD_BYTES * j, element(matrix, j, j), front.side - j)
    if start > front.applied:
        _update_column(front, reals(target, start), start, j)


@inlined
def _update_column(front: np.record, target: np.ndarray, start: int, j: int) -> None:
    """Applies the pending updates to `target`, which holds column `j` from row `start` on."""
    pending = corner(packed(front.address, front.side), start, front.applied)
    weights = corner(_weighted(front), j, 0)
    subtract_columns(target, pending, weights, front.side - start, front.pivots - front.applied)


@inlined
def _weighted(front: np.record) -> View:
    """Returns the columns of L D of the pivots whose updates are pending."""
    return by_columns(front.workspace, front.side)


@compilable
def _take_single(state: np.record, front: np.record, j: int, pivot: float, current: int) -> None:
    """Makes variable `j` the next pivot. `current` holds its column."""
    keep_loops_plain()
    p, inverse, entries = front.pivots, 1 / pivot, reals(current, 0)
    _exchange(front, p, j, p + 1)
    target, variable = column(packed(front.address, front.side), p), indices(front.variables, 0)[p]
    for i in range(p + 1, front.side):
        target[i] = entries[i] * inverse
    _record(state, variable, variable, inverse, 0.0)
    front.pivots += 1


@inlined
def _take_pair(
    state: np.record,
    front: np.record,
    j: int,
    k: int,
    pivot: tuple[float, float, float],
    current: int,
) -> None:
    """Makes variables `j` and `k` the next pivot, `[[a, b], [b, c]]`. `current` has its columns."""
    p, (a, b, c) = front.pivots, pivot
    _exchange(front, p, j, p + 2)
    _exchange(front, p + 1, j if k == p else k, p + 2)
    scale, matrix = 1 / (a * c - b * b), packed(front.address, front.side)
    a, b, c = c * scale, -b * scale, a * scale
    first, second = reals(current, 0), reals(current, front.side)
    one, two, variables = column(matrix, p), column(matrix, p + 1), indices(front.variables, p)
    one[p + 1] = 0
    for i in range(p + 2, front.side):
        one[i], two[i] = first[i] * a + second[i] * b, first[i] * b + second[i] * c
    _record(state, variables[0], variables[1], a, b)
    _record(state, variables[1], variables[0], c, b)
    front.pivots += 2


@inlined
def _record(state: np.record, variable: int, partner: int, inverse: float, coupling: float) -> None:
    """Stores one row of the inverse of D."""
    reals(state.inverse, 0)[variable], reals(state.coupling, 0)[variable] = inverse, coupling
    indices(state.partner, 0)[variable] = partner


@compilable
def _exchange(front: np.record, i: int, j: int, weighted_until: int) -> None:
    """Exchanges the variables at positions `i <= j`, in the front and in the columns of L D."""
    keep_loops_plain()
    if i == j:
        return
    matrix, variables = packed(front.address, front.side), indices(front.variables, 0)
    variables[i], variables[j] = variables[j], variables[i]
    for k in range(weighted_until - front.applied):
        entries = column(_weighted(front), k)
        entries[i], entries[j] = entries[j], entries[i]
    for k in range(i):
        entries = column(matrix, k)
        entries[i], entries[j] = entries[j], entries[i]
    one, two = column(matrix, i), column(matrix, j)
    one[i], two[j] = two[j], one[i]
    for k in range(i + 1, j):
        entries = column(matrix, k)
        one[k], entries[j] = entries[j], one[k]
    for k in range(j + 1, front.side):
        one[k], two[k] = two[k], one[k]


@compilable
def _apply_updates(state: np.record, front: np.record) -> None:
    """Subtracts `L D L'` of the pending pivots from the rest of the front."""
    keep_loops_plain()
    start, matrix = front.pivots, packed(front.address, front.side)
    rows, depth = front.side - start, start - front.applied
    if depth >= _LEAST_DEPTH and rows >= _LEAST_ROWS:
        rest, pending = corner(matrix, start, start), corner(matrix, start, front.applied)
        weighted, shape = corner(_weighted(front), start, 0), (rows, rows, depth)
        resources = state.multiply, state.pool, front.workspace + WORD_BYTES * front.side * depth
        subtract_product(rest, pending, weighted, shape, LOWER_PART, resources)
    elif depth:
        for j in range(start, front.side):
            _update_column(front, column(corner(matrix, j, j), 0), j, j)
    front.applied = start
