"""The raw code that runs a compiled summation, in two stages.

In the first stage, each chunk of terms adds its results into sums in scratch memory. It writes runs
of the output from the sums that are complete, and spills the others as parts. In the second stage,
each tile adds up the parts of some of the remaining, "late" output elements. `chunks.py` defines
these words in full.

The code follows the records that `plan.py` builds, and checks no bounds. Under `vmap`, each stage
runs for every batch element. `buffers` is the address of a list of addresses: first the operands,
then the output, the spilled parts, and the workers' scratch memory.

A summand is a group of terms that share their code, and a leaf is a value that this code reads.
"""

import numpy as np

from ...._loops.marks import compilable, unrolling
from ...._native.abi import struct
from ...._native.raw import WORD_BYTES, call, numbers, prefetch, record
from .chunks import TILE

# The record of one whole call. `grain` is the number of chunks or tiles in a work item, `operands`
# the number of operands, and `size` the length of one batch element's output. `strides` points to
# each operand's distance in bytes between batch elements. The tables are addresses, and most are
# described in `chunks.Chunks`.
PLAN = struct(
    "batch_size grain operands size itemsize part_count scratch_bytes strides "
    "chunk_count chunks pieces loops reads runs picks spilled "
    "tile_count late_count late first_addition parts part_slots"
)
# A chunk has `size` sums. Its pieces, runs and parts end where those of the next record start.
CHUNK = struct("size first_piece first_run first_spilled")
PIECE = struct("loop first_term stop_term first_total")
RUN = struct("chunk first stop")
# The compiled loop of one summand (see `emit_llvm.py`). Its `READ` records start at `first_read`:
# first the leaves that all terms share, and then the others, once for each repeat. `scattered` and
# `summed` count its results of each kind. The last five fields are byte offsets into
# scratch memory.
LOOP = struct(
    "function vector_width block first_read shared_count per_term_count scattered summed repeats "
    "slots shared per_term results totals work"
)
# How to read one leaf. Term t reads element `first + step * table[t]`, or `first + step * t` if
# there is no table. The array is the operand with the index `operand`, or lies at `address` if that
# index is `NO_OPERAND`. The item size `UNCHANGED` marks a leaf that is as in the last repeat.
READ = struct("operand address first step table itemsize")
NO_OPERAND, UNCHANGED = -1, 0
CACHE_LINE = 64
# How many elements ahead to prefetch, so that memory arrives about in time. The first distance is
# for consecutive elements, and the second for scattered ones.
_AHEAD_IN_RUN, _AHEAD = 128, 32
# While a run is written, the start of the run this far ahead is prefetched.
_RUNS_AHEAD = 2
# The result buffers, in their order after the operands.
_OUTPUT, _PARTS, _SCRATCH = range(3)


