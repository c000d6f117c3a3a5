"""Eliminates a large supernode by matrix products, in raw code.

A supernode's *panel* holds its columns of the factor, row by row: a triangle above a rectangle `B`.
Eliminating it factors the panel in place, and subtracts `B @ B.T` from the supernode's *update*.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import WORD_BYTES, keep_loops_plain, keep_out_of_line, on_stack, reals
from ..dense import by_columns, by_rows, clear, corner
from ..dense_product import TILE_ROWS, UPPER_PART, Resources, subtract_product

# The columns that are factored in plain loops before a product updates later ones.
_STRIP = TILE_ROWS
_STRIP_WORDS = _STRIP * _STRIP


@compilable
def eliminate_large(node: np.record, panels: int, updates: int, resources: Resources) -> None:
    """Eliminates a supernode. A pivot that is not positive leaves NaN or zero on the diagonal."""
    keep_loops_plain()
    width, height = node.width, node.height
    top, update = panels + WORD_BYTES * node.panel, updates + WORD_BYTES * node.update
    rows, transposed, upper = by_rows(top, width), by_columns(top, width), UPPER_PART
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
            subtract_product(corner(transposed, stop, stop), done, done, shape, upper, resources)
    for i in range(height if node.size == width else 0):
        clear(reals(update, i * height), i + 1)
    below = corner(rows, width, 0)
    subtract_product(
        by_columns(update, height), below, below, (height, height, width), upper, resources
    )


@inlined
def _factor_strip(address: int, step: int, columns: int, rows: int) -> None:
    """Factors a few columns that have all earlier updates. Their rows are `step` numbers apart."""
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


@compilable
def _solve_whole_rows(address: int, step: int, rows: int, triangle: int) -> None:
    """Runs `_solve_row` with a constant number of columns, which unrolls its loops."""
    keep_out_of_line()
    for i in range(rows):
        _solve_row(reals(address, i * step), triangle, _STRIP)


@inlined
def _solve_row(row: np.ndarray, triangle: int, columns: int) -> None:
    """Solves one row against a strip's triangle, which has reciprocals on its diagonal."""
    for j in range(columns):
        entries, total = reals(triangle, j * _STRIP), row[j]
        for k in range(j):
            total -= row[k] * entries[k]
        row[j] = total * entries[j]
