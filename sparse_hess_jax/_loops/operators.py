"""Python's operators and a few of its functions, as LLVM instructions with Python's meaning."""

import ast
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .code import Code
from .values import (
    BOOL,
    FLOAT,
    INT,
    Kind,
    Unsupported,
    Value,
    common_kind,
    constant,
    scalar,
    tuple_of,
)

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}
_SHIFTS = {ast.LShift: "shl", ast.RShift: "ashr"}
# The predicates for integers and for floats. Only `!=` holds for NaN.
_COMPARISONS = {
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
}


def binary(code: Code, operator: Any, left: Value, right: Value) -> Value:
    """Applies a binary operator, which is given as its class in `ast`."""
    kind = common_kind([left.kind, right.kind])
    if operator is ast.Pow:
        return _power(code, left, right)
    if operator is ast.Div or (operator in _ARITHMETIC and _is_real(kind)):
        name, (a, b) = _ARITHMETIC.get(operator, "div"), _as_reals(code, left, right)
        return scalar(a.kind, code.emit(f"f{name} {code.float_flags} {a.typed[0]}, {b.parts[0]}"))
    if operator in (ast.FloorDiv, ast.Mod):
        return _divmod(code, left, right).items()[operator is ast.Mod]
    if operator in _BITWISE and kind.name in ("bool", "mask"):
        return scalar(kind, code.emit(f"{_BITWISE[operator]} {left.typed[0]}, {right.parts[0]}"))
    if (instruction := (_ARITHMETIC | _BITWISE | _SHIFTS).get(operator)) is None:
        raise Unsupported(f"the operator {operator.__name__} is not known")
    return scalar(INT, code.emit(f"{instruction} i64 {code.integer(left)}, {code.integer(right)}"))


def unary(code: Code, operator: Any, operand: Value) -> Value:
    if operator is ast.Not:
        return scalar(BOOL, code.emit(f"xor i1 {code.truth(operand)}, true"))
    if operator is ast.Invert:
        return binary(code, ast.BitXor, operand, constant(-1))
    if operator is ast.UAdd:
        return operand
    if _is_real(operand.kind):
        return scalar(operand.kind, code.emit(f"fneg {operand.typed[0]}"))
    if operand.literal is not None:
        return constant(-operand.literal)
    return binary(code, ast.Sub, constant(0), operand)


def compare(code: Code, operator: Any, left: Value, right: Value) -> str:
    """Returns the flag that a comparison of two numbers gives."""
    return code.truth(comparison(code, operator, left, right))


def comparison(code: Code, operator: Any, left: Value, right: Value) -> Value:
    """Returns the boolean that a comparison gives, or for a pack the mask."""
    if operator not in _COMPARISONS:
        raise Unsupported(f"the comparison {operator.__name__} is not known")
    for_integers, for_floats = _COMPARISONS[operator]
    if _is_real(left.kind) or _is_real(right.kind):
        a, b = _as_reals(code, left, right)
        kind = BOOL if a.kind == FLOAT else Kind("mask", a.kind.detail)
        return scalar(kind, code.emit(f"fcmp {for_floats} {a.typed[0]}, {b.parts[0]}"))
    operands = f"i64 {code.integer(left)}, {code.integer(right)}"
    return scalar(BOOL, code.emit(f"icmp {for_integers} {operands}"))


def select(code: Code, flag: str, if_set: Value, otherwise: Value) -> Value:
    """Returns one of two numbers, both of which have been computed."""
    return _where(code, scalar(BOOL, flag), if_set, otherwise)


def _where(code: Code, condition: Value, if_set: Value, otherwise: Value) -> Value:
    if condition.kind.name == "mask":
        kind = Kind("pack", condition.kind.detail)
    else:
        condition = scalar(BOOL, code.truth(condition))
        kind = common_kind([if_set.kind, otherwise.kind])
    (first,), (second,) = (code.widened(value, kind).typed for value in (if_set, otherwise))
    return scalar(kind, code.emit(f"select {condition.typed[0]}, {first}, {second}"))


