"""Builds the nodes of an expression graph, simplifies them, and reuses equal ones.

`nodes.py` explains the kinds of node. An `Op` is a jaxpr equation, and a `Var` is its array.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from functools import cache, partial, reduce
from typing import Any

import jax
import numpy as np

from ..._program.constants import evaluate, is_understood
from ..._program.control import custom_body
from ..._program.derivatives import tangent_program
from ..._program.moves import MOVES
from ..._program.program import Op, Program, Var, trace
from .nodes import (
    CALL,
    CONSTANT,
    DATA,
    ELEMENTWISE,
    PARAMETER,
    RECOMPUTABLE,
    TABLE,
    TANGENT,
    VECTOR,
    WITH_RULE,
    CannotUnroll,
    Node,
)

# The comparison that is true if its first operand is the result of each of these primitives.
_WINS = {"max": "ge", "min": "le"}


class Function(ABC):
    """Code with several results that one run computes together, such as a loop.

    Each result that is needed is a `CALL` node, which is the argument `call` of the methods.
    """

    @abstractmethod
    def active(self, call: Node) -> list[int]:
        """Returns the indices of the operands by which the result has a derivative."""

    @abstractmethod
    def derivative(self, graph: "ExpressionGraph", call: Node, k: int) -> Node:
        """Returns the result's derivative by operand `k`."""

    @abstractmethod
    def work(self, keys: Sequence[Any]) -> tuple[int, float]:
        """Returns about how many operations are compiled for these results, and how many run."""

    def copy(self, graph: "ExpressionGraph", call: Node, operands: Sequence[Node]) -> Node:
        """Returns the result on other `operands`, in code that a back end will run."""
        return graph.call(self, call.key, operands, call.dtype)


