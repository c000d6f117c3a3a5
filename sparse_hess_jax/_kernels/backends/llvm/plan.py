"""Compiles a summation, checks its index tables, and lays both out as records for the driver.

The driver (`driver.py`) defines the records, and follows their raw addresses without any check.

A summation adds the results of many terms into sums, and a summand is a group of terms that share
one loop. Threads run chunks of terms, and then tiles, which finish the sums that chunks share. A
piece is one summand's terms in one chunk, and a run is a range of the output that one chunk writes.
`chunks.py` has the details.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ...._base.background import in_background
from ...._loops.host_loop import entry_point
from ...._loops.system import usable_cores
from ...._native.abi import address_of, filled
from ...._native.bridge import HostRoutine, Routine, Stage
from ...._native.jit import machine_code
from ...._native.raw import WORD_BYTES
from ...graph.nodes import DATA, TABLE, Node
from ...graph.summation import Summand, Summation, permuted
from . import driver
from .chunks import LEAST_WORK, TILE, check_range, cut
from .driver import CACHE_LINE, NO_OPERAND, UNCHANGED
from .emit_llvm import FUNCTION, LoopCode, emit


class Plan:
    """The machine code and the index tables of one summation, which must come from `Lowered`.

    The plan keeps alive all that its records point to. It also keeps a digest of its code and
    tables, by which a compiled program names the routine.
    """

    def __init__(self, summation: Summation) -> None:
        self._inputs, self._dtype = summation.inputs, summation.dtype
        self._operand_of = {var: k for k, var in enumerate(summation.inputs)}
        self._kept: list[Any] = []
        self._digest = hashlib.sha256()
        loops = [emit(summand) for summand in summation.summands]
        # LLVM compiles the loops on another thread, while this one cuts the terms into chunks.
        with in_background() as start:
            for loop in loops:
                start(machine_code, loop.text)
            chunks = cut(summation, [loop.vector_width for loop in loops])
        self._work, count = chunks.work, chunks.sizes.size
        sums_bytes = _aligned(WORD_BYTES * max(TILE, chunks.sizes.max(initial=0)))
        self._scratch_bytes = sums_bytes
        self._reads: list[tuple[int, ...]] = []
        loop_records = [
            self._loop(summand, loop, slots, sums_bytes)
            for summand, loop, slots in zip(summation.summands, loops, chunks.slots, strict=True)
        ]

        pieces, numbers = chunks.pieces, np.arange(count + 1)
        vector_widths = np.array([loop.vector_width for loop in loops], np.int64)[pieces.summand]
        terms = np.array([summand.terms for summand in summation.summands], np.int64)
        stops = np.minimum(pieces.stop_pack * vector_widths, terms[pieces.summand])
        self._fields = {
            "operands": len(summation.inputs),
            "size": summation.sources.size,
            "itemsize": summation.dtype.itemsize,
            "part_count": chunks.part_count,
            "scratch_bytes": self._scratch_bytes + CACHE_LINE,
            "chunk_count": count,
            "chunks": self._columns(
                np.append(chunks.sizes, 0),
                np.searchsorted(pieces.chunk, numbers),
                np.searchsorted(chunks.runs[:, 0], numbers),
                chunks.first_spilled,
            ),
            "pieces": self._columns(
                pieces.summand, pieces.first_pack * vector_widths, stops, pieces.first_total
            ),
            "loops": self._keep(np.array(loop_records, driver.LOOP)),
            "reads": self._keep(np.array(self._reads, driver.READ)),
            "tile_count": chunks.first_addition.size - 1,
            "late_count": chunks.late.size,
        }
        for name in ("runs", "picks", "spilled", "late", "first_addition", "parts", "part_slots"):
            self._fields[name] = self._table(getattr(chunks, name))

    def routine(self, batch_size: int, batched: Sequence[bool]) -> Routine:
        """Returns the routine that XLA calls for a batch of `batch_size` elements.

        An operand that is flagged in `batched` has one row for each batch element.
        """
        workers = max(1, min(usable_cores(), batch_size * self._work // LEAST_WORK))
        operands = [
            jax.ShapeDtypeStruct((batch_size if flag else 1, var.size), var.dtype)
            for var, flag in zip(self._inputs, batched, strict=True)
        ]
        stages, data, results, kept = self._call(batch_size, batched, workers)
        digest = self._digest.copy()
        digest.update(repr((operands, results, list(batched))).encode())
        return Routine(digest.hexdigest(), operands, results, stages, workers, data, kept)

    def on_host(self, batch_size: int, batched: Sequence[bool]) -> HostRoutine:
        """Like `routine`, but for NumPy arrays."""
        stages, data, results, kept = self._call(batch_size, batched, workers=1)
        return HostRoutine(results, stages, data, kept)

    def _call(
        self, batch_size: int, batched: Sequence[bool], workers: int
    ) -> tuple[list[Stage], np.ndarray, list[jax.ShapeDtypeStruct], Any]:
        """Returns the stages, their record, the types of their results, and what to keep alive."""
        fields = self._fields
        sizes = [var.size * flag for var, flag in zip(self._inputs, batched, strict=True)]
        strides = np.array(
            [s * v.dtype.itemsize for s, v in zip(sizes, self._inputs, strict=True)], np.int64
        )
        # If a batch element is little work, one work item takes several chunks or tiles.
        grain = max(1, min(batch_size, LEAST_WORK // max(1, self._work)))
        results = [
            jax.ShapeDtypeStruct((batch_size, fields["size"]), self._dtype),
            jax.ShapeDtypeStruct((batch_size, fields["part_count"], WORD_BYTES), np.uint8),
            jax.ShapeDtypeStruct((workers, fields["scratch_bytes"]), np.uint8),
        ]
        counts = fields["chunk_count"], fields["tile_count"]
        stages = [
            Stage(entry_point(function).address, -(-batch_size * count // grain))
            for function, count in zip((driver.run_chunks, driver.run_tiles), counts, strict=True)
        ]
        data = filled(
            driver.PLAN, batch_size=batch_size, grain=grain, strides=address_of(strides), **fields
        )
        return stages, data, results, (strides, self._kept)

    def _loop(
        self, summand: Summand, loop: LoopCode, slots: np.ndarray, start: int
    ) -> tuple[int, ...]:
        """Compiles a summand's loop, and returns the fields of its `driver.LOOP` record.

        The loop's buffers lie in scratch memory, from the byte offset `start` on.
        """
        code = machine_code(loop.text)
        self._kept.append(code)
        first_read, tables = len(self._reads), _Tables(summand.terms, summand.order)
        self._reads += [self._read(node, tables, 0, summand.repeats) for node in loop.shared]
        for repeat in range(summand.repeats):
            for node in loop.per_term:
                self._reads.append(self._read(node, tables, repeat, summand.repeats))
        scattered = sum(sums.ndim for sums in summand.sums)
        summed = len(summand.sums) - scattered
        words = (
            len(loop.shared),
            len(loop.per_term) * loop.block,
            scattered * loop.block,
            summed * loop.vector_width,
            loop.work_bytes // WORD_BYTES + 1,
        )
        *offsets, end = start + np.cumsum([0, *(_aligned(WORD_BYTES * count) for count in words)])
        self._scratch_bytes = max(self._scratch_bytes, int(end))
        self._digest.update(f"{summand.repeats} {loop.text}".encode())
        return (
            *(code.address(FUNCTION), loop.vector_width, loop.block, first_read),
            *(len(loop.shared), len(loop.per_term), scattered, summed, summand.repeats),
            *(self._table(slots), *offsets),
        )

    def _read(self, node: Node, tables: "_Tables", repeat: int, repeats: int) -> tuple[int, ...]:
        """Returns the fields of a leaf's `driver.READ` record for one of the `repeats`.

        The leaf's positions are checked first.
        """
        itemsize = node.dtype.itemsize
        if node.name not in (DATA, TABLE):
            constant = np.array(node.detail, node.dtype).reshape(())
            return NO_OPERAND, self._table(constant), 0, 1, 0, itemsize
        by_term = node.detail if node.name == TABLE else node.lanes.positions
        if by_term.size != repeats * tables.terms:
            raise IndexError("a leaf does not have one position or value for each term")
        *earlier, by_term = by_term.reshape(repeats, -1)[max(0, repeat - 1) : repeat + 1]
        if earlier and earlier[0].tobytes() == by_term.tobytes():
            self._digest.update(b"unchanged")
            return NO_OPERAND, 0, 0, 0, 0, UNCHANGED
        if node.name == TABLE and by_term.tobytes() == by_term[:1].tobytes() * by_term.size:
            # All terms share the value in this repeat, as they do a shape function's.
            self._digest.update(b"uniform")
            return NO_OPERAND, self._table(by_term[:1].astype(node.dtype)), 0, 0, 0, itemsize
        if node.name == TABLE:
            values = np.array(tables.in_execution_order(by_term), node.dtype)
            return NO_OPERAND, self._table(values), 0, 1, 0, itemsize
        var = node.array
        check_range(by_term, var.size)
        first, step, table = tables.addressing(by_term)
        if table is not None and id(table) not in tables.addresses:
            tables.addresses[id(table)] = len(self._kept), self._table(table)
        number, address = (-1, 0) if table is None else tables.addresses[id(table)]
        self._digest.update(repr((self._operand_of[var], first, step, number)).encode())
        return self._operand_of[var], 0, first, step, address, itemsize

    def _columns(self, *columns: np.ndarray) -> int:
        """Stores the `columns` as a table of int64 records, and returns its address."""
        return self._table(np.column_stack(columns).astype(np.int64))

    def _table(self, array: np.ndarray) -> int:
        """Adds `array` to the digest, keeps it alive, and returns its address."""
        self._digest.update(repr((array.shape, array.dtype)).encode())
        self._digest.update(array.data)
        return self._keep(array)

    def _keep(self, array: np.ndarray) -> int:
        """Keeps `array` alive, and returns its address."""
        self._kept.append(array)
        return address_of(array)


class _Tables:
    """The index tables through which one summand's leaves are read.

    The tables list the terms in the `order` in which they run. Leaves whose positions differ by a
    constant share a table.
    """

    def __init__(self, terms: int, order: np.ndarray | None) -> None:
        if order is not None:
            check_range(order, terms)
            if (order.shape, order.dtype) != ((terms,), np.uint32):
                raise IndexError("an order does not have one uint32 for each term")
        self.terms, self._order = terms, order
        self._by_content: dict[bytes, np.ndarray] = {}
        # For the `id` of each table that the plan has stored, a number for the digest and the
        # address.
        self.addresses: dict[int, tuple[int, int]] = {}

    def in_execution_order(self, values: np.ndarray) -> np.ndarray:
        return permuted(values, self._order)

    def addressing(self, positions: np.ndarray) -> tuple[int, int, np.ndarray | None]:
        """Returns the `first`, `step` and `table` of a `driver.READ` that reads these positions."""
        steps = np.diff(positions)
        step = int(steps[0]) if steps.size else 0
        if (steps == step).all():
            return int(positions[0]), step, self._order if step else None
        first = int(positions.min())
        key = (positions - first).astype(np.uint32).tobytes()
        if key not in self._by_content:
            self._by_content[key] = self.in_execution_order(np.frombuffer(key, np.uint32))
        return first, 1, self._by_content[key]


def _aligned(size: int) -> int:
    """Rounds a size in bytes up to whole cache lines."""
    return -(-int(size) // CACHE_LINE) * CACHE_LINE
