"""Straight-line scalar code for one term, in which equal work appears once.

A node is one number for each term of a group. Nothing here knows how it will be emitted.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from typing import Any

import jax
import numpy as np

from ..._program.constants import evaluate, is_understood
from ..._program.control import custom_body
from ..._program.derivatives import tangent_program
from ..._program.moves import MOVES
from ..._program.program import Op, Program, Var, trace

# The leaves: an element of x, an element of a run-time array, a number for each term that is
# known now, and one number.
VARIABLE, DATA, TABLE, CONSTANT = "variable", "data", "table", "constant"
# A custom rule. `WITH_RULE` is its first operand, but has its second as its derivative. That one
# is linear in `TANGENT` nodes, each of which stands for a change in its own operand.
WITH_RULE, TANGENT = "with_rule", "tangent"
# An element of data, its first operand, which its second computes without the array. Only the first
# has a derivative.
SHORTCUT = "shortcut"
# In a table of rows or columns, it stands for one that a term does not have.
ABSENT = -1

ELEMENTWISE = frozenset(
    """
    abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp convert_element_type cos cosh cospi digamma div eq erf
    erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma igamma_grad_a igammac
    integer_pow is_finite le lgamma log log1p log2 log2p1 logistic lt max min mul ne neg not
    one_minus_square or polygamma polynomial pow regularized_incomplete_beta rem round rsqrt
    select_n sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor zeta
    """.split()  # noqa: SIM905
)


class CannotUnroll(Exception):
    """The message says why, for an engine's `repr`."""


@dataclass(eq=False, slots=True)
class Node:
    # One of the kinds above, or the name of a primitive.
    name: str
    operands: tuple["Node", ...]
    dtype: np.dtype
    # A primitive's operation; a leaf's positions or values; whether a rule is for reverse only.
    detail: Any
    number: int
    is_tangent: bool
    # Whether it is zero for all finite operands. Its sign may still depend on them.
    is_zero: bool

    def equals(self, value: float) -> bool:
        return self.name == CONSTANT and bool(self.detail == value)

    @property
    def is_negative(self) -> bool:
        """Whether it is a constant with its sign bit set, as a negative zero is too."""
        return self.name == CONSTANT and bool(np.signbit(float(self.detail)))


@dataclass(eq=False)
class Lanes:
    """One flat position in an array for each term. Equal ones are one object.

    A term that does not read the array, as beside a `pad`, is not `present`. It repeats the
    position of one that does, so that it computes nothing new, and its derivatives are dropped.
    """

    positions: np.ndarray
    present: np.ndarray

    @cached_property
    def is_shared(self) -> bool:
        return bool((self.positions == self.positions[0]).all())


