"""Writes a summand, which is scalar code that many terms share, as an LLVM loop over terms.

The loop sees no index, because the driver gathers its leaves and adds up its results. So the code
is the same for any mesh or neighbour list, and is compiled only once. Its signature is:

    terms(shared, per_term, results, totals, count)

One call runs a block of `count` terms, at most `block`. A leaf is a value that the code reads.
`shared` holds an 8-byte word for each leaf that all terms share, and `per_term` holds a row of
`block` words for each other leaf. Each iteration takes a pack of `vector_width` terms, which fills
one SIMD vector. A result that each term adds to its own sum is "scattered": the loop appends its
vector to `results`. A result that all terms add to the same sum is "summed": the loop adds its
vector to one in `totals`.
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
    vector_width: int
    block: int
    # The leaves, in the order in which the buffers `shared` and `per_term` hold them.
    shared: list[Node]
    per_term: list[Node]


def emit(summand: Summand) -> LoopCode:
    """Returns the summand's loop. Nodes that all terms share are computed before the loop."""
    nodes = summand.nodes
    widest_float = max(node.dtype.itemsize for node in nodes if node.dtype.kind == "f")
    vector_width = jit.vectors().bytes // widest_float
    invariant_nodes = invariant(nodes)
    leaves = [node for node in nodes if not node.operands]
    shared, per_term = (
        [n for n in leaves if (n in invariant_nodes) == flag] for flag in (True, False)
    )
    pairs = list(zip(summand.results, summand.sums, strict=True))
    scattered, summed = ([n for n, sums in pairs if sums.ndim == ndim] for ndim in (1, 0))
    pack_bytes = max(1, len(per_term) + len(scattered)) * vector_width * WORD_BYTES
    block = vector_width * max(_LEAST_PACKS, _BLOCK_BYTES // pack_bytes)

    body = _Body(vector_width, block, shared, per_term)
    for node in nodes:
        if node in invariant_nodes:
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
    return LoopCode(body.finish(), vector_width, block, shared, per_term)


class _Body(Writer):
    """Writes the function `terms`, and remembers the LLVM value of each node."""

    def __init__(
        self, vector_width: int, block: int, shared: list[Node], per_term: list[Node]
    ) -> None:
        super().__init__(vector_width)
        self._shared = {node: WORD_BYTES * k for k, node in enumerate(shared)}
        self._per_term = {node: WORD_BYTES * block * k for k, node in enumerate(per_term)}
        self._values: dict[Node, IrValue] = {}

    def value(self, node: Node) -> IrValue:
        """Returns the node's LLVM value, and writes its instructions on first use."""
        if node not in self._values:
            operands = [self.value(operand) for operand in node.operands]
            self._values[node] = self.apply(node, operands) if operands else self._load(node)
        return self._values[node]

    def start_loop(self, scattered: int) -> None:
        """Writes the loop's header, and the mask of the SIMD lanes that are not padding."""
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.vector_width))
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
        pointer = self._at("%stored", k * self.vector_width * SUM.itemsize)
        value = self.convert(self.value(node), SUM)
        self.lines.append(f"store {self.typed(value)}, ptr {pointer}, align 8")

    def add_to_total(self, node: Node, k: int) -> None:
        """Adds `node` to the total of the summed result number `k`, except in unused SIMD lanes."""
        pointer = self._at("%totals", k * self.vector_width * SUM.itemsize)
        share = self.convert(self.value(node), SUM)
        share = self.where(self._is_real, share, IrValue("zeroinitializer", SUM))
        total = IrValue(self.line(f"load {self.type(SUM)}, ptr {pointer}, align 8"), SUM)
        total = self.binary("fadd", total, share)
        self.lines.append(f"store {self.typed(total)}, ptr {pointer}, align 8")

    def finish(self) -> str:
        """Closes the loop, and returns the text of the whole LLVM module."""
        buffers = ", ".join(
            f"ptr noalias %{n}" for n in ("shared", "per_term", "results", "totals")
        )
        return "\n".join(
            [
                *self.declarations,
                f"define i64 @{FUNCTION}({buffers}, i64 %count) nounwind {{",
                "start:",
                *self.lines,
                f"%next = add i64 %first, {self.vector_width}",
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
            pointer = self._at("%shared", self._shared[node])
            value = self.splat(self.line(f"load {kind}, ptr {pointer}"), stored)
        else:
            row = self._at("%per_term", self._per_term[node])
            pointer = self.line(f"getelementptr {kind}, ptr {row}, i64 %first")
            value = IrValue(self.line(f"load {self.type(stored)}, ptr {pointer}, align 1"), stored)
        return self.convert(value, node.dtype)
