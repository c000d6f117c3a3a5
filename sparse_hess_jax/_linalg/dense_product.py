"""The product of two dense blocks inside a sparse factorization, in raw code.

BLAS would do the same arithmetic, but its threads all wait for one another, so that one busy core
makes a factorization four times as slow. Here a large product is cut into chunks of columns, and
whichever of XLA's threads is free takes the next. The result does not depend on who took which.
"""

from .._loops.code import Code
from .._loops.marks import compilable, inlined, intrinsic
from .._loops.system import vector_bytes
from .._loops.values import NONE, Value
from .._native import abi
from .._native.procedure import share_items
from .._native.raw import CACHE_LINE, WORD_BYTES, call, keep_loops_plain, on_stack, reals, record
from .dense import View, by_columns, clear, column, corner

# The part of a matrix that a product changes. Each triangle includes the diagonal.
WHOLE, LOWER_PART, UPPER_PART = range(3)

# A product is computed in tiles that stay in registers (Goto and van de Geijn 2008). Each column
# of a tile is two vectors. Its twelve vectors leave four of AVX2's registers for the operands.
TILE_ROWS = 16 if vector_bytes() == 64 else 8
_TILE_COLUMNS = 6
_TILE_WORDS = TILE_ROWS * _TILE_COLUMNS
# The operands are copied in blocks of these sizes. The left block fits in the second-level cache,
# and the right block in the third.
_BLOCK_ROWS, _BLOCK_DEPTH, _BLOCK_COLUMNS = 96, 256, 960
# A product of this many multiplications repays waking another thread. It is shared in chunks of
# this many columns, among at most this many threads, each of which needs a workspace.
_LEAST_SHARED, _CHUNK_COLUMNS, _MOST_WORKERS = 4e7, 120, 16

# One product. The fields of its three views come first. `chunk` is the number of columns in a work
# item, and `stride` the distance in bytes between the workspaces of two threads.
_PRODUCT = abi.struct(
    "c c_rows c_columns c_packed a a_rows a_columns a_packed b b_rows b_columns b_packed "
    "rows columns depth part workspace chunk stride"
)
_PRODUCT_WORDS = _PRODUCT.itemsize // WORD_BYTES

# What a product runs on: the address of the compiled `multiply_chunk`, the procedure's pool of
# threads, and the address of a workspace of `product_words`.
Resources = tuple[int, int, int]


