"""Writes the LLVM function that runs many dot products of one length, as a table directs.

One vector of a product is held in registers, and is multiplied by several others that stream from
memory. So the code has the same size for any number of products. Every element is a SIMD vector
with one lane for each term, except that a streamed vector may hold plain numbers that all terms
share.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .instructions import SUM, IrValue, Writer, scalar_type

# A long product is summed in chains of about this many, so that the processor can overlap them.
_CHAIN = 8


class Products(NamedTuple):
    """One variant of the function, whose signature is `(held, streamed, target, table, end)`.

    The first three arguments point to buffers, and the table holds byte offsets into them.
    """

    length: int
    dtype: np.dtype
    # The distance in bytes between the elements of a streamed vector of plain numbers, or 0 if its
    # elements are SIMD vectors.
    scalar_stride: int
    # "value" stores each product as it is. "result" stores it as a sum's dtype, and "addend" adds
    # it to the number that is there.
    writes: str

    @property
    def name(self) -> str:
        return "products_" + "_".join(map(str, self))

    def text(self, vector_width: int, declarations: dict[str, None]) -> str:
        """Returns the function's definition, and adds what it calls to `declarations`."""
        code, dtype = Writer(vector_width, declarations), self.dtype
        stride = vector_width * dtype.itemsize

        def located(buffer: str, record: str, field: int) -> str:
            offset = code.line(f"load i32, ptr {code.at(record, 4 * field)}")
            return code.line(f"getelementptr i8, ptr {buffer}, i32 {offset}")

        code.lines += ["br label %held_vector", "held_vector:"]
        code.lines.append("%header = phi ptr [%table, %start], [%following, %finished]")
        held_at = located("%held", "%header", 0)
        held = [code.load(code.at(held_at, stride * k), dtype) for k in range(self.length)]
        stop, first = located("%header", "%header", 1), code.at("%header", 8)
        code.lines += ["br label %product", "product:"]
        code.lines.append(f"%record = phi ptr [{first}, %held_vector], [%following, %product]")
        streamed_at, streamed = located("%streamed", "%record", 0), []
        for k in range(self.length):
            pointer = code.at(streamed_at, (self.scalar_stride or stride) * k)
            if self.scalar_stride:
                number = code.line(f"load {scalar_type(dtype)}, ptr {pointer}")
                streamed.append(code.splat(number, dtype))
            else:
                streamed.append(code.load(pointer, dtype))
        total, target = sum_of_products(code, held, streamed), located("%target", "%record", 1)
        total = total if self.writes == "value" else code.convert(total, SUM)
        code.store(total, target, adds=self.writes == "addend")
        return "\n".join(
            [
                f"define internal void @{self.name}(ptr %held, ptr %streamed, ptr %target, "
                "ptr %table, ptr %end) nounwind {",
                "start:",
                *code.lines,
                "%following = getelementptr i8, ptr %record, i64 8",
                f"%has_products = icmp ult ptr %following, {stop}",
                "br i1 %has_products, label %product, label %finished",
                "finished:",
                "%has_vectors = icmp ult ptr %following, %end",
                "br i1 %has_vectors, label %held_vector, label %done",
                "done:",
                "ret void",
                "}",
            ]
        )


def table_of(by_held: Mapping[int, Sequence[tuple[int, int]]]) -> np.ndarray:
    """Returns the table for products that are given as {held: [(streamed, target), ...]}.

    Each held vector has a header with its offset and with the bytes up to the next header. A record
    of two offsets follows for each of its products.
    """
    rows = [
        row for held, records in by_held.items() for row in [(held, 8 * len(records) + 8), *records]
    ]
    return np.array(rows, np.int32)


def sum_of_products(code: Writer, left: Sequence[IrValue], right: Sequence[IrValue]) -> IrValue:
    """Writes a dot product in line. It uses fused multiply-adds where the processor has them."""
    count = -(-len(left) // _CHAIN)
    chains = [code.binary("fmul", a, b) for a, b in zip(left[:count], right, strict=False)]
    for k in range(count, len(left)):
        chains[k % count] = code.multiply_add(left[k], right[k], chains[k % count])
    total = chains[0]
    for chain in chains[1:]:
        total = code.binary("fadd", total, chain)
    return total
