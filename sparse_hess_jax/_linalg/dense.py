"""Dense linear algebra for the blocks of a sparse factorization, in Numba on raw addresses.

BLAS would do the same arithmetic, but it starts threads for blocks of a few hundred rows. They gain
nothing there, and they wait for one another whenever a core is busy. These routines use one thread.

A `View` locates a matrix: its address, the distances in numbers between rows and between columns,
and whether it is a packed lower triangle, in which each column is one shorter than the last.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._native.raw import (
    CACHE_LINE,
    WORD_BYTES,
    also_raw,
    inlined,
    keep_loops_plain,
    keep_out_of_line,
    move_bytes,
    on_stack,
    raw,
    reals,
    reordering,
    word,
)

View = tuple[int, int, int, int]

# The part of a matrix that a product changes. Each triangle includes the diagonal.
WHOLE, LOWER_PART, UPPER_PART = range(3)

# The number of columns that `subtract_columns` takes in one pass. Its sum is written out to match.
COLUMNS_AT_ONCE = 4
# A product is computed in tiles that stay in registers (Goto and van de Geijn 2008). Each column
# of a tile is two vectors. Its twelve vectors leave four of AVX2's registers for the operands.
TILE_ROWS = 16 if binding.get_host_cpu_features().get("avx512f") else 8
_TILE_COLUMNS = 6
_TILE_WORDS = TILE_ROWS * _TILE_COLUMNS
# The operands are copied in blocks of these sizes. The left block fits in the second-level cache,
# and the right block in the third.
_BLOCK_ROWS, _BLOCK_DEPTH, _BLOCK_COLUMNS = 96, 256, 960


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
    return address, word(1), word(step), word(0)


@inlined
def by_rows(address: int, step: int) -> View:
    """Returns the view of a matrix whose rows are contiguous, and start `step` numbers apart."""
    return address, word(step), word(1), word(0)


@inlined
def packed(address: int, side: int) -> View:
    """Returns the view of a lower triangle of `side` rows, whose columns follow without gaps."""
    return address, word(1), word(side), word(1)


@also_raw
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
    keep_loops_plain()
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


@also_raw
def product_words(columns: int, depth: int) -> int:
    """Returns the size of the workspace of `subtract_product`, in numbers."""
    lines = _BLOCK_ROWS + min(columns + _TILE_COLUMNS, _BLOCK_COLUMNS)
    return lines * min(depth, _BLOCK_DEPTH) + CACHE_LINE // WORD_BYTES


@raw
def subtract_product(
    c: View, a: View, b: View, shape: tuple[int, int, int], part: int, workspace: int
) -> None:
    """Subtracts `a @ b.T` from one `part` of `c`, whose columns must be contiguous.

    `shape` holds the numbers of rows and of columns of `c`, and the depth of the product, which is
    the number of columns of `a` and of `b`.
    """
    keep_out_of_line()
    rows, columns, depth = shape
    left = (workspace + CACHE_LINE - 1) & -CACHE_LINE
    right = left + WORD_BYTES * _BLOCK_ROWS * min(depth, _BLOCK_DEPTH)
    for j in range(0, columns, _BLOCK_COLUMNS):
        j_stop = min(j + _BLOCK_COLUMNS, columns)
        first_row = j if part == LOWER_PART else 0
        last_row = min(rows, j_stop) if part == UPPER_PART else rows
        for k in range(0, depth, _BLOCK_DEPTH):
            count = min(_BLOCK_DEPTH, depth - k)
            _copy_strips(right, corner(b, j, k), j_stop - j, count, _TILE_COLUMNS)
            for i in range(first_row, last_row, _BLOCK_ROWS):
                i_stop = min(i + _BLOCK_ROWS, last_row)
                _copy_strips(left, corner(a, i, k), i_stop - i, count, TILE_ROWS)
                _subtract_block(c, left, right, (i, i_stop, j, j_stop), count, part)


@inlined
def _copy_strips(target: int, source: View, rows: int, depth: int, strip: int) -> None:
    """Copies a block in strips of `strip` rows, each column by column and padded with zeros."""
    step = source[1]
    for start in range(0, rows, strip):
        part, height = corner(source, start, 0), rows - start
        for k in range(depth):
            to, entries = reals(target, start * depth + k * strip), column(part, k)
            if height < strip:
                for i in range(strip):
                    to[i] = entries[i * step] if i < height else 0.0
            else:
                for i in range(strip):
                    to[i] = entries[i * step]


@raw
def _subtract_block(
    c: View, left: int, right: int, bounds: tuple[int, int, int, int], depth: int, part: int
) -> None:
    """Subtracts the product of two copied blocks from the rows and columns within `bounds`."""
    keep_loops_plain()
    i_start, i_stop, j_start, j_stop = bounds
    spare = by_columns(on_stack(_TILE_WORDS), TILE_ROWS)
    for j in range(j_start, j_stop, _TILE_COLUMNS):
        last_j, b = j + _TILE_COLUMNS - 1, right + WORD_BYTES * (j - j_start) * depth
        for i in range(i_start, i_stop, TILE_ROWS):
            last_i, a = i + TILE_ROWS - 1, left + WORD_BYTES * (i - i_start) * depth
            if (part == LOWER_PART and last_i < j) or (part == UPPER_PART and i > last_j):
                continue
            is_cut = (part == LOWER_PART and i < last_j) or (part == UPPER_PART and last_i > j)
            if not is_cut and last_i < i_stop and last_j < j_stop:
                _subtract_tile(corner(c, i, j), a, b, depth)
                continue
            # A tile on an edge or on the diagonal is computed aside, and only a part of it is used.
            clear(column(spare, 0), _TILE_WORDS)
            _subtract_tile(spare, a, b, depth)
            for q in range(j, min(last_j + 1, j_stop)):
                to, tile = column(c, q), column(spare, q - j)
                stop = min(last_i + 1, i_stop, q + 1 if part == UPPER_PART else i_stop)
                for p in range(max(i, q) if part == LOWER_PART else i, stop):
                    to[p] += tile[p - i]


@intrinsic
def _subtract_tile(_: Any, c: Any, a: Any, b: Any, depth: Any) -> Any:
    """Subtracts the product of two copied strips from the tile of `c` at its first entry.

    It is written in LLVM's vector instructions, since Numba would not keep a tile in registers.
    """

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        i64, vector = ir.IntType(64), ir.VectorType(ir.DoubleType(), TILE_ROWS)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), TILE_ROWS), None)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{TILE_ROWS}f64"
        )

        def pointer(address: Any, offset: Any, kind: Any) -> Any:
            place = builder.add(address, builder.mul(offset, i64(WORD_BYTES)))
            return builder.inttoptr(place, kind.as_pointer())

        view, left, right, count = operands
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_TILE_COLUMNS)]
        with cgutils.for_range(builder, count) as loop:
            strip = pointer(left, builder.mul(loop.index, i64(TILE_ROWS)), vector)
            entries = builder.load(strip, align=WORD_BYTES)
            for j, total in enumerate(sums):
                offset = builder.add(builder.mul(loop.index, i64(_TILE_COLUMNS)), i64(j))
                weight = builder.load(pointer(right, offset, ir.DoubleType()))
                weights = builder.insert_element(vector(ir.Undefined), weight, i64(0))
                weights = builder.shuffle_vector(weights, weights, lanes)
                builder.store(builder.call(fused, [entries, weights, builder.load(total)]), total)
        address, _, step, is_packed = cgutils.unpack_tuple(builder, view)
        for j, total in enumerate(sums):
            shortening = builder.mul(is_packed, i64(j * (j + 1) // 2))
            target = pointer(address, builder.sub(builder.mul(step, i64(j)), shortening), vector)
            result = builder.fsub(builder.load(target, align=WORD_BYTES), builder.load(total))
            builder.store(result, target, align=WORD_BYTES)
        return context.get_dummy_value()

    return types.none(types.UniTuple(types.int64, 4), types.int64, types.int64, types.int64), emit
