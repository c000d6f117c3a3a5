"""The entries of an inverse on the matrix's pattern, from its LDL' factor.

The inverse Z satisfies `Z = inv(D L') + Z (I - L)` (Takahashi, Fagan and
Chin 1973), so each column of Z follows from the later ones. Each supernode gets the square of Z on
the variables of its block of L. The part on the variables that it did not eliminate is copied from
its parent's square, so the squares are computed from the roots down. The code is compiled by Numba
and works on raw addresses.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native import abi
from ..._native.raw import (
    WORD_BYTES,
    free,
    indices,
    keep_loops_plain,
    malloc,
    on_stack,
    reals,
    record,
    write,
)
from ..dense import View, by_columns, by_rows, clear, column, corner, dot, element, subtract_columns
from ..dense_product import WHOLE, product_words, subtract_product
from ..raw_plan import PLAN, fill_with_nan, has_failed
from ..symbolic.supernodes import NODE
from .operations import restore
from .records import STATE, STATE_WORDS, block_of, open_factor, vector

# What is kept for each supernode. `square` is the address of its square of Z, and `places` that of
# its variables' positions in its parent's square. Both are borrowed, or zero. `child` and `sibling`
# link its children, and are one more than a supernode's number, so that zero ends the list.
_SQUARE = abi.struct("square places child:i4 sibling:i4")
SQUARE_WORDS = _SQUARE.itemsize // WORD_BYTES
# The number of columns whose long sums are formed in one matrix product.
_AT_ONCE = 24
# With fewer columns or rows than these, copying the operands of a matrix product does not pay.
_LEAST_COLUMNS, _LEAST_ROWS = 4, 16


@compilable
def invert_ldl(data: int, factor: int, _: int, result: int, scratch: int) -> int:
    """Writes the inverse at the matrix's stored entries. All arguments are addresses."""
    keep_loops_plain()
    plan, state = record(data, PLAN, 0), record(on_stack(STATE_WORDS), STATE, 0)
    if has_failed(plan, factor, result):
        return 0
    open_factor(plan, state, factor, scratch)
    squares = state.fronts
    clear(reals(squares, 0), SQUARE_WORDS * plan.count)
    for s in range(plan.count):
        parent = record(plan.nodes, NODE, s).parent
        if parent >= 0:
            above = record(squares, _SQUARE, parent)
            record(squares, _SQUARE, s).sibling, above.child = above.child, s + 1
    is_sound = restore(plan, state, factor)
    for s in range(plan.count - 1, -1, -1):
        is_sound = is_sound and _visit(plan, state, squares, s, result)
    if not is_sound:
        fill_with_nan(plan, result)
        for s in range(plan.count):
            free(record(squares, _SQUARE, s).square)
            free(record(squares, _SQUARE, s).places)
    free(state.borrowed)
    return 0


@compilable
def _visit(plan: np.record, state: np.record, squares: int, s: int, result: int) -> bool:
    """Computes the square of supernode `s` and writes its entries, unless memory runs out."""
    keep_loops_plain()
    node, kept = record(plan.nodes, NODE, s), record(squares, _SQUARE, s)
    pivots, side, variables, _ = block_of(state, s)
    kept.square = malloc(WORD_BYTES * (side * side + product_words(_AT_ONCE, side)))
    if not kept.square:
        return False
    square = by_columns(kept.square, side)
    if node.parent >= 0:
        above, places = record(squares, _SQUARE, node.parent), indices(kept.places, 0)
        known = by_columns(above.square, block_of(state, node.parent)[1])
        for j in range(pivots, side):
            source, target = column(known, places[j]), column(square, j)
            for i in range(pivots, side):
                target[i] = source[places[i]]
        free(kept.places)
        kept.places = 0
        # The first child is the last to be visited.
        if node.is_first_child:
            free(above.square)
            above.square = 0
    for stop in range(pivots, 0, -_AT_ONCE):
        _add_columns(state, s, square, max(0, stop - _AT_ONCE), stop)

    position = indices(vector(plan, state, 0), 0)
    for i in range(side):
        position[variables[i]] = i
    _write_entries(plan, state, node, square, position, result)
    if not kept.child:
        free(kept.square)
        kept.square = 0
    child = kept.child
    while child:
        below = record(squares, _SQUARE, child - 1)
        start, stop, shared, _ = block_of(state, child - 1)
        below.places, child = malloc(WORD_BYTES * stop), below.sibling
        if not below.places:
            return False
        for i in range(start, stop):
            indices(below.places, 0)[i] = position[shared[i]]
    return True


@inlined
def _add_columns(state: np.record, s: int, square: View, start: int, stop: int) -> None:
    """Computes the columns and rows of a square from `start` to `stop`, given the later ones."""
    _, side, variables, columns = block_of(state, s)
    rows, later = side - stop, corner(square, stop, stop)
    is_large = stop - start >= _LEAST_COLUMNS and rows >= _LEAST_ROWS
    for j in range(start, stop):
        clear(column(corner(square, stop, j), 0), rows)
    if is_large:
        # The product reads L by rows, so its columns are first copied to where Z's rows will be.
        for j in range(start, stop):
            for i in range(stop, side):
                column(square, i)[j] = column(columns, j)[i]
        weights, shape = corner(square, start, stop), (rows, stop - start, rows)
        resources = state.multiply, state.pool, element(square, 0, side)
        subtract_product(corner(square, stop, start), later, weights, shape, WHOLE, resources)
    for j in range(stop - 1, start - 1, -1):
        # The sum runs over the columns that the product has not covered.
        count = (stop if is_large else side) - j - 1
        below, entries = element(columns, j + 1, j), column(square, j)
        target_rows = column(corner(square, stop, j), 0)
        subtract_columns(target_rows, corner(square, stop, j + 1), by_rows(below, 0), rows, count)
        for i in range(j + 1, stop):
            entries[i] = -dot(column(corner(square, j + 1, i), 0), reals(below, 0), side - j - 1)
        variable = variables[j]
        if j + 1 < side and indices(state.partner, 0)[variable] == variables[j + 1]:
            entries[j + 1] += reals(state.coupling, 0)[variable]
        product = dot(column(corner(square, j + 1, j), 0), reals(below, 0), side - j - 1)
        entries[j] = reals(state.inverse, 0)[variable] - product
        for i in range(j + 1, side):
            column(square, i)[j] = entries[i]


@inlined
def _write_entries(
    plan: np.record,
    state: np.record,
    node: np.record,
    square: View,
    position: np.ndarray,
    result: int,
) -> None:
    """Writes the inverse at the entries in a supernode's own columns, in the user's units."""
    scale, starts = reals(state.scale, 0), indices(plan.column_starts, 0)
    sources, mirrors = indices(plan.sources, 0), indices(plan.mirrors, 0)
    rows, single = indices(plan.entry_rows, 0), plan.is_single
    for j in range(node.first, node.first + node.width):
        entries = column(square, position[j])
        value = scale[j] * entries[position[j]] * scale[j]
        write(result, indices(plan.on_diagonal, 0)[j], single, value)
        for k in range(starts[j], starts[j + 1]):
            value = scale[rows[k]] * entries[position[rows[k]]] * scale[j]
            write(result, sources[k], single, value)
            write(result, mirrors[k], single, value)