@compilable
def run_chunks(address: int, buffers: int, item: int, worker: int) -> int:
    """Runs one work item of the first stage. `address` points to the `PLAN` record."""
    plan = record(address, PLAN, 0)
    scratch = _scratch(plan, buffers, worker)
    for k in range(
        item * plan.grain, min((item + 1) * plan.grain, plan.batch_size * plan.chunk_count)
    ):
        _run_chunk(plan, buffers, k // plan.chunk_count, k % plan.chunk_count, scratch)
    return 0


@compilable
def run_tiles(address: int, buffers: int, item: int, worker: int) -> int:
    """Runs one work item of the second stage. `address` points to the `PLAN` record."""
    plan = record(address, PLAN, 0)
    scratch = _scratch(plan, buffers, worker)
    for k in range(
        item * plan.grain, min((item + 1) * plan.grain, plan.batch_size * plan.tile_count)
    ):
        _run_tile(plan, buffers, k // plan.tile_count, k % plan.tile_count, scratch)
    return 0


@compilable
def _result(plan: np.record, buffers: int, k: int, offset: int) -> int:
    """Returns the address that lies `offset` bytes into result buffer `k`."""
    return numbers(buffers, np.int64)[plan.operands + k] + offset


@compilable
def _scratch(plan: np.record, buffers: int, worker: int) -> int:
    """Returns the address of the worker's scratch memory, aligned to a cache line."""
    start = _result(plan, buffers, _SCRATCH, worker * plan.scratch_bytes)
    return (start + CACHE_LINE - 1) & -CACHE_LINE


@compilable
def _run_chunk(
    plan: np.record, buffers: int, batch_element: int, number: int, scratch: int
) -> None:
    """Adds up one chunk's terms, writes its runs of the output, and spills its parts."""
    chunk, following = record(plan.chunks, CHUNK, number), record(plan.chunks, CHUNK, number + 1)
    output = _result(plan, buffers, _OUTPUT, batch_element * plan.size * plan.itemsize)
    parts = _result(plan, buffers, _PARTS, batch_element * plan.part_count * WORD_BYTES)
    _clear(scratch, chunk.size)
    for k in range(chunk.first_piece, following.first_piece):
        _run_piece(plan, record(plan.pieces, PIECE, k), buffers, batch_element, scratch, parts)
    sums, picks = numbers(scratch, np.float64), numbers(plan.picks, np.uint16)
    for k in range(chunk.first_run, following.first_run):
        run = record(plan.runs, RUN, k)
        _prefetch_run(
            plan, output, record(plan.runs, RUN, min(k + _RUNS_AHEAD, following.first_run - 1))
        )
        if plan.itemsize == WORD_BYTES:
            _pick(numbers(output, np.float64), sums, picks, run.first, run.stop)
        else:
            _pick(numbers(output, np.float32), sums, picks, run.first, run.stop)
    spilled = numbers(plan.spilled, np.uint16)
    _pick(numbers(parts, np.float64), sums, spilled, chunk.first_spilled, following.first_spilled)


@compilable
def _prefetch_run(plan: np.record, output: int, run: np.record) -> None:
    """Prefetches the start of a coming run, both in the output and in the table `picks`."""
    count = min(run.stop - run.first, _AHEAD_IN_RUN)

    def from_array(address: int, itemsize: int) -> None:
        for offset in range(0, count * itemsize + CACHE_LINE - 1, CACHE_LINE):
            prefetch(numbers(address, np.uint8), run.first * itemsize + offset)

    from_array(output, plan.itemsize)
    from_array(plan.picks, 2)


@compilable
def _run_piece(
    plan: np.record, piece: np.record, buffers: int, batch_element: int, scratch: int, parts: int
) -> None:
    """Runs one summand's terms in a chunk, block by block, and adds their results to the sums.

    A result that all terms add to the same sum is totalled separately, and written to `parts`.
    """
    loop = record(plan.loops, LOOP, piece.loop)
    shared, per_term = scratch + loop.shared, scratch + loop.per_term
    results, totals = scratch + loop.results, scratch + loop.totals
    for k in range(loop.shared_count):
        read = record(plan.reads, READ, loop.first_read + k)
        _gather(read, _source(plan, read, buffers, batch_element), shared + WORD_BYTES * k, 0, 1, 1)
    _clear(totals, loop.summed * loop.vector_width)
    for first in range(piece.first_term, piece.stop_term, loop.block):
        count = min(loop.block, piece.stop_term - first)
        padded = (count + loop.vector_width - 1) & -loop.vector_width
        if loop.repeats > 1:
            _clear(results, padded * loop.scattered)
        for repeat in range(loop.repeats):
            first_read = loop.first_read + loop.shared_count + repeat * loop.per_term_count
            for k in range(loop.per_term_count):
                read = record(plan.reads, READ, first_read + k)
                if read.itemsize != UNCHANGED:
                    source = _source(plan, read, buffers, batch_element)
                    row = per_term + WORD_BYTES * loop.block * k
                    _gather(read, source, row, first, count, padded)
            call(loop.function, (shared, per_term, results, totals, scratch + loop.work, count))
        slots = numbers(loop.slots + 2 * first * loop.scattered, np.uint16)
        sums, values = numbers(scratch, np.float64), numbers(results, np.float64)
        _add(sums, slots, values, padded * loop.scattered)
    for k in range(loop.summed):
        total = 0.0
        for simd_lane in range(loop.vector_width):
            total += numbers(totals, np.float64)[k * loop.vector_width + simd_lane]
        numbers(parts, np.float64)[piece.first_total + k] = total


@unrolling
def _run_tile(plan: np.record, buffers: int, batch_element: int, tile: int, scratch: int) -> None:
    """Adds up the spilled parts of one tile's late elements, and writes these to the output."""
    output = _result(plan, buffers, _OUTPUT, batch_element * plan.size * plan.itemsize)
    spilled = numbers(
        _result(plan, buffers, _PARTS, batch_element * plan.part_count * WORD_BYTES), np.float64
    )
    count, sums = min(TILE, plan.late_count - tile * TILE), numbers(scratch, np.float64)
    _clear(scratch, count)
    parts, slots = numbers(plan.parts, np.uint32), numbers(plan.part_slots, np.uint16)
    firsts = numbers(plan.first_addition, np.int64)
    last = firsts[plan.tile_count] - 1
    for k in range(firsts[tile], firsts[tile + 1]):
        prefetch(spilled, parts[min(k + _AHEAD, last)])
        sums[slots[k]] += spilled[parts[k]]
    late = numbers(plan.late + 4 * tile * TILE, np.uint32)
    if plan.itemsize == WORD_BYTES:
        _put(numbers(output, np.float64), late, sums, count)
    else:
        _put(numbers(output, np.float32), late, sums, count)


@unrolling
def _clear(address: int, count: int) -> None:
    """Sets `count` float64 numbers at `address` to zero."""
    for k in range(count):
        numbers(address, np.float64)[k] = 0.0


@compilable
def _pick(target: np.ndarray, sums: np.ndarray, slots: np.ndarray, first: int, stop: int) -> None:
    """Sets `target[k] = sums[slots[k]]` for each k in `range(first, stop)`, four at a time."""
    unrolled_stop = stop - (stop - first) % 4
    for k in range(first, unrolled_stop, 4):
        prefetch(target, min(k + _AHEAD_IN_RUN, unrolled_stop))
        for offset in range(4):
            target[k + offset] = sums[slots[k + offset]]
    for k in range(unrolled_stop, stop):
        target[k] = sums[slots[k]]


@compilable
def _add(sums: np.ndarray, slots: np.ndarray, values: np.ndarray, count: int) -> None:
    """Adds `values[k]` to `sums[slots[k]]` for each k below `count`.

    The loop is unrolled by hand, so that four slots are read ahead of the sums. Left plain, its
    overhead would be a third of the time.
    """
    unrolled_stop = count - count % 4
    for k in range(0, unrolled_stop, 4):
        a, b, c, d = slots[k], slots[k + 1], slots[k + 2], slots[k + 3]
        sums[a] += values[k]
        sums[b] += values[k + 1]
        sums[c] += values[k + 2]
        sums[d] += values[k + 3]
    for k in range(unrolled_stop, count):
        sums[slots[k]] += values[k]


@unrolling
def _put(target: np.ndarray, positions: np.ndarray, sums: np.ndarray, count: int) -> None:
    """Sets `target[positions[k]] = sums[k]` for each k below `count`."""
    for k in range(count):
        prefetch(target, positions[min(k + _AHEAD, count - 1)])
        target[positions[k]] = sums[k]


@compilable
def _source(plan: np.record, read: np.record, buffers: int, batch_element: int) -> int:
    """Returns the address of the element `read.first` in this batch element's array."""
    start = read.address
    if read.operand != NO_OPERAND:
        start = numbers(buffers, np.int64)[read.operand]
        start += batch_element * numbers(plan.strides, np.int64)[read.operand]
    return start + read.first * read.itemsize


@compilable
def _gather(read: np.record, source: int, row: int, first: int, count: int, padded: int) -> None:
    """Calls `_copy` on the addresses `source` and `row`, with a type of the leaf's item size."""
    if read.itemsize == 8:
        _copy(read, numbers(source, np.float64), numbers(row, np.float64), first, count, padded)
    elif read.itemsize == 4:
        _copy(read, numbers(source, np.uint32), numbers(row, np.uint32), first, count, padded)
    elif read.itemsize == 2:
        _copy(read, numbers(source, np.uint16), numbers(row, np.uint16), first, count, padded)
    else:
        _copy(read, numbers(source, np.uint8), numbers(row, np.uint8), first, count, padded)


@unrolling
def _copy(
    read: np.record, source: np.ndarray, row: np.ndarray, first: int, count: int, padded: int
) -> None:
    """Copies a leaf's values for `count` terms from `first` on into `row`, and pads the row."""
    step = read.step
    if read.table:
        table = numbers(read.table + 4 * first, np.uint32)
        for t in range(count):
            row[t] = source[step * table[t]]
    elif step == 1:
        for t in range(count):
            row[t] = source[first + t]
    else:
        for t in range(count):
            row[t] = source[step * (first + t)]
    # Unused SIMD lanes repeat a real term, so that they take no slow path in a math function.
    for t in range(count, padded):
        row[t] = row[count - 1]