class ExpressionGraph:
    """Builds nodes, simplifies them, and reuses any equal node that already exists.

    It raises `CannotUnroll` if it would need more than `most_nodes` nodes.
    """

    def __init__(self, most_nodes: int) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.most_nodes = most_nodes
        # Whether folded constants have cancelled to zero or decided a comparison. Sparsity
        # detection sees neither, so the graph may then lack dependencies that detection finds.
        self.has_cancelled = False
        # Nodes of this graph that functions have built once and will need again.
        self.notes: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def node(
        self, name: str, operands: Sequence[Node], dtype: np.dtype, detail: Any, key: Hashable
    ) -> Node:
        """Returns the node with these fields, without simplifying it, and makes it if it is new.

        `key` tells apart the nodes that differ only in their `detail`.
        """
        key = (name, dtype, key, *operands)
        if key not in self._nodes:
            if len(self) >= self.most_nodes:
                raise CannotUnroll("its term takes too many operations")
            inherited = operands[:1] if name == WITH_RULE else operands
            is_tangent = name == TANGENT or any(operand.is_tangent for operand in inherited)
            is_zero = _is_zero(name, operands, detail)
            self._nodes[key] = Node(
                name, tuple(operands), dtype, detail, len(self), is_tangent, is_zero
            )
        return self._nodes[key]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        array = np.asarray(value, dtype)
        return self.node(CONSTANT, (), array.dtype, array, array.tobytes())

    def table(self, values: np.ndarray) -> Node:
        """Returns a leaf with one known value for each term, or a constant if all are the same."""
        # The bits are compared, since the two zeros are equal as numbers.
        bits = values.view(f"u{values.itemsize}")
        if (bits == bits[0]).all():
            return self.constant(values[0], values.dtype)
        return self.node(TABLE, (), values.dtype, values, values.tobytes())

    def with_rule(self, value: Node, derivative: Node, reverse_only: bool) -> Node:
        """Returns a node that equals `value`, and has `derivative` as its custom derivative."""
        return self.node(WITH_RULE, (value, derivative), value.dtype, reverse_only, reverse_only)

    def call(
        self, function: Hashable, key: Hashable, operands: Sequence[Node], dtype: np.dtype
    ) -> Node:
        """Returns the result of a `Function` that is named by `key`."""
        return self.node(CALL, operands, dtype, (function, key), (function, key))

    def parameter(self, key: Hashable, dtype: np.dtype) -> Node:
        return self.node(PARAMETER, (), dtype, key, key)

    def tangent(self, node: Node) -> Node:
        """Returns a placeholder for the tangent of `node`, or zero for data and constants."""
        if node.name in (DATA, TABLE, CONSTANT, RECOMPUTABLE):
            return self.constant(0, node.dtype)
        return self.node(TANGENT, (node,), node.dtype, None, None)

    def lax(self, name: str, *operands: Node, drops_zeros: bool = True) -> Node:
        """Applies the function of that name in `jax.lax`. For `drops_zeros`, see `apply`."""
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
        """Adds a scalar program, such as a derivative rule, to the graph, and returns its outputs.

        `is_final` says that the outputs will not be differentiated again.
        """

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
        """Inlines a `custom_jvp` call, and keeps its rule if a later derivative needs that."""
        body, rule = _scalar_programs(op)
        if is_final or any(operand.is_tangent for operand in operands):
            return self.run(body, operands, is_final)
        results = self.run(rule, [*operands, *map(self.tangent, operands)], is_final=True)
        pairs = zip(results[: len(op.outputs)], results[len(op.outputs) :], strict=True)
        return [self.with_rule(*pair, reverse_only=False) for pair in pairs]

    def apply(self, op: Op, operands: Sequence[Node], drops_zeros: bool = True) -> Node:
        """Returns the simplified node for an elementwise `op`, which may be traced with any shapes.

        Dropping zeros turns `0 * x` into `0`, and `0 + x` into `x`. That keeps derivatives short,
        but it can change the sign of a zero, which `atan2` or a division would show. So the user's
        own values are computed with `drops_zeros=False`.
        """
        name, dtype = op.name, op.outputs[0].dtype
        if name == "add_any":
            return self.lax("add", *operands, drops_zeros=drops_zeros)
        if all(operand.name == CONSTANT for operand in operands):
            folded = self.constant(evaluate(op, [o.detail for o in operands])[0], dtype)
            was_zero = _is_zero(name, operands, op)
            self.has_cancelled |= dtype.kind == "b" or (folded.is_zero and not was_zero)
            return folded
        if name == "eq" and operands[1].name in _WINS and operands[0] in operands[1].operands:
            # JAX 0.10 differentiates `max` by comparing an operand with the result. XLA may compute
            # those in separate loops and round them differently, which would lose the derivative.
            own, (first, second) = operands[0], operands[1].operands
            return self.lax(_WINS[operands[1].name], own, second if own is first else first)
        if operands[-1].dtype == dtype and is_understood(op):
            drops_zeros |= dtype.kind in "biu" or any(operand.is_tangent for operand in operands)
            simpler = self._without_zeros(name, *operands) if drops_zeros else None
            if simpler := simpler or self._simplified(op, drops_zeros, *operands):
                return simpler
        if name in ("add", "mul"):
            operands = sorted(operands, key=lambda operand: operand.number)
        return self.node(name, operands, dtype, op, parameters(op))

    def _without_zeros(self, name: str, a: Node, *trailing: Node) -> Node | None:
        """Returns the result if a zero operand decides it up to a zero's sign, and else None."""
        if name not in ("add", "sub", "mul", "div") or not (a.is_zero or trailing[0].is_zero):
            return None
        (b,), zero = trailing, self.constant(0, a.dtype)
        if name == "mul" or (name != "div" and a.is_zero and b.is_zero):
            return zero
        if name == "div":
            return zero if a.is_zero else None
        if b.is_zero:
            return a
        return b if name == "add" else self.lax("neg", b)

    def _simplified(self, op: Op, drops_zeros: bool, a: Node, *trailing: Node) -> Node | None:
        """Returns a simpler node for the operation, or None if no identity applies.

        The identities change no bit of any number, except for a zero's sign with `drops_zeros`.
        Minus signs move outwards, so that entries which differ only in sign share their work.
        """
        name, b = op.name, trailing[0] if trailing else a
        lax = partial(self.lax, drops_zeros=drops_zeros)
        if name == "convert_element_type" or (name == "integer_pow" and op.params["y"] == 1):
            return a
        if name == "stop_gradient" and a.is_tangent:
            return a
        if name == "neg" and a.name == "neg":
            return a.operands[0]
        if name == "select_n":
            if a.name == CONSTANT:
                return trailing[int(a.detail)]
            return b if all(case is b for case in trailing) else None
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
    """Returns a key of the parameters that affect an elementwise operation, apart from dtypes."""
    settings = op.settings.items()
    return tuple((name, repr(value)) for name, value in settings if name != "new_dtype")


def _is_zero(name: str, operands: Sequence[Node], detail: Any) -> bool:
    """Returns whether a node with these fields is zero for all finite operands."""
    if name in (CONSTANT, TABLE):
        return not detail.any()
    if name == VECTOR:
        return not detail
    if name == "mul":
        return any(operand.is_zero for operand in operands)
    if name in ("div", "neg", "convert_element_type", "stop_gradient"):
        return operands[0].is_zero
    cases = operands[1:] if name == "select_n" else operands
    return name in ("add", "sub", "select_n") and all(case.is_zero for case in cases)


@cache
def _prototype(name: str, *dtypes: np.dtype) -> Op:
    """Returns the `Op` that the `jax.lax` function `name` traces to on scalars of these dtypes."""
    return trace(getattr(jax.lax, name), *(Var((), dtype) for dtype in dtypes)).ops[-1]


@cache
def _conversion(old: np.dtype, new: np.dtype) -> Op:
    """Returns the `Op` that converts a scalar from the dtype `old` to `new`."""
    return trace(lambda value: jax.lax.convert_element_type(value, new), Var((), old)).ops[-1]


@cache
def _scalar_programs(op: Op) -> tuple[Program, Program]:
    """Returns the body and the JVP rule of a custom function that one of JAX's own rules calls."""
    if not all(var.inexact for var in op.inputs + op.outputs):
        raise CannotUnroll("a derivative rule calls a custom function of integers")
    return custom_body(op), tangent_program(op, list(range(len(op.inputs))))