@inlined
def product_words(columns: int, depth: int) -> int:
    """Returns the size of the workspace of `subtract_product`, in numbers."""
    workers = min((columns + _CHUNK_COLUMNS - 1) // _CHUNK_COLUMNS, _MOST_WORKERS)
    lines = _BLOCK_ROWS + min(columns + _TILE_COLUMNS, _CHUNK_COLUMNS)
    return workers * lines * min(depth, _BLOCK_DEPTH) + CACHE_LINE // WORD_BYTES


@compilable
def subtract_product(
    c: View, a: View, b: View, shape: tuple[int, int, int], part: int, resources: Resources
) -> None:
    """Subtracts `a @ b.T` from one `part` of `c`, whose columns must be contiguous.

    `shape` holds the numbers of rows and of columns of `c`, and the depth of the product, which is
    the number of columns of `a` and of `b`.
    """
    keep_loops_plain()
    (rows, columns, depth), (function, pool, workspace) = shape, resources
    address = on_stack(_PRODUCT_WORDS)
    job = record(address, _PRODUCT, 0)
    job.c, job.c_rows, job.c_columns, job.c_packed = c
    job.a, job.a_rows, job.a_columns, job.a_packed = a
    job.b, job.b_rows, job.b_columns, job.b_packed = b
    job.rows, job.columns, job.depth, job.part = rows, columns, depth, part
    job.workspace = (workspace + CACHE_LINE - 1) & -CACHE_LINE
    job.stride = WORD_BYTES * (_BLOCK_ROWS + _CHUNK_COLUMNS) * min(depth, _BLOCK_DEPTH)
    is_shared = pool and columns > _CHUNK_COLUMNS and float(rows) * columns * depth >= _LEAST_SHARED
    job.chunk = _CHUNK_COLUMNS if is_shared else _BLOCK_COLUMNS
    items = (columns + job.chunk - 1) // job.chunk
    if is_shared:
        share_items(pool, function, address, items, _MOST_WORKERS)
        return
    for item in range(items):
        call(function, (address, 0, item, 0))


@compilable
def multiply_chunk(address: int, _: int, item: int, worker: int) -> int:
    """Computes one chunk of columns of the product at `address`.

    This is compiled apart, so that all the factorizations share its code.
    """
    job = record(address, _PRODUCT, 0)
    c = job.c, job.c_rows, job.c_columns, job.c_packed
    a = job.a, job.a_rows, job.a_columns, job.a_packed
    b = job.b, job.b_rows, job.b_columns, job.b_packed
    # The tallest chunks go first, so that the threads end together.
    j = job.chunk * ((job.columns - 1) // job.chunk - item if job.part == UPPER_PART else item)
    j_stop = min(j + job.chunk, job.columns)
    first_row = j if job.part == LOWER_PART else 0
    last_row = min(job.rows, j_stop) if job.part == UPPER_PART else job.rows
    left = job.workspace + worker * job.stride
    right = left + WORD_BYTES * _BLOCK_ROWS * min(job.depth, _BLOCK_DEPTH)
    for k in range(0, job.depth, _BLOCK_DEPTH):
        count = min(_BLOCK_DEPTH, job.depth - k)
        _copy_strips(right, corner(b, j, k), j_stop - j, count, _TILE_COLUMNS)
        for i in range(first_row, last_row, _BLOCK_ROWS):
            i_stop = min(i + _BLOCK_ROWS, last_row)
            _copy_strips(left, corner(a, i, k), i_stop - i, count, TILE_ROWS)
            _subtract_block(c, left, right, (i, i_stop, j, j_stop), count, job.part)
    return 0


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


@compilable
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
def _subtract_tile(code: Code, c: Value, a: Value, b: Value, depth: Value) -> Value:
    """Subtracts the product of two copied strips from the tile of `c` at its first entry.

    It is written in LLVM's vector instructions, since plain loops would not keep a tile in
    registers. `depth` must be positive.
    """
    vector, left, right = f"<{TILE_ROWS} x double>", code.pointer(a), code.pointer(b)
    counter, sums = code.on_stack("i64"), [code.on_stack(vector) for _ in range(_TILE_COLUMNS)]
    code.do(f"store i64 0, ptr {counter}")
    for total in sums:
        code.do(f"store {vector} zeroinitializer, ptr {total}")
    code.jump(top := code.new_block())
    k = code.emit(f"load i64, ptr {counter}")
    strip = code.element(left, WORD_BYTES * TILE_ROWS, k)
    entries = code.emit(f"load {vector}, ptr {strip}, align {WORD_BYTES}")
    row = code.element(right, WORD_BYTES * _TILE_COLUMNS, k)
    for j, total in enumerate(sums):
        weight = code.emit(f"load <1 x double>, ptr {code.element(row, WORD_BYTES, str(j))}")
        spread = f"<1 x double> {weight}, <1 x double> poison, <{TILE_ROWS} x i32> zeroinitializer"
        weights = code.emit(f"shufflevector {spread}")
        operands = entries, weights, code.emit(f"load {vector}, ptr {total}")
        fused = code.call(
            vector, f"llvm.fmuladd.v{TILE_ROWS}f64", *(f"{vector} {v}" for v in operands)
        )
        code.do(f"store {vector} {fused}, ptr {total}")
    following = code.emit(f"add i64 {k}, 1")
    code.do(f"store i64 {following}, ptr {counter}")
    end = code.branch(code.emit(f"icmp slt i64 {following}, {code.integer(depth)}"))
    code.jump(top, then=end)

    address, _, step, is_packed = c.items()
    target, distance = code.pointer(address), code.integer(step)
    for total in sums:
        old = code.emit(f"load {vector}, ptr {target}, align {WORD_BYTES}")
        new = code.emit(f"fsub {vector} {old}, {code.emit(f'load {vector}, ptr {total}')}")
        code.do(f"store {vector} {new}, ptr {target}, align {WORD_BYTES}")
        # In a packed triangle, each column is one shorter than the last.
        distance = code.emit(f"sub i64 {distance}, {code.integer(is_packed)}")
        target = code.element(target, WORD_BYTES, distance)
    return NONE
