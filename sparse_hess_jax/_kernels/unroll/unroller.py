"""Pulling one position for each term back through a program, which gives the term's scalar code."""

import math
from collections.abc import Callable, Generator, Sequence

import numpy as np

from ..._program.constants import is_plain
from ..._program.control import custom_body
from ..._program.program import Op, Var
from ..._program.rounding import jumps
from ..graph.nodes import (
    DATA,
    ELEMENTWISE,
    SHORTCUT,
    TANGENT,
    VARIABLE,
    CannotUnroll,
    ExpressionGraph,
    Lanes,
    Node,
)
from .arrays import Arrays, flat_take
from .expand import LONGEST_SUM


class TooManyVariables(CannotUnroll):
    pass


# A rule yields what it needs to have pulled, and is sent the node. That keeps Python's stack flat.
Pull = Generator[tuple[Var, Lanes], Node, Node]
# From the unroller, the operation, the result that is wanted and its lanes.
UnrollRule = Callable[["Unroller", Op, Var, Lanes], Pull]
RULES: dict[str, UnrollRule] = {}

_POSITIONS_HASHED = 1_000
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# Shortcuts only save time, so they get a small part of a graph's room.
_MOST_SHORTCUTS, _LONGEST_BODY = 128, 200


def rule(*names: str) -> Callable[[UnrollRule], UnrollRule]:
    def register(function: UnrollRule) -> UnrollRule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


class Unroller:
    """For one number of terms."""

    def __init__(self, arrays: Arrays, graph: ExpressionGraph, terms: int) -> None:
        self.arrays, self.graph = arrays, graph
        # Every pull holds a position for each term, so a wide term must be given up early.
        self.variables_left = 0
        self._shortcuts_left = _MOST_SHORTCUTS if terms > 1 else 0
        self._everywhere = np.ones(terms, bool)
        self._lanes: dict[bytes, list[Lanes]] = {}
        self._nodes: dict[tuple[Var, Lanes], Node] = {}

    def lanes(self, positions: np.ndarray, present: np.ndarray | None = None) -> Lanes:
        present = self._everywhere if present is None or present.all() else present
        if present is not self._everywhere:
            positions = np.where(present, positions, positions[present.argmax()])
        positions = np.ascontiguousarray(positions, np.int64)
        # Hashing all positions would take longer than comparing them.
        sample = positions[:: 1 + positions.size // _POSITIONS_HASHED].tobytes()
        alike = self._lanes.setdefault(sample, [])
        for other in alike:
            if (other.positions == positions).all() and (other.present == present).all():
                return other
        alike.append(Lanes(positions, present))
        return alike[-1]

    def through(self, table: np.ndarray, lanes: Lanes) -> Lanes:
        """`table` is shaped like a result, and holds a position in an operand for each element."""
        return self.lanes(flat_take(table, lanes.positions), lanes.present)

    def pull(self, var: Var, lanes: Lanes) -> Node:
        stack = [((var, lanes), self._pull(var, lanes))]
        answer: Node | CannotUnroll | None = None
        while stack:
            key, running = stack[-1]
            try:
                if isinstance(answer, CannotUnroll):
                    wanted = running.throw(answer)
                else:
                    wanted = next(running) if answer is None else running.send(answer)
            except StopIteration as done:
                answer = self._nodes[key] = done.value
                stack.pop()
            except CannotUnroll as error:
                answer = error
                stack.pop()
            else:
                answer = self._nodes.get(wanted)
                if answer is None:
                    stack.append((wanted, self._pull(*wanted)))
        if not isinstance(answer, Node):
            raise answer or CannotUnroll()
        return answer

    def data(self, var: Var, lanes: Lanes) -> Node:
        """The elements of an array that XLA computes whole."""
        if self.arrays.is_known(var):
            return self.graph.table(flat_take(self.arrays.value(var), lanes.positions))
        lanes = self.lanes(lanes.positions)
        return self.graph.node(DATA, (), var.dtype, (var, lanes), (var, lanes))

    def data_with_shortcut(self, var: Var, lanes: Lanes) -> Pull:
        """Machine code can compute an element for less than XLA takes to write the array."""
        leaf, op = self.data(var, lanes), self.arrays.producer.get(var)
        is_long = leaf.name == DATA and var.size >= lanes.positions.size
        if op is None or not is_long or not self._shortcuts_left:
            return leaf
        # XLA rounds in its own way, and where data lie on a jump, that decides the result.
        if op.name in ELEMENTWISE and jumps(op):
            return leaf
        self._shortcuts_left -= 1
        variables_left = self.variables_left
        try:
            if op.name in ELEMENTWISE:
                formula = yield from RULES[op.name](self, op, var, lanes)
            elif op.name in CUSTOM_CALLS and len(custom_body(op).ops) <= _LONGEST_BODY:
                formula = yield self.arrays.body_of(op, 0)[op.outputs.index(var)], lanes
            else:
                return leaf
        except CannotUnroll:
            return leaf
        finally:
            self.variables_left = variables_left
        return self.graph.node(SHORTCUT, (leaf, formula), var.dtype, None, None)

    def where_present(
        self, var: Var, positions: np.ndarray, lanes: Lanes, zero: float = 0.0
    ) -> Pull:
        """The elements at `positions`, and a `zero` of either sign where that is -1."""
        absent, present = self.graph.constant(zero, var.dtype), lanes.present & (positions >= 0)
        if not present.any():
            return absent
        node = yield var, self.lanes(positions, present)
        return self.graph.where(self.graph.table(present | ~lanes.present), node, absent)

    def _pull(self, var: Var, lanes: Lanes) -> Pull:
        arrays, op = self.arrays, self.arrays.producer.get(var)
        if not is_plain(var) or var.dtype.kind == "c":
            raise refusal(op, f"its dtype is {var.dtype}")
        if var is arrays.x or var is arrays.multipliers:
            self.variables_left -= 1
            if self.variables_left < 0:
                raise TooManyVariables
        if var is arrays.x:
            return self.graph.node(VARIABLE, (), var.dtype, lanes, lanes)
        if var in arrays.tangent_of:
            if (of := arrays.tangent_of[var]) is None:
                return self.graph.node(TANGENT, (), var.dtype, (var, lanes), (var, lanes))
            return self.graph.tangent((yield of, lanes))
        if arrays.is_copy(var):
            return (yield from self._copies(var, lanes))
        if op is None or var not in arrays.varying:
            return (yield from self.data_with_shortcut(var, lanes))
        try:
            if op.name not in RULES:
                raise refusal(op, "it has no scalar form")
            return (yield from RULES[op.name](self, op, var, lanes))
        except CannotUnroll:
            is_smooth = var.inexact and any(operand.inexact for operand in op.inputs)
            is_flat = op.name == "stop_gradient" or not is_smooth or not arrays.order[op]
            if not is_flat or var in arrays.tangents:
                raise
            # Only its value is needed.
            return self.data(var, lanes)

    def _copies(self, var: Var, lanes: Lanes) -> Pull:
        origins = self.arrays.origins(var, lanes.positions)
        if len(origins) > LONGEST_SUM:
            raise refusal(self.arrays.producer[var], f"it joins {len(origins):,} arrays")
        result = None
        for source, inside, positions in origins:
            node = yield source, self.lanes(positions, inside & lanes.present)
            result = self.graph.where(self.graph.table(inside), node, result) if result else node
        assert result is not None
        return result


def positions_in(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def refusal(op: Op | None, reason: str) -> CannotUnroll:
    return CannotUnroll(f"{op.name} at {op.location}: {reason}" if op else reason)
