"""Writes the nodes of scalar code as LLVM instructions, with loops for products and iterations.

The code works on a pack of terms, one in each SIMD lane. It keeps vectors and the results of dot
products in a workspace, which the pointer `%work` addresses.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ...._native.raw import WORD_BYTES
from ...graph.nodes import CALL, CONSTANT, DOT, VECTOR, Node, topological_order
from ...graph.products import length_of, oriented
from ...graph.projection import Projection, zero_tolerance
from ...graph.stages import in_stages
from . import projection
from .instructions import SUM, IrValue, Writer
from .products import Products, sum_of_products, table_of

# Dot products become a loop if together they have this many multiplications. Fewer run faster in
# line, and compile quickly enough.
_LEAST_FOR_A_LOOP = 128
# The alignment of each part of the workspace, which suits any SIMD vector.
_ALIGNMENT = 64


class Body(Writer):
    """Writes nodes into one LLVM function, and remembers the LLVM value of each.

    `load_leaf` writes the instructions that read a leaf. `shared_vectors` holds the byte offset in
    the buffer `%shared` of each vector that lies there, one word for each element.
    """

    def __init__(
        self,
        vector_width: int,
        load_leaf: Callable[[Node], IrValue],
        shared_vectors: Mapping[Node, int],
    ) -> None:
        super().__init__(vector_width, {})
        self._load_leaf, self._shared_vectors = load_leaf, shared_vectors
        self._values: dict[Node, IrValue] = {}
        # The offset in the workspace of each dot product that a loop has computed.
        self._offsets: dict[Node, int] = {}
        # The workspace has a part for results, which `%work` points to. The vectors of one loop of
        # products at a time lie behind it, at `%vectors`.
        self.result_bytes = self.vector_bytes = 0
        # The dot products that only go into the buffer `%stored`, with their offsets in it. A loop
        # writes them there itself, as `stores` says (see `Products.writes`), and removes them here.
        self.outputs: dict[Node, int] = {}
        self.stores = "result"
        # The tables and functions that the code refers to.
        self.definitions: dict[str, str] = {}

    def value(self, node: Node) -> IrValue:
        """Returns the node's LLVM value. A number in memory is loaded when it is first needed."""
        if node not in self._values:
            if node in self._offsets:
                value = self.load(self.at("%work", self._offsets[node]), node.dtype)
            elif node.name == DOT:
                left, right = ([*map(self.value, side.operands)] for side in node.operands)
                value = sum_of_products(self, left, right)
            elif node.operands:
                value = self.apply(node, [*map(self.value, node.operands)])
            else:
                value = self._load_leaf(node)
            self._values[node] = value
        return self._values[node]

    def compute(self, nodes: Iterable[Node], then: Callable[[Node], None] = lambda _: None) -> None:
        """Writes the operations among `nodes` that are new, and calls `then` on each."""
        new = (node for node in nodes if node not in self._values and node not in self._offsets)
        for group in in_stages(new):
            first = group[0]
            if first.name == CALL and isinstance(first.function, Projection):
                self._project(group)
            elif first.name == CALL:
                self._iterate(group)
            elif first.name == DOT and len(group) * length_of(first) >= _LEAST_FOR_A_LOOP:
                group = self._multiply(group)
            elif first.name != VECTOR:
                for node in group:
                    self.value(node)
            for node in group:
                then(node)

    def _reserved(self, count: int, dtype: np.dtype) -> int:
        """Returns the offset of new room in the workspace for `count` SIMD vectors."""
        offset, size = self.result_bytes, count * self.vector_width * dtype.itemsize
        self.result_bytes += -(-size // _ALIGNMENT) * _ALIGNMENT
        return offset

    def _store_elements(self, vector: Node, buffer: str, offset: int) -> int:
        """Stores a vector's elements from `offset` on, and returns the offset behind them."""
        for element in vector.operands:
            self.store(self.value(element), self.at(buffer, offset))
            offset += self.vector_width * vector.dtype.itemsize
        return offset

    def _multiply(self, products: Sequence[Node]) -> list[Node]:
        """Writes loops for dot products of one length. Returns those that are in the workspace."""
        length, dtype = length_of(products[0]), products[0].dtype
        pairs, places, end = oriented(products, self._shared_vectors), dict[Node, int](), 0
        calls: dict[Products, dict[int, list[tuple[int, int]]]] = {}
        for product, (held, streamed) in zip(products, pairs, strict=True):
            is_shared = streamed in self._shared_vectors
            for vector in (held,) if is_shared else (held, streamed):
                if vector not in places:
                    places[vector], end = end, self._store_elements(vector, "%vectors", end)
            if product in self.outputs:
                writes, target = self.stores, self.outputs.pop(product)
            else:
                writes, target = "value", self._reserved(1, dtype)
                self._offsets[product] = target
            source = self._shared_vectors[streamed] if is_shared else places[streamed]
            variant = Products(length, dtype, WORD_BYTES * is_shared, writes)
            calls.setdefault(variant, {}).setdefault(places[held], []).append((source, target))
        self.vector_bytes = max(self.vector_bytes, end)
        for variant, by_held in calls.items():
            if variant.name not in self.definitions:
                self.definitions[variant.name] = variant.text(self.vector_width, self.declarations)
            table = table_of(by_held).ravel()
            name, numbers = f"@table{len(self.lines)}", ", ".join(f"i32 {k}" for k in table)
            self.definitions[name] = f"{name} = private constant [{table.size} x i32] [{numbers}]"
            buffers = (
                "%vectors",
                "%shared" if variant.scalar_stride else "%vectors",
                "%work" if variant.writes == "value" else "%stored",
                name,
                self.at(name, table.nbytes),
            )
            self.lines.append(f"call void @{variant.name}(ptr {', ptr '.join(buffers)})")
        return [product for product in products if product in self._offsets]

    def _project(self, calls: Sequence[Node]) -> None:
        """Writes a call of `projection.project`, which works in place and in float64."""
        size, dtype, pack_bytes = (
            calls[0].function.size,
            calls[0].dtype,
            self.vector_width * WORD_BYTES,
        )
        tolerance = self.literal(np.asarray(zero_tolerance(size, dtype)))
        values = [*map(self.value, calls[0].operands), tolerance]
        start = self._reserved(len(values), SUM)
        for k, value in enumerate(values):
            self.store(self.convert(value, SUM), self.at("%work", start + k * pack_bytes))
        self.vector_bytes = max(self.vector_bytes, projection.workspace_packs(size) * pack_bytes)
        function, matrix = projection.symbol(), self.at("%work", start)
        self.declarations[f"declare i64 @{function}(ptr, i64, ptr)"] = None
        self.line(f"call i64 @{function}(ptr {matrix}, i64 {size}, ptr %vectors)")
        for call in calls:
            result = self.load(self.at(matrix, call.key * pack_bytes), SUM)
            self._values[call] = self.convert(result, dtype)

    def _iterate(self, calls: Sequence[Node]) -> None:
        """Writes the loop whose results are `calls`. It runs until every term has finished."""
        code, operands = calls[0].function.code, calls[0].operands
        given = dict(zip(code.inputs, map(self.value, operands), strict=False))
        sequences = {}
        for leaf, vector in zip(code.sequences, operands[len(code.inputs) :], strict=False):
            sequences[leaf] = self._reserved(code.length, leaf.dtype)
            self._store_elements(vector, "%work", sequences[leaf])
        nodes, changing, carries = code.nodes(), code.changing(), code.carries.values()
        constants = {n: self.literal(n.detail) for n in nodes if n.name == CONSTANT}
        outside = self._values, self._offsets
        self._values, self._offsets = given | constants, {}
        self.compute(node for node in nodes if node not in changing)
        initial = [self.value(carry.initial) for carry in carries]

        labels = ("entry", "head", "body", "back", "end")
        entry, head, body, back, end = (f"{label}{len(self.lines)}" for label in labels)
        self.lines += [f"br label %{entry}", f"{entry}:", f"br label %{head}", f"{head}:"]
        # These lines become phi instructions, once the values at the end of the body have names.
        count, first_phi = self.line(""), len(self.lines) - 1
        current = [IrValue(self.line(""), value.dtype) for value in initial]
        self._values.update(zip((carry.leaf for carry in carries), current, strict=True))
        if code.condition:
            self.compute(topological_order([code.condition], lambda node: node.operands))
            goes_on = self.any(self.value(code.condition))
        else:
            goes_on = self.line(f"icmp slt i64 {count}, {code.length}")
        self.lines += [f"br i1 {goes_on}, label %{body}, label %{end}", f"{body}:"]
        for leaf, offset in sequences.items():
            step = self.line(f"mul i64 {count}, {self.vector_width * leaf.dtype.itemsize}")
            pointer = self.at(self.at("%work", offset), step)
            self._values[leaf] = self.load(pointer, leaf.dtype)
        self.compute(nodes)
        updates = [self.value(carry.update) for carry in carries]
        if code.condition:
            is_active = self.value(code.condition)
            updates = [self.where(is_active, *pair) for pair in zip(updates, current, strict=True)]
        following = self.line(f"add i64 {count}, 1")
        self.lines += [f"br label %{back}", f"{back}:", f"br label %{head}", f"{end}:"]

        self.lines[first_phi] += f"phi i64 [0, %{entry}], [{following}, %{back}]"
        for k, (start, update) in enumerate(zip(initial, updates, strict=True), first_phi + 1):
            sources = f"[{start.name}, %{entry}], [{update.name}, %{back}]"
            self.lines[k] += f"phi {self.type(start.dtype)} {sources}"
        self._values, self._offsets = outside
        results = dict(zip(code.carries, current, strict=True))
        self._values.update((call, results[call.key]) for call in calls)
