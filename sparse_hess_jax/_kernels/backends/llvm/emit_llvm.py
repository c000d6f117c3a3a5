"""Writes a summand, which is scalar code that many terms share, as an LLVM loop over terms.

The loop sees no index, because the driver gathers its leaves and adds up its results. So the code
is the same for any mesh or neighbour list, and is compiled only once. Its signature is:

    terms(shared, per_term, results, totals, work, count)

One call runs a block of `count` terms, at most `block`. A leaf is a value that the code reads.
`shared` holds an 8-byte word for each leaf that all terms share, and `per_term` holds a row of
`block` words for each other leaf. Each iteration takes a pack of `vector_width` terms, which fills
one SIMD vector. A result that each term adds to its own sum is "scattered": the loop writes its
vector to `results`, or adds it there if the summand has repeats. A result that all terms add to the
same sum is "summed": the loop adds its vector to one in `totals`. `work` is a workspace.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...._loops import system
from ...._native.raw import WORD_BYTES
from ...graph.nodes import CALL, DOT, VECTOR, Node
from ...graph.projection import Projection
from ...graph.summation import Summand, invariant
from . import projection
from .body import Body
from .instructions import SUM, IrValue, scalar_type

FUNCTION = "terms"
# A block's leaves and results fill half of the smallest usual first-level cache.
_BLOCK_BYTES = 16 * 2**10
# A block has at least this many packs, to repay the cost of starting each leaf's gather. With
# repeats it has fewer, because its results are read again and so must stay in the cache.
_LEAST_PACKS, _LEAST_PACKS_WITH_REPEATS = 8, 2
# LLVM's time to schedule a basic block grows with the square of its stores, so a block is ended
# after this many.
_STORES_IN_A_BLOCK = 200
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
    work_bytes: int


def emit(summand: Summand) -> LoopCode:
    """Returns the summand's loop. Nodes that all terms share are computed before the loop."""
    return _TermLoop(summand).written()


