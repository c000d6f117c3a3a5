"""Writes JAX primitives as LLVM instructions, on vectors with one SIMD lane for each term.

No instruction carries a fast-math flag, and none can trap.
"""

from typing import NamedTuple

import numpy as np

from ...._loops import system
from ...._native import jit
from ...._program.constants import is_understood
from ...graph.loop import CompiledLoop
from ...graph.nodes import CALL, CONSTANT, DOT, VECTOR, Node
from ...graph.projection import Projection

# Sums are kept in float64, whatever the terms' dtype.
SUM = np.dtype(np.float64)
_FLOATS = {np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
_ARITHMETIC = ("add", "sub", "mul")
_BITWISE = ("and", "or", "xor")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
# The value of `jax.lax.RoundingMethod.TO_NEAREST_EVEN`.
_TO_NEAREST_EVEN = 1
# The primitives that call the C math library, with the name of each one's float64 function.
_LIBM = {"rem": "fmod"} | {
    name: name
    for name in """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1
    log log1p log2 pow sin sinh tan tanh""".split()  # noqa: SIM905
}


class IrValue(NamedTuple):
    """A vector in LLVM text: its register name or literal, and the dtype of its elements."""

    name: str
    dtype: np.dtype


def has_type(dtype: np.dtype) -> bool:
    """Returns whether machine code supports this dtype."""
    return dtype in _FLOATS or dtype.kind in "biu"


def has_instructions(node: Node) -> bool:
    """Returns whether machine code has the node's operation, given its dtypes."""
    dtypes = [operand.dtype for operand in node.operands]
    if node.name == CALL:
        return isinstance(node.function, CompiledLoop | Projection)
    if node.name in (VECTOR, DOT):
        return node.dtype in _FLOATS if node.name == DOT else has_type(node.dtype)
    if not (is_understood(node.detail) and all(map(has_type, [node.dtype, *dtypes]))):
        return False
    if node.name in ("convert_element_type", "select_n", "stop_gradient"):
        return True
    kind = dtypes[0].kind if len(set(dtypes)) == 1 else ""
    if node.name in (*_COMPARISONS, "max", "min"):
        return bool(kind)
    if node.name in (*_BITWISE, "not"):
        return kind in ("b", "i", "u")
    if node.name in (*_ARITHMETIC, "neg"):
        return kind in ("f", "i", "u") and node.dtype == dtypes[0]
    if node.name == "rem" and kind in ("i", "u"):
        # A divisor of 0 or -1 could trap.
        return node.operands[1].name == CONSTANT and bool(node.operands[1].detail > 0)
    if node.name in _LIBM:
        return kind == "f" and jit.scalar_function(_LIBM[node.name], node.dtype) is not None
    return kind == "f" and node.name in (*_INTRINSICS, "div", "round")


def scalar_type(dtype: np.dtype) -> str:
    """Returns LLVM's name for the dtype."""
    return "i1" if dtype.kind == "b" else _FLOATS.get(dtype, f"i{8 * dtype.itemsize}")


class Writer:
    """Collects the instructions of one LLVM function, and the declarations that they need."""

    def __init__(self, vector_width: int, declarations: dict[str, None]) -> None:
        self.vector_width, self.declarations = vector_width, declarations
        self.lines: list[str] = []

    def line(self, instruction: str) -> str:
        """Appends an instruction, and returns the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.vector_width} x {scalar_type(dtype)}>"

    def typed(self, value: IrValue) -> str:
        """Returns the value as LLVM writes an operand, with its type before its name."""
        return f"{self.type(value.dtype)} {value.name}"

    def splat(self, scalar: str, dtype: np.dtype) -> IrValue:
        """Returns a vector with `scalar` in every lane."""
        vector = self.type(dtype)
        first = self.line(f"insertelement {vector} poison, {scalar_type(dtype)} {scalar}, i64 0")
        mask = f"<{self.vector_width} x i32> zeroinitializer"
        return IrValue(self.line(f"shufflevector {vector} {first}, {vector} poison, {mask}"), dtype)

    def literal(self, number: np.ndarray) -> IrValue:
        """Returns a vector with a known number in every lane."""
        dtype, bits = number.dtype, int(number.view(f"i{number.itemsize}"))
        if dtype.kind != "f":
            return self.splat(str(bits), dtype)
        scalar = self.line(f"bitcast i{8 * dtype.itemsize} {bits} to {scalar_type(dtype)}")
        return self.splat(scalar, dtype)

    def at(self, base: str, offset: int | str) -> str:
        """Returns a pointer that lies `offset` bytes after `base`."""
        return self.line(f"getelementptr i8, ptr {base}, i64 {offset}")

    def load(self, pointer: str, dtype: np.dtype) -> IrValue:
        return IrValue(self.line(f"load {self.type(dtype)}, ptr {pointer}, align 1"), dtype)

    def store(self, value: IrValue, pointer: str, adds: bool = False) -> None:
        """Writes `value` to memory, or if `adds` its sum with the numbers that are there."""
        if adds:
            value = self.binary("fadd", self.load(pointer, value.dtype), value)
        self.lines.append(f"store {self.typed(value)}, ptr {pointer}, align 1")

    def multiply_add(self, a: IrValue, b: IrValue, addend: IrValue) -> IrValue:
        return self._call(f"llvm.fmuladd.{self._suffix(a.dtype)}", a.dtype, [a, b, addend])

    def any(self, mask: IrValue) -> str:
        """Returns the name of a single boolean, which says whether any lane of `mask` is true."""
        bits = self.line(f"bitcast {self.typed(mask)} to i{self.vector_width}")
        return self.line(f"icmp ne i{self.vector_width} {bits}, 0")

    def apply(self, node: Node, operands: list[IrValue]) -> IrValue:
        """Writes the node's operation on `operands`. The node must pass `has_instructions`."""
        name, a, b = node.name, operands[0], operands[-1]
        is_float = a.dtype.kind == "f"
        if name == "convert_element_type":
            return self.convert(a, node.dtype)
        if name == "stop_gradient":
            return a
        if name == "select_n":
            return self._choose(a, operands[1:])
        if name in _COMPARISONS:
            return self.compare(name, a, b)
        if name in ("max", "min") and is_float:
            # As in XLA, a NaN propagates, and negative zero is less than positive zero.
            return self._call(f"llvm.{name}imum.{self._suffix(a.dtype)}", a.dtype, [a, b])
        if name in ("max", "min"):
            return self.where(self.compare("gt" if name == "max" else "lt", a, b), a, b)
        if name == "rem" and not is_float:
            divisor = self.literal(node.operands[1].detail)
            return self.binary("srem" if a.dtype.kind == "i" else "urem", a, divisor)
        if name in _LIBM:
            return self._libm(_LIBM[name], operands)
        if name in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[name], a)
        if name == "round":
            is_to_even = node.detail.params["rounding_method"] == _TO_NEAREST_EVEN
            return self._intrinsic("roundeven" if is_to_even else "round", a)
        if name == "not":
            return self.binary("xor", a, self.splat("-1", a.dtype))
        if name == "neg" and is_float:
            return IrValue(self.line(f"fneg {self.typed(a)}"), a.dtype)
        if name == "neg":
            return self.binary("sub", IrValue("zeroinitializer", a.dtype), a)
        return self.binary("f" * is_float + name, a, b)

    def binary(self, instruction: str, a: IrValue, b: IrValue) -> IrValue:
        return IrValue(self.line(f"{instruction} {self.typed(a)}, {b.name}"), a.dtype)

    def where(self, condition: IrValue, chosen: IrValue, otherwise: IrValue) -> IrValue:
        operands = ", ".join(map(self.typed, (condition, chosen, otherwise)))
        return IrValue(self.line(f"select {operands}"), chosen.dtype)

    def compare(self, name: str, a: IrValue, b: IrValue) -> IrValue:
        """Writes the comparison `name`, such as "lt". Only "ne" is true if an operand is NaN."""
        if a.dtype.kind == "f":
            test = "fcmp une" if name == "ne" else f"fcmp o{name}"
        else:
            sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
            test = f"icmp {sign}{name}"
        return IrValue(self.binary(test, a, b).name, np.dtype(bool))

    def convert(self, a: IrValue, dtype: np.dtype) -> IrValue:
        old = a.dtype
        if dtype.kind == "b":
            return self.compare("ne", a, IrValue("zeroinitializer", old))
        if scalar_type(old) == scalar_type(dtype):
            return IrValue(a.name, dtype)
        if old.kind == "f" and dtype.kind != "f":
            # XLA saturates, and takes NaN to zero.
            how = f"fpto{'s' if dtype.kind == 'i' else 'u'}i.sat.{self._suffix(dtype)}"
            return self._call(f"llvm.{how}.{self._suffix(old)}", dtype, [a])
        sign, grows = "s" if old.kind == "i" else "u", old.itemsize <= dtype.itemsize
        if dtype.kind == "f":
            how = f"{sign}itofp" if old.kind != "f" else "fpext" if grows else "fptrunc"
        else:
            how = "trunc" if not grows else "sext" if sign == "s" else "zext"
        return IrValue(self.line(f"{how} {self.typed(a)} to {self.type(dtype)}"), dtype)

    def _choose(self, which: IrValue, cases: list[IrValue]) -> IrValue:
        """Writes `select_n`, which takes the case with the index `which` in each lane."""
        result = cases[0]
        for k, case in enumerate(cases[1:], 1):
            is_reached = which
            if which.dtype.kind != "b":
                is_reached = self.compare("ge", which, self.splat(str(k), which.dtype))
            result = self.where(is_reached, case, result)
        return result

    def _suffix(self, dtype: np.dtype) -> str:
        """Returns the suffix that names a vector type in an LLVM intrinsic, such as "v4f64"."""
        return f"v{self.vector_width}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _intrinsic(self, name: str, a: IrValue) -> IrValue:
        return self._call(f"llvm.{name}.{self._suffix(a.dtype)}", a.dtype, [a])

    def _call(self, function: str, dtype: np.dtype, operands: list[IrValue]) -> IrValue:
        kinds = [self.type(operand.dtype) for operand in operands]
        names = [operand.name for operand in operands]
        return IrValue(self._call_typed(function, self.type(dtype), kinds, names), dtype)

    def _call_typed(self, function: str, result: str, kinds: list[str], names: list[str]) -> str:
        """Declares and calls a pure function, given the LLVM types of its result and operands."""
        # Without `memory(none)`, a store would have to wait for each call.
        self.declarations[f"declare {result} @{function}({', '.join(kinds)}) memory(none)"] = None
        operands = ", ".join(f"{kind} {name}" for kind, name in zip(kinds, names, strict=True))
        return self.line(f"call {result} @{function}({operands})")

    def _by_halves(self, function: str, dtype: np.dtype, operands: list[IrValue]) -> IrValue:
        """Calls a function on each half of the lanes, for a pack that fills two SIMD vectors."""
        half = self.vector_width // 2
        kind, results = f"<{half} x {scalar_type(dtype)}>", []

        def shuffled(first: str, second: str, lanes: range) -> str:
            mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
            return self.line(f"shufflevector {first}, {second}, {mask}")

        for lanes in (range(half), range(half, 2 * half)):
            names = [shuffled(self.typed(a), self.typed(a), lanes) for a in operands]
            results.append(f"{kind} {self._call_typed(function, kind, [kind] * len(names), names)}")
        return IrValue(shuffled(results[0], results[1], range(2 * half)), dtype)

    def _libm(self, name: str, operands: list[IrValue]) -> IrValue:
        """Calls a C math function, on whole vectors if the system can, and else lane by lane."""
        dtype, count = operands[0].dtype, len(operands)
        vectors = self.vector_width * dtype.itemsize // system.vector_bytes()
        if vectors and (function := jit.vector_function(name, dtype, count)):
            return (self._call if vectors == 1 else self._by_halves)(function, dtype, operands)
        scalar, result = scalar_type(dtype), "poison"
        for lane in range(self.vector_width):
            names = [self.line(f"extractelement {self.typed(a)}, i64 {lane}") for a in operands]
            lane_result = self._call_typed(
                str(jit.scalar_function(name, dtype)), scalar, [scalar] * count, names
            )
            result = self.line(
                f"insertelement {self.type(dtype)} {result}, {scalar} {lane_result}, i64 {lane}"
            )
        return IrValue(result, dtype)