def _any(code: Code, mask: Value) -> Value:
    if mask.kind.name != "mask":
        raise Unsupported("np.any takes only the comparison of a pack")
    bits = code.emit(f"bitcast {mask.typed[0]} to i{mask.kind.detail}")
    return scalar(BOOL, code.emit(f"icmp ne i{mask.kind.detail} {bits}, 0"))


def _is_real(kind: Kind) -> bool:
    return kind.name in ("float", "pack")


def _as_reals(code: Code, *operands: Value) -> list[Value]:
    """Returns the operands as floats, or as packs if one of them is a pack."""
    kind = common_kind([FLOAT, *(operand.kind for operand in operands)])
    return [code.widened(operand, kind) for operand in operands]


def _divmod(code: Code, left: Value, right: Value) -> Value:
    """Divides integers and rounds down. A divisor of zero is taken for 1, as it would crash."""
    if (known := right.literal) is not None and known > 0 and known.bit_count() == 1:
        quotient = binary(code, ast.RShift, left, constant(known.bit_length() - 1))
        return tuple_of([quotient, binary(code, ast.BitAnd, left, constant(known - 1))])
    right = select(code, code.truth(right), right, constant(1))
    operands = f"i64 {code.integer(left)}, {code.integer(right)}"
    quotient, rest = (scalar(INT, code.emit(f"{name} {operands}")) for name in ("sdiv", "srem"))
    # LLVM rounds towards zero, which is upwards if a remainder and the divisor differ in sign.
    signs_differ = compare(code, ast.Lt, binary(code, ast.BitXor, rest, right), constant(0))
    is_high = code.emit(f"and i1 {signs_differ}, {code.truth(rest)}")
    quotient = binary(code, ast.Sub, quotient, scalar(BOOL, is_high))
    return tuple_of([quotient, select(code, is_high, binary(code, ast.Add, rest, right), rest)])


def _power(code: Code, base: Value, exponent: Value) -> Value:
    if exponent.literal == 2:
        return binary(code, ast.Mult, base, base)
    if FLOAT not in (base.kind, exponent.kind):
        raise Unsupported("the only power of an integer is its square")
    return _of_floats("pow", code, base, exponent)


def _of_floats(name: str, code: Code, *operands: Value) -> Value:
    reals = _as_reals(code, *operands)
    kind, typed = reals[0].kind, (real.typed[0] for real in reals)
    suffix = "f64" if kind == FLOAT else f"v{kind.detail}f64"
    return scalar(kind, code.call(kind.types[0], f"llvm.{name}.{suffix}", *typed))


def _extreme(beats: Any, code: Code, *operands: Value) -> Value:
    """Returns a minimum or maximum. As in Python, the first operand stays unless one `beats` it."""
    if len(operands) < 2:
        raise Unsupported("min and max need at least two numbers")
    return reduce(lambda a, b: _where(code, comparison(code, beats, b, a), b, a), operands)


def _absolute(code: Code, number: Value) -> Value:
    if _is_real(number.kind):
        return _of_floats("fabs", code, number)
    return _extreme(ast.Gt, code, number, unary(code, ast.USub, number))


def _length(_: Code, array: Value) -> Value:
    if array.kind.name != "array":
        raise Unsupported("only an array has a length")
    return scalar(INT, array.parts[1])


def _to_integer(code: Code, number: Value) -> Value:
    if number.kind != FLOAT:
        return code.widened(number, INT)
    return scalar(INT, code.emit(f"fptosi {number.typed[0]} to i64"))


# The functions that a loop may call, each with the function that writes its instructions.
LIBRARY: dict[Any, Callable[..., Value]] = {
    abs: _absolute,
    divmod: _divmod,
    float: lambda code, number: code.widened(number, FLOAT),
    int: _to_integer,
    len: _length,
    max: partial(_extreme, ast.Gt),
    min: partial(_extreme, ast.Lt),
    math.log: partial(_of_floats, "log"),
    math.sqrt: partial(_of_floats, "sqrt"),
    np.sqrt: partial(_of_floats, "sqrt"),
    np.copysign: partial(_of_floats, "copysign"),
    np.isnan: lambda code, number: comparison(code, ast.NotEq, number, number),
    np.any: _any,
    np.where: _where,
}
