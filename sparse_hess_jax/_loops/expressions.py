"""Translates the expressions of one function into LLVM instructions."""

import ast
import builtins
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .code import Arrival, Code
from .operators import binary, compare, comparison, select, unary
from .values import INT, Kind, Unsupported, Value, constant, scalar, tuple_of


class Expressions:
    """Evaluates expressions into `code`, and holds the function's variables.

    `global_names` are the names of the function's module. `call(function, arguments)` translates a
    call of another function.
    """

    def __init__(
        self, code: Code, global_names: Mapping[str, Any], call: Callable[[Any, list[Value]], Value]
    ) -> None:
        self._code, self._globals, self._call = code, global_names, call
        # Each variable's kind, with a pointer to the stack for each part. LLVM moves these into
        # registers.
        self.variables: dict[str, Value] = {}

    def read(self, name: str) -> Value:
        if name in self.variables:
            kind, slots = self.variables[name]
            loads = map("load {}, ptr {}".format, kind.types, slots)
            return Value(kind, tuple(map(self._code.emit, loads)))
        if name not in self._globals and not hasattr(builtins, name):
            raise Unsupported(f"{name} is read above its first assignment")
        return constant(self._globals.get(name, getattr(builtins, name, None)))

    def write(self, name: str, value: Value) -> None:
        code = self._code
        if name == "_":
            return
        if name not in self.variables:
            self.variables[name] = Value(value.kind, tuple(map(code.on_stack, value.kind.types)))
        kind, slots = self.variables[name]
        for part, slot in zip(code.widened(value, kind).typed, slots, strict=True):
            code.do(f"store {part}, ptr {slot}")

    def value(self, node: ast.expr) -> Value:
        code = self._code
        match node:
            case ast.Constant(value=thing):
                return constant(thing)
            case ast.Name(id=name):
                return self.read(name)
            case ast.Tuple(elts=items):
                return tuple_of(self.values(items))
            case ast.BinOp(left=left, op=operator, right=right):
                return binary(code, type(operator), self.value(left), self.value(right))
            case ast.UnaryOp(op=operator, operand=operand):
                return unary(code, type(operator), self.value(operand))
            case ast.BoolOp(op=operator, values=operands):
                goes_on_if = isinstance(operator, ast.And)
                return self._short_circuit(map(self.value, operands), goes_on_if)
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                return comparison(code, type(operator), self.value(left), self.value(right))
            case ast.Compare():
                return self._short_circuit(self._comparisons(node), goes_on_if=True)
            case ast.IfExp(test=test, body=if_true, orelse=if_false):
                otherwise = code.branch(code.truth(self.value(test)))
                first = self._arrival(self.value(if_true))
                code.block = otherwise
                return code.join([first, self._arrival(self.value(if_false))])
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(self.value(owner), name)
            case ast.Subscript(value=owner, slice=index):
                return self.item(self.value(owner), self.value(index))
            case ast.Call(func=function, args=arguments, keywords=[]):
                return self._call(self.value(function).kind.detail, self.values(arguments))
        raise Unsupported(f"the expression {ast.unparse(node)} is not known")

    def values(self, nodes: Sequence[ast.expr]) -> list[Value]:
        """Evaluates the items of a tuple or the arguments of a call, which may have stars."""
        values = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                values += self.value(node.value).items()
            else:
                values.append(self.value(node))
        return values

    def place(self, node: ast.expr) -> tuple[str, np.dtype]:
        """Returns the pointer to an element or a field that is to be written, and its dtype."""
        match node:
            case ast.Attribute(value=owner, attr=name):
                return self._field(self.value(owner), name)
            case ast.Subscript(value=owner, slice=index):
                kind, (pointer, *shape) = self._part(self.value(owner), self.value(index))
                if not shape:
                    return pointer, kind.detail
        raise Unsupported(f"{ast.unparse(node)} is no single number that can be written")

    def item(self, owner: Value, index: Value) -> Value:
        """Returns `owner[index]`."""
        if owner.kind.name == "tuple" and index.literal is not None:
            return owner.items()[index.literal]
        part = self._part(owner, index)
        return part if part.kind.ndim else self._code.load(part.parts[0], part.kind.detail)

    def _part(self, owner: Value, index: Value) -> Value:
        """Returns the part of an array at some leading indices. One element has no dimensions."""
        code, (name, dtype, ndim) = self._code, owner.kind
        indices = index.items() if index.kind.name == "tuple" else [index]
        if name == "pointer":
            pointer = code.element(owner.parts[0], dtype.itemsize, code.integer(index))
            return scalar(Kind("array", dtype), pointer)
        if name != "array" or len(indices) > ndim:
            raise Unsupported(f"a value of kind {name} cannot take these indices")
        offset = constant(0)
        for axis, length in enumerate(_shape(owner)):
            offset = binary(code, ast.Mult, offset, length)
            if axis < len(indices):
                # As in Python, a negative index counts from the end.
                is_negative = compare(code, ast.Lt, indices[axis], constant(0))
                offset = binary(code, ast.Add, offset, indices[axis])
                offset = binary(
                    code, ast.Add, offset, select(code, is_negative, length, constant(0))
                )
        pointer = code.element(owner.parts[0], dtype.itemsize, code.integer(offset))
        kind = Kind("array", dtype, ndim - len(indices))
        return Value(kind, (pointer, *owner.parts[1 + len(indices) :]))

    def _attribute(self, owner: Value, name: str) -> Value:
        if owner.kind.name == "static":
            return constant(getattr(owner.kind.detail, name))
        if owner.kind.name == "array" and name == "shape":
            return tuple_of(_shape(owner))
        if owner.kind.name == "array" and name == "size":
            return reduce(partial(binary, self._code, ast.Mult), _shape(owner))
        return self._code.load(*self._field(owner, name))

    def _field(self, record: Value, name: str) -> tuple[str, np.dtype]:
        if record.kind.name != "record" or name not in record.kind.detail.names:
            raise Unsupported(f"this {record.kind.name} has no attribute {name}")
        dtype, offset = record.kind.detail.fields[name]
        return self._code.element(record.parts[0], 1, offset), dtype

    def _comparisons(self, node: ast.Compare) -> Iterable[Value]:
        """Yields the links of a chain such as `a < b < c`, each evaluated only when asked for."""
        left = self.value(node.left)
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            right = self.value(operand)
            yield comparison(self._code, type(operator), left, right)
            left = right

    def _short_circuit(self, operands: Iterable[Value], goes_on_if: bool) -> Value:
        """Returns the first operand whose truth is not `goes_on_if`, or else the last."""
        code, arrivals = self._code, []
        for value in operands:
            flag = code.truth(value)
            stop = code.branch(flag if goes_on_if else code.emit(f"xor i1 {flag}, true"))
            arrivals.append((stop, value))
        return code.join([*arrivals, self._arrival(value)])

    def _arrival(self, value: Value) -> Arrival:
        return self._code.block, value


def _shape(array: Value) -> list[Value]:
    return [scalar(INT, length) for length in array.parts[1:]]
