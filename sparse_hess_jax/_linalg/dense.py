"""Dense vectors and blocks inside a sparse factorization, in raw code.

A `View` locates a matrix: its address, the distances in numbers between rows and between columns,
and whether it is a packed lower triangle, in which each column is one shorter than the last.
"""

import numpy as np

from .._loops.marks import inlined, reordering
from .._native.raw import WORD_BYTES, keep_out_of_line, move_bytes, reals

View = tuple[int, int, int, int]

# The number of columns that `subtract_columns` takes in one pass. Its sum is written out to match.
COLUMNS_AT_ONCE = 4


@inlined
def element(view: View, i: int, j: int) -> int:
    """Returns the address of the entry in row `i` and column `j`."""
    address, row_step, column_step, is_packed = view
    return address + WORD_BYTES * (i * row_step + j * column_step - is_packed * (j * (j + 1) >> 1))


@inlined
def corner(view: View, i: int, j: int) -> View:
    """Returns the view of the block that starts in row `i` and column `j`."""
    return element(view, i, j), view[1], view[2] - view[3] * j, view[3]


@inlined
def column(view: View, j: int) -> np.ndarray:
    """Returns a pointer that is indexed by row, for a view whose columns are contiguous."""
    return reals(element(view, 0, j), 0)


@inlined
def by_columns(address: int, step: int) -> View:
    """Returns the view of a matrix whose columns are contiguous, and start `step` numbers apart."""
    return address, 1, step, 0


@inlined
def by_rows(address: int, step: int) -> View:
    """Returns the view of a matrix whose rows are contiguous, and start `step` numbers apart."""
    return address, step, 1, 0


@inlined
def packed(address: int, side: int) -> View:
    """Returns the view of a lower triangle of `side` rows, whose columns follow without gaps."""
    return address, 1, side, 1


@inlined
def packed_words(side: int, columns: int) -> int:
    """Returns how many numbers the first `columns` columns of a packed triangle hold."""
    return columns * side - (columns * (columns - 1) >> 1)


@inlined
def clear(array: np.ndarray, count: int) -> None:
    for k in range(count):
        array[k] = 0


@inlined
def copy(target: int, source: int, count: int) -> None:
    """Copies `count` numbers from one address to another."""
    move_bytes(target, source, WORD_BYTES * count)


@reordering
def dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    keep_out_of_line()
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@inlined
def largest_magnitude(address: int, start: int, stop: int) -> float:
    """Returns the largest absolute value among the numbers from `start` to `stop`, or zero."""
    largest, array = 0.0, reals(address, 0)
    for k in range(start, stop):
        largest = max(largest, abs(array[k]))
    return largest


@reordering
def subtract_columns(y: np.ndarray, a: View, x: View, rows: int, columns: int) -> None:
    """Subtracts `a @ x[0]` from the vector `y`. The columns of `a` must be contiguous."""
    keep_out_of_line()
    weights, step, whole = reals(x[0], 0), x[2], columns & -COLUMNS_AT_ONCE
    for j in range(0, whole, COLUMNS_AT_ONCE):
        a0, a1, a2, a3 = column(a, j), column(a, j + 1), column(a, j + 2), column(a, j + 3)
        x0, x1 = weights[j * step], weights[(j + 1) * step]
        x2, x3 = weights[(j + 2) * step], weights[(j + 3) * step]
        for i in range(rows):
            y[i] -= a0[i] * x0 + a1[i] * x1 + a2[i] * x2 + a3[i] * x3
    for j in range(whole, columns):
        a0, x0 = column(a, j), weights[j * step]
        for i in range(rows):
            y[i] -= a0[i] * x0


@inlined
def factor_by_loops(panel: np.ndarray, width: int, height: int) -> None:
    """Factors a panel in place. A pivot that is not positive leaves NaN or zero on the diagonal."""
    for j in range(width):
        pivot_row, pivot = j * width, panel[j * width + j]
        for k in range(j):
            pivot -= panel[pivot_row + k] * panel[pivot_row + k]
        panel[pivot_row + j] = root = np.sqrt(pivot)
        scale = 1 / root
        for i in range(j + 1, width + height):
            entry = panel[i * width + j]
            for k in range(j):
                entry -= panel[i * width + k] * panel[pivot_row + k]
            panel[i * width + j] = entry * scale
