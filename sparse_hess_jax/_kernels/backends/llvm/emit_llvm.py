"""Writes a summand, which is scalar code that many terms share, as an LLVM loop over terms.

The loop sees no index, because the driver gathers its leaves and adds up its results. So the code
is the same for any mesh or neighbour list, and is compiled only once. Its signature is:

    terms(shared, own, results, totals, count)

One call runs a block of `count` terms, at most `block`. `shared` holds an 8-byte word for each leaf
that all terms share, and `own` holds a row of `block` words for each other leaf. Each iteration
takes a pack of `lanes` terms, which fills one SIMD vector. A result that each term adds to its own
sum is "scattered": the loop appends its vector to `results`. A result that all terms add to the
same sum is "summed": the loop adds its vector to one in `totals`.
"""

from typing import NamedTuple

import numpy as np

from ...._native import jit
from ...._native.raw import WORD_BYTES
from ...graph.nodes import Node
from ...graph.summation import Summand, invariant
from .instructions import IrValue, Writer, scalar_type

FUNCTION = "terms"
# Sums are kept in float64, whatever the terms' dtype.
SUM = np.dtype(np.float64)
# A block's leaves and results fill half of the smallest usual first-level cache.
_BLOCK_BYTES = 16 * 2**10
# A block has at least this many packs, to repay the cost of starting each leaf's gather.
_LEAST_PACKS = 8
_BYTE, _INDEX = np.dtype(np.uint8), np.dtype(np.int32)


class LoopCode(NamedTuple):
    """The LLVM text of a loop, and the layout of the buffers that the loop reads."""

    text: str
    # The number of terms in a pack, and in a full block.
    lanes: int
    block: int
    # The leaves, in the order in which the buffers `shared` and `own` hold them.
    shared: list[Node]
    own: list[Node]


def emit(summand: Summand) -> LoopCode:
    """Returns the summand's loop. Nodes that all terms share are computed before the loop."""
    nodes = summand.nodes
    lanes = jit.vectors().bytes // max(n.dtype.itemsize for n in nodes if n.dtype.kind == "f")
    steady = invariant(nodes)
    leaves = [node for node in nodes if not node.operands]
    shared, own = ([n for n in leaves if (n in steady) == flag] for flag in (True, False))
    pairs = list(zip(summand.results, summand.sums, strict=True))
    scattered, summed = ([n for n, sums in pairs if sums.ndim == ndim] for ndim in (1, 0))
    pack_bytes = max(1, len(own) + len(scattered)) * lanes * WORD_BYTES
    block = lanes * max(_LEAST_PACKS, _BLOCK_BYTES // pack_bytes)

    body = _Body(lanes, block, shared, own)
    for node in nodes:
        if node in steady:
            body.value(node)
    body.start_loop(len(scattered))
    uses: dict[Node, list[tuple[bool, int]]] = {}
    for is_summed, results in enumerate((scattered, summed)):
        for k, node in enumerate(results):
            uses.setdefault(node, []).append((bool(is_summed), k))
    for node in nodes:
        # A leaf is loaded when it is first needed, and a result is stored at once.
        if node.operands:
            body.value(node)
        for is_summed, k in uses.get(node, ()):
            (body.add_to_total if is_summed else body.store)(node, k)
    return LoopCode(body.finish(), lanes, block, shared, own)


class _Body(Writer):
    """Writes the function `terms`, and remembers the LLVM value of each node."""

    def __init__(self, lanes: int, block: int, shared: list[Node], own: list[Node]) -> None:
        super().__init__(lanes)
        self._shared = {node: WORD_BYTES * k for k, node in enumerate(shared)}
        self._own = {node: WORD_BYTES * block * k for k, node in enumerate(own)}
        self._values: dict[Node, IrValue] = {}

    def value(self, node: Node) -> IrValue:
        """Returns the node's LLVM value, and writes its instructions on first use."""
        if node not in self._values:
            operands = [self.value(operand) for operand in node.operands]
            self._values[node] = self.apply(node, operands) if operands else self._load(node)
        return self._values[node]

    def start_loop(self, scattered: int) -> None:
        """Writes the loop's header, and the mask of the lanes that hold real terms, not padding."""
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.lanes))
        self.lines += [
            "br label %pack",
            "pack:",
            "%first = phi i64 [0, %start], [%next, %pack]",
            f"%before = mul i64 %first, {scattered}",
            "%stored = getelementptr double, ptr %results, i64 %before",
            "%remaining = sub i64 %count, %first",
        ]
        remaining = self.splat(self.line("trunc i64 %remaining to i32"), _INDEX)
        self._is_real = self.compare("lt", IrValue(f"<{numbers}>", _INDEX), remaining)

    def store(self, node: Node, k: int) -> None:
        """Stores `node` as the pack's scattered result number `k`."""
        place = self._at("%stored", k * self.lanes * SUM.itemsize)
        value = self.convert(self.value(node), SUM)
        self.lines.append(f"store {self.typed(value)}, ptr {place}, align 8")

    def add_to_total(self, node: Node, k: int) -> None:
        """Adds `node` to the total of the summed result number `k`, except in padding lanes."""
        place = self._at("%totals", k * self.lanes * SUM.itemsize)
        share = self.convert(self.value(node), SUM)
        share = self.where(self._is_real, share, IrValue("zeroinitializer", SUM))
        total = IrValue(self.line(f"load {self.type(SUM)}, ptr {place}, align 8"), SUM)
        total = self.binary("fadd", total, share)
        self.lines.append(f"store {self.typed(total)}, ptr {place}, align 8")

    def finish(self) -> str:
        """Closes the loop, and returns the text of the whole LLVM module."""
        buffers = ", ".join(f"ptr noalias %{n}" for n in ("shared", "own", "results", "totals"))
        return "\n".join(
            [
                *self.declarations,
                f"define i64 @{FUNCTION}({buffers}, i64 %count) nounwind {{",
                "start:",
                *self.lines,
                f"%next = add i64 %first, {self.lanes}",
                "%more = icmp slt i64 %next, %count",
                "br i1 %more, label %pack, label %end",
                "end:",
                "ret i64 0",
                "}",
            ]
        )

    def _at(self, base: str, offset: int) -> str:
        """Returns a pointer that lies `offset` bytes after `base`."""
        return self.line(f"getelementptr i8, ptr {base}, i64 {offset}")

    def _load(self, node: Node) -> IrValue:
        """Returns a leaf's values for the current pack, as a vector."""
        # Only positive zero is written into the code. Other constants are read as data, since they
        # may hold the number of terms, on which the code must not depend.
        if node.equals(0) and not node.is_negative:
            return IrValue("zeroinitializer", node.dtype)
        stored = _BYTE if node.dtype.kind == "b" else node.dtype
        kind = scalar_type(stored)
        if node in self._shared:
            place = self._at("%shared", self._shared[node])
            value = self.splat(self.line(f"load {kind}, ptr {place}"), stored)
        else:
            row = self._at("%own", self._own[node])
            place = self.line(f"getelementptr {kind}, ptr {row}, i64 %first")
            value = IrValue(self.line(f"load {self.type(stored)}, ptr {place}, align 1"), stored)
        return self.convert(value, node.dtype)
