"""Eliminates a large supernode by matrix products, in Numba on raw addresses.

A supernode's *panel* holds its columns of the factor, row by row: a triangle above a rectangle `B`.
Eliminating it factors the panel in place, and subtracts `B @ B.T` from the supernode's *update*.
"""

import numpy as np

from ..._native.raw import (
    WORD_BYTES,
    call,
    inlined,
    keep_loops_plain,
    keep_out_of_line,
    numbers,
    on_stack,
    raw,
    reals,
    word,
)
from ..dense import TILE_ROWS, UPPER_PART, by_columns, by_rows, clear, corner, subtract_product
from ..raw_plan import LEFT, MINUS_ONE, ONE, PLAIN, TRANSPOSED, UPPER, ZERO, by_address
from ..symbolic.supernodes import operation_count

# From this many operations on, a supernode goes to SciPy's BLAS. It takes a large part of a second
# then, so threads repay their start, and waiting for a busy core costs little in comparison.
_LEAST_FOR_BLAS = 1e10
# The columns that are factored in plain loops before a product updates later ones.
_STRIP = TILE_ROWS
_STRIP_WORDS = _STRIP * _STRIP


@raw
def eliminate_large(
    plan: np.record, node: np.record, panels: int, updates: int, workspace: int
) -> bool:
    """Eliminates a supernode. It may return False, or leave NaN, if a pivot is not positive."""
    keep_loops_plain()
    width, height = word(node.width), word(node.height)
    if operation_count(float(width), float(height)) >= _LEAST_FOR_BLAS:
        return _by_blas(plan, node, panels, updates)
    top, update = panels + WORD_BYTES * node.panel, updates + WORD_BYTES * node.update
    rows, transposed, upper = by_rows(top, width), by_columns(top, width), word(UPPER_PART)
    for start in range(0, width, _STRIP):
        stop = min(start + _STRIP, width)
        _factor_strip(
            top + WORD_BYTES * start * (width + 1), width, stop - start, width + height - start
        )
        # This is a recursive halving of the columns, written as a loop: each finished half updates
        # the half that follows it. Most of the work is then in deep products.
        depth = stop & -stop
        if stop < width:
            done, shape = (
                corner(rows, stop, stop - depth),
                (min(depth, width - stop), width + height - stop, depth),
            )
            subtract_product(corner(transposed, stop, stop), done, done, shape, upper, workspace)
    for i in range(height if node.size == width else 0):
        clear(reals(update, i * height), i + 1)
    below = corner(rows, width, 0)
    subtract_product(
        by_columns(update, height), below, below, (height, height, width), upper, workspace
    )
    return True


@inlined
def _factor_strip(address: int, step: int, columns: int, rows: int) -> None:
    """Factors a few columns that have all earlier updates. Their rows are `step` numbers apart."""
    keep_loops_plain()
    triangle = on_stack(_STRIP_WORDS)
    clear(reals(triangle, 0), _STRIP_WORDS)
    for i in range(columns):
        row, kept = reals(address, i * step), reals(triangle, i * _STRIP)
        _solve_row(row, triangle, i)
        for k in range(i):
            kept[k] = row[k]
            row[i] -= row[k] * row[k]
        row[i] = np.sqrt(row[i])
        kept[i] = 1 / row[i]
    if columns == _STRIP:
        _solve_whole_rows(address + WORD_BYTES * columns * step, step, rows - columns, triangle)
        return
    for i in range(columns, rows):
        _solve_row(reals(address, i * step), triangle, columns)


@raw
def _solve_whole_rows(address: int, step: int, rows: int, triangle: int) -> None:
    """Runs `_solve_row` with a constant number of columns, which unrolls its loops."""
    keep_out_of_line()
    for i in range(rows):
        _solve_row(reals(address, i * step), triangle, _STRIP)


@inlined
def _solve_row(row: np.ndarray, triangle: int, columns: int) -> None:
    """Solves one row against a strip's triangle, which has reciprocals on its diagonal."""
    keep_loops_plain()
    for j in range(columns):
        entries, total = reals(triangle, j * _STRIP), row[j]
        for k in range(j):
            total -= row[k] * entries[k]
        row[j] = total * entries[j]


@raw
def _by_blas(plan: np.record, node: np.record, panels: int, updates: int) -> bool:
    """Does the work of `eliminate_large` with BLAS."""
    width, height, _, _ = by_address(on_stack(4), node.width, node.height)
    top, failure = panels + WORD_BYTES * node.panel, on_stack(1)
    flag, scalar = plan.letters, plan.scalars
    numbers(failure, np.int64)[0] = 0
    call(plan.dpotrf, (flag + UPPER, width, top, width, failure))
    if numbers(failure, np.int64)[0] or not node.height:
        return not numbers(failure, np.int64)[0]
    below, update = top + WORD_BYTES * node.width**2, updates + WORD_BYTES * node.update
    how = (flag + LEFT, flag + UPPER, flag + TRANSPOSED, flag + PLAIN)
    call(plan.dtrsm, (*how, width, height, scalar + ONE, top, width, below, width))
    beta = scalar + (ZERO if node.size == node.width else ONE)
    square = (flag + UPPER, flag + TRANSPOSED, height, width, scalar + MINUS_ONE, below, width)
    call(plan.dsyrk, (*square, beta, update, height))
    return True