class ExpressionGraph:
    def __init__(self, most_nodes: int) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.most_nodes = most_nodes
        # Whether constants have cancelled or decided a comparison, which detection does not see.
        self.has_cancelled = False

    def __len__(self) -> int:
        return len(self._nodes)

    def node(
        self, name: str, operands: Sequence[Node], dtype: np.dtype, detail: Any, key: Hashable
    ) -> Node:
        """`key` tells apart the nodes that differ only in their `detail`."""
        key = (name, dtype, key, *operands)
        if key not in self._nodes:
            if len(self) >= self.most_nodes:
                raise CannotUnroll("its term takes too many operations")
            inherited = operands[:1] if name == WITH_RULE else operands
            is_tangent = name == TANGENT or any(operand.is_tangent for operand in inherited)
            facts = is_tangent, _is_zero(name, operands, detail)
            self._nodes[key] = Node(name, tuple(operands), dtype, detail, len(self), *facts)
        return self._nodes[key]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        array = np.asarray(value, dtype)
        return self.node(CONSTANT, (), array.dtype, array, array.tobytes())

    def table(self, values: np.ndarray) -> Node:
        # The bits are compared, since the two zeros are equal as numbers.
        bits = values.view(f"u{values.itemsize}")
        if (bits == bits[0]).all():
            return self.constant(values[0], values.dtype)
        return self.node(TABLE, (), values.dtype, values, values.tobytes())

    def with_rule(self, value: Node, derivative: Node, reverse_only: bool) -> Node:
        return self.node(WITH_RULE, (value, derivative), value.dtype, reverse_only, reverse_only)

    def tangent(self, node: Node) -> Node:
        if node.name in (DATA, TABLE, CONSTANT, SHORTCUT):
            return self.constant(0, node.dtype)
        return self.node(TANGENT, (node,), node.dtype, None, None)

    def lax(self, name: str, *operands: Node, drops_zeros: bool = True) -> Node:
        """The function of that name in `jax.lax`."""
        prototype = _prototype(name, *(operand.dtype for operand in operands))
        return self.apply(prototype, operands, drops_zeros)

    def sum(self, terms: Iterable[Node], dtype: np.dtype) -> Node:
        return reduce(lambda a, b: self.lax("add", a, b), terms, self.constant(0, dtype))

    def where(self, condition: Node, chosen: Node, otherwise: Node) -> Node:
        return self.lax("select_n", condition, otherwise, chosen)

    def convert(self, node: Node, dtype: np.dtype) -> Node:
        return node if node.dtype == dtype else self.apply(_conversion(node.dtype, dtype), [node])

    def run(
        self, program: Program, inputs: Sequence[Node], is_final: bool, drops_zeros: bool = True
    ) -> list[Node]:
        """A primitive's derivative rule on scalars. Unless final, it is differentiated again."""

        def apply(op: Op, operands: list[Node]) -> list[Node]:
            if op.name in (*MOVES, "reduce_sum") and len(operands) == op.outputs[0].size == 1:
                return operands
            if op.name == "custom_jvp_call":
                return self._custom_call(op, operands, is_final)
            if op.name not in ELEMENTWISE:
                raise CannotUnroll(f"a derivative rule uses {op.name}")
            return [self.apply(op, operands, drops_zeros)]

        return program.interpret(inputs, apply, lambda var: self.constant(var.value, var.dtype))

    def _custom_call(self, op: Op, operands: list[Node], is_final: bool) -> list[Node]:
        body, rule = _scalar_programs(op)
        if is_final or any(operand.is_tangent for operand in operands):
            return self.run(body, operands, is_final)
        results = self.run(rule, [*operands, *map(self.tangent, operands)], is_final=True)
        pairs = zip(results[: len(op.outputs)], results[len(op.outputs) :], strict=True)
        return [self.with_rule(*pair, reverse_only=False) for pair in pairs]

    def apply(self, op: Op, operands: Sequence[Node], drops_zeros: bool = True) -> Node:
        """An elementwise operation, whatever the shapes that it was traced with.

        Dropping zeros turns `0 * x` into `0`, and `0 + x` into `x`. That keeps derivatives short,
        but it can change the sign of a zero, which `atan2` or a division would show. So the
        user's own values are computed with `drops_zeros=False`.
        """
        name, dtype = op.name, op.outputs[0].dtype
        if name == "add_any":
            return self.lax("add", *operands, drops_zeros=drops_zeros)
        if all(operand.name == CONSTANT for operand in operands):
            folded = self.constant(evaluate(op, [o.detail for o in operands])[0], dtype)
            was_zero = _is_zero(name, operands, op)
            self.has_cancelled |= dtype.kind == "b" or (folded.is_zero and not was_zero)
            return folded
        if operands[-1].dtype == dtype and is_understood(op):
            drops_zeros |= dtype.kind in "biu" or any(operand.is_tangent for operand in operands)
            simpler = self._without_zeros(name, *operands) if drops_zeros else None
            if simpler := simpler or self._simplified(op, drops_zeros, *operands):
                return simpler
        if name in ("add", "mul"):
            operands = sorted(operands, key=lambda operand: operand.number)
        return self.node(name, operands, dtype, op, parameters(op))

    def _without_zeros(self, name: str, a: Node, *rest: Node) -> Node | None:
        """The result, if an operand that is zero decides it up to the sign of a zero."""
        if name not in ("add", "sub", "mul", "div") or not (a.is_zero or rest[0].is_zero):
            return None
        (b,), zero = rest, self.constant(0, a.dtype)
        if name == "mul" or (name != "div" and a.is_zero and b.is_zero):
            return zero
        if name == "div":
            return zero if a.is_zero else None
        if b.is_zero:
            return a
        return b if name == "add" else self.lax("neg", b)

    def _simplified(self, op: Op, drops_zeros: bool, a: Node, *rest: Node) -> Node | None:
        """Only what changes no bit of any number, or with `drops_zeros`, just a zero's sign.

        Minus signs move outwards, so that entries which differ only in sign share their work.
        """
        name, b, lax = op.name, rest[0] if rest else a, partial(self.lax, drops_zeros=drops_zeros)
        if name == "convert_element_type" or (name == "integer_pow" and op.params["y"] == 1):
            return a
        if name == "stop_gradient" and a.is_tangent:
            return a
        if name == "neg" and a.name == "neg":
            return a.operands[0]
        if name == "select_n":
            if a.name == CONSTANT:
                return rest[int(a.detail)]
            return b if all(case is b for case in rest) else None
        if name == "sub":
            if b.equals(0) and not b.is_negative:
                return a
            if drops_zeros and (opposite := self._nodes.get((name, a.dtype, (), b, a))):
                return opposite if a is b else lax("neg", opposite)
            return lax("add", a, b.operands[0]) if b.name == "neg" else None
        if name == "div" and b.equals(1):
            return a
        if name == "div" and a.name == "neg":
            return lax("neg", lax("div", a.operands[0], b))
        for one, other in ((a, b), (b, a)) if name in ("add", "mul") else ():
            if name == "add" and one.equals(0) and one.is_negative:
                return other
            if name == "add" and one.name == "neg":
                return lax("sub", other, one.operands[0])
            if name == "mul" and (one.equals(1) or one.equals(-1)):
                return other if one.equals(1) else lax("neg", other)
            if name == "mul" and (one.name == "neg" or (one.is_negative and a.dtype.kind == "f")):
                return lax("neg", lax("mul", lax("neg", one), other))
        return None