class _TermLoop:
    """Lays out the buffers of the function `terms`, and writes it."""

    def __init__(self, summand: Summand) -> None:
        self._nodes, self._adds = summand.nodes, summand.repeats > 1
        widest_float = max(node.dtype.itemsize for node in self._nodes if node.dtype.kind == "f")
        width = system.vector_bytes() // widest_float
        if any(n.name == CALL and isinstance(n.function, Projection) for n in self._nodes):
            width = projection.LANES
        self._invariant = invariant(self._nodes)
        leaves = [node for node in self._nodes if not node.operands]
        self._per_term = [leaf for leaf in leaves if leaf not in self._invariant]
        # A vector of shared leaves, such as a row of weights, is laid out as one run of words.
        self._shared: list[Node] = []
        vectors = {}
        for node in self._nodes:
            is_plain = node.name == VECTOR and not any(e.operands for e in node.operands)
            if is_plain and node in self._invariant:
                vectors[node] = WORD_BYTES * len(self._shared)
                self._shared += node.operands
        listed = set(self._shared)
        self._shared += [leaf for leaf in leaves if leaf in self._invariant and leaf not in listed]

        pairs = list(zip(summand.results, summand.sums, strict=True))
        self._scattered, self._summed = ([n for n, s in pairs if s.ndim == k] for k in (1, 0))
        pack_bytes = max(1, len(self._per_term) + len(self._scattered)) * width * WORD_BYTES
        least_packs = _LEAST_PACKS_WITH_REPEATS if self._adds else _LEAST_PACKS
        self._block = width * max(least_packs, _BLOCK_BYTES // pack_bytes)
        self._offsets = {leaf: WORD_BYTES * k for k, leaf in enumerate(self._shared)}
        self._offsets |= {n: WORD_BYTES * self._block * k for k, n in enumerate(self._per_term)}
        self._code = Body(width, self._load, vectors)

    def written(self) -> LoopCode:
        code, nodes, width = self._code, self._nodes, self._code.vector_width
        code.compute(node for node in nodes if node in self._invariant)
        for node in nodes:
            for operand in node.operands if node.name != VECTOR else ():
                if operand in self._invariant and operand.name != VECTOR:
                    code.value(operand)
        is_real = self._start_loop()

        places: dict[Node, list[tuple[str, int]]] = {}
        for buffer, results in (("%stored", self._scattered), ("%totals", self._summed)):
            for k, node in enumerate(results):
                places.setdefault(node, []).append((buffer, k * width * SUM.itemsize))
        reads = Counter(operand for node in nodes for operand in node.operands)
        code.stores = "addend" if self._adds else "result"
        for node, ((buffer, offset), *others) in places.items():
            if node.name == DOT and buffer == "%stored" and not (others or reads[node]):
                code.outputs[node] = offset

        stores = itertools.count(1)

        def store(node: Node) -> None:
            for buffer, offset in places.get(node, ()):
                value = code.convert(code.value(node), SUM)
                if buffer == "%totals":
                    value = code.where(is_real, value, IrValue("zeroinitializer", SUM))
                code.store(value, code.at(buffer, offset), self._adds or buffer == "%totals")
                if (number := next(stores)) % _STORES_IN_A_BLOCK == 0:
                    # This branch is never taken, but LLVM cannot know that, and so keeps it.
                    is_never = code.line(f"icmp eq i64 %count, {-number}")
                    code.lines += [f"br i1 {is_never}, label %end, label %after{number}"]
                    code.lines += [f"after{number}:"]

        for node in places:
            if node in self._invariant or not node.operands:
                store(node)
        code.compute((node for node in nodes if node not in self._invariant), store)
        work_bytes = code.result_bytes + code.vector_bytes
        return LoopCode(self._text(), width, self._block, self._shared, self._per_term, work_bytes)

    def _start_loop(self) -> IrValue:
        """Writes the loop's header, and returns the mask of the SIMD lanes that are not padding."""
        code = self._code
        numbers = ", ".join(f"i32 {lane}" for lane in range(code.vector_width))
        code.lines += [
            "br label %prepared",
            "prepared:",
            "br label %pack",
            "pack:",
            "%first = phi i64 [0, %prepared], [%next, %packed]",
            f"%before = mul i64 %first, {len(self._scattered)}",
            "%stored = getelementptr double, ptr %results, i64 %before",
            "%remaining = sub i64 %count, %first",
        ]
        remaining = code.splat(code.line("trunc i64 %remaining to i32"), _INDEX)
        return code.compare("lt", IrValue(f"<{numbers}>", _INDEX), remaining)

    def _text(self) -> str:
        """Closes the loop, and returns the text of the whole LLVM module."""
        code, names = self._code, ("shared", "per_term", "results", "totals", "work")
        buffers = ", ".join(f"ptr noalias %{name}" for name in names)
        return "\n".join(
            [
                *code.declarations,
                *code.definitions.values(),
                f"define i64 @{FUNCTION}({buffers}, i64 %count) nounwind {{",
                "start:",
                f"%vectors = getelementptr i8, ptr %work, i64 {code.result_bytes}",
                *code.lines,
                "br label %packed",
                "packed:",
                f"%next = add i64 %first, {code.vector_width}",
                "%more = icmp slt i64 %next, %count",
                "br i1 %more, label %pack, label %end",
                "end:",
                "ret i64 0",
                "}",
            ]
        )

    def _load(self, node: Node) -> IrValue:
        """Returns a leaf's values for the current pack, as a vector."""
        # Only positive zero is written into the code. Other constants are read as data, since they
        # may hold the number of terms, on which the code must not depend.
        if node.equals(0) and not node.is_negative:
            return IrValue("zeroinitializer", node.dtype)
        code, stored = self._code, _BYTE if node.dtype.kind == "b" else node.dtype
        kind = scalar_type(stored)
        if node in self._invariant:
            pointer = code.at("%shared", self._offsets[node])
            value = code.splat(code.line(f"load {kind}, ptr {pointer}"), stored)
        else:
            row = code.at("%per_term", self._offsets[node])
            value = code.load(code.line(f"getelementptr {kind}, ptr {row}, i64 %first"), stored)
        return code.convert(value, node.dtype)
