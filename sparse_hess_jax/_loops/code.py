"""Writes the LLVM text of one function: its blocks, its conversions and its use of memory."""

from collections.abc import Sequence

import numpy as np

from .values import (
    BOOL,
    FLOAT,
    INT,
    NUMBERS,
    Kind,
    Unsupported,
    Value,
    common_kind,
    scalar,
    tuple_of,
)

_WIDENINGS = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}
# A value at the end of a block, on its way to where several paths meet.
Arrival = tuple[str, Value]


class Code:
    """A function under construction. New instructions go to the end of the current `block`.

    `declarations` collects the lines that the whole module needs for this function. `float_flags`
    are LLVM's fast-math flags for its arithmetic.
    """

    def __init__(self, declarations: set[str], float_flags: str = "") -> None:
        self.declarations, self.float_flags = declarations, float_flags
        self.attributes: set[str] = set()
        self._blocks: dict[str, list[str]] = {}
        self._on_stack: list[str] = []
        self._registers = 0
        self.block = self.new_block()

    def register(self) -> str:
        self._registers += 1
        return f"%r{self._registers}"

    def do(self, instruction: str) -> None:
        self._blocks[self.block].append(instruction)

    def emit(self, instruction: str) -> str:
        """Adds an instruction, and returns the register that holds its result."""
        self.do(f"{(register := self.register())} = {instruction}")
        return register

    def on_stack(self, llvm_type: str) -> str:
        """Returns a pointer to memory that lasts until the function returns."""
        self._on_stack.append(f"{(register := self.register())} = alloca {llvm_type}")
        return register

    def call(self, result: str, name: str, *typed: str) -> str:
        """Declares and calls a function of LLVM or of the C library. Returns its result, if any."""
        types = ", ".join(argument.rpartition(" ")[0] for argument in typed)
        self.declarations.add(f"declare {result} @{name}({types})")
        instruction = f"call {result} @{name}({', '.join(typed)})"
        if result != "void":
            return self.emit(instruction)
        self.do(instruction)
        return ""

    def new_block(self) -> str:
        self._blocks[label := f"b{len(self._blocks)}"] = []
        return label

    def jump(self, target: str, then: str | None = None) -> None:
        """Ends the block with a jump. Writing goes on in the block `then`, or else at `target`."""
        self.do(f"br label %{target}")
        self.block = then or target

    def branch(self, flag: str) -> str:
        """Goes on in a block that runs if `flag` is set. Returns the block for the other case."""
        yes, no = self.new_block(), self.new_block()
        self.do(f"br i1 {flag}, label %{yes}, label %{no}")
        self.block = yes
        return no

    def join(self, arrivals: Sequence[Arrival]) -> Value:
        """Lets several blocks meet in a new one, and returns the value of whichever ran."""
        kind, meeting = common_kind([value.kind for _, value in arrivals]), self.new_block()
        sources = []
        for self.block, value in arrivals:
            sources.append([f"[{part}, %{self.block}]" for part in self.widened(value, kind).parts])
            self.jump(meeting)
        columns = zip(kind.types, *sources, strict=True)
        return Value(kind, tuple(self.emit(f"phi {t} {', '.join(rest)}") for t, *rest in columns))

    def widened(self, value: Value, kind: Kind) -> Value:
        """Converts a value to a kind that holds it without loss, or raises."""
        if value.kind == kind:
            return value
        if common_kind([value.kind, kind]) != kind:
            raise Unsupported(f"a value of kind {value.kind.name} does not fit in kind {kind.name}")
        if kind.name == "tuple":
            return tuple_of(list(map(self.widened, value.items(), kind.detail)))
        if kind.name == "pack":
            one = self.emit(f"bitcast double {self.real(value)} to <1 x double>")
            spread = f"<1 x double> {one}, <1 x double> poison, <{kind.detail} x i32>"
            return scalar(kind, self.emit(f"shufflevector {spread} zeroinitializer"))
        widening = _WIDENINGS[value.kind, kind]
        return scalar(kind, self.emit(f"{widening} {value.typed[0]} to {kind.types[0]}"))

    def integer(self, value: Value) -> str:
        return self.widened(value, INT).parts[0]

    def real(self, value: Value) -> str:
        return self.widened(value, FLOAT).parts[0]

    def truth(self, value: Value) -> str:
        if value.kind not in NUMBERS:
            raise Unsupported(f"a value of kind {value.kind.name} is neither true nor false")
        if value.kind == BOOL:
            return value.parts[0]
        test = "icmp ne i64 {}, 0" if value.kind == INT else "fcmp une double {}, 0.0"
        return self.emit(test.format(value.parts[0]))

    def pointer(self, address: Value) -> str:
        return self.emit(f"inttoptr i64 {self.integer(address)} to ptr")

    def element(self, pointer: str, itemsize: int, index: str) -> str:
        """Returns a pointer that lies `index` items of `itemsize` bytes after `pointer`."""
        return self.emit(f"getelementptr [{itemsize} x i8], ptr {pointer}, i64 {index}")

    def load(self, pointer: str, dtype: np.dtype) -> Value:
        """Reads a number, and widens it. A record is not read, but referred to."""
        if dtype.names:
            return scalar(Kind("record", dtype), pointer)
        stored, kind = _stored_type(dtype), _kind_in_registers(dtype)
        number = self.emit(f"load {stored}, ptr {pointer}, align 1")
        if dtype.kind == "b":
            return scalar(BOOL, self.emit(f"icmp ne i8 {number}, 0"))
        if stored != kind.types[0]:
            widening = {"f": "fpext", "i": "sext", "u": "zext"}[dtype.kind]
            number = self.emit(f"{widening} {stored} {number} to {kind.types[0]}")
        return scalar(kind, number)

    def store(self, value: Value, pointer: str, dtype: np.dtype) -> None:
        """Writes a number, which is rounded or cut to the width of `dtype`."""
        stored, kind = _stored_type(dtype), _kind_in_registers(dtype)
        if dtype.kind == "b":
            value = scalar(BOOL, self.truth(value))
        number = self.widened(value, kind).parts[0]
        if stored != kind.types[0]:
            narrowing = "fptrunc" if kind == FLOAT else "trunc"
            number = self.emit(f"{narrowing} {kind.types[0]} {number} to {stored}")
        self.do(f"store {stored} {number}, ptr {pointer}, align 1")

    def definition(self, signature: str) -> str:
        """Returns the whole function, given its text from the linkage to the parameters."""
        lines = [f"define {signature} {' '.join(sorted(self.attributes))} nounwind {{", "start:"]
        lines += [*self._on_stack, "br label %b0"]
        for label, instructions in self._blocks.items():
            lines += [f"{label}:", *instructions]
        return "\n".join([*lines, "}"])


def _kind_in_registers(dtype: np.dtype) -> Kind:
    return Kind("pack", dtype.shape[0]) if dtype.shape else FLOAT if dtype.kind == "f" else INT


def _stored_type(dtype: np.dtype) -> str:
    if dtype.ndim == 1 and dtype.base == np.float64:
        return _kind_in_registers(dtype).types[0]
    if dtype.kind in "biu" and dtype.isnative:
        return f"i{8 * dtype.itemsize}"
    if dtype in (np.float32, np.float64):
        return "float" if dtype == np.float32 else "double"
    raise Unsupported(f"a loop cannot read or write {dtype}")