def parameters(op: Op) -> Hashable:
    """Those that change what an elementwise operation computes, beside its dtypes."""
    settings = op.settings.items()
    return tuple((name, repr(value)) for name, value in settings if name != "new_dtype")


def _is_zero(name: str, operands: Sequence[Node], detail: Any) -> bool:
    if name in (CONSTANT, TABLE):
        return not detail.any()
    if name == "mul":
        return any(operand.is_zero for operand in operands)
    if name in ("div", "neg", "convert_element_type", "stop_gradient"):
        return operands[0].is_zero
    cases = operands[1:] if name == "select_n" else operands
    return name in ("add", "sub", "select_n") and all(case.is_zero for case in cases)


def without_shortcuts(node: Node) -> Sequence[Node]:
    return node.operands[:1] if node.name == SHORTCUT else node.operands


def without_rules(node: Node) -> Sequence[Node]:
    return node.operands[:1] if node.name == WITH_RULE else node.operands


def in_order(roots: Iterable[Node], edges: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """What `edges(node)` leads to from `roots`, each after its operands."""
    reached, waiting = set(), list(roots)
    while waiting:
        node = waiting.pop()
        if node not in reached:
            reached.add(node)
            waiting += edges(node)
    return sorted(reached, key=lambda node: node.number)


@cache
def _prototype(name: str, *dtypes: np.dtype) -> Op:
    return trace(getattr(jax.lax, name), *(Var((), dtype) for dtype in dtypes)).ops[-1]


@cache
def _conversion(old: np.dtype, new: np.dtype) -> Op:
    return trace(lambda value: jax.lax.convert_element_type(value, new), Var((), old)).ops[-1]


@cache
def _scalar_programs(op: Op) -> tuple[Program, Program]:
    """The body and the rule of a custom function that one of JAX's own rules calls."""
    if not all(var.inexact for var in op.inputs + op.outputs):
        raise CannotUnroll("a derivative rule calls a custom function of integers")
    return custom_body(op), tangent_program(op, list(range(len(op.inputs))))
