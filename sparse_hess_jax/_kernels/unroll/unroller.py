"""Derives the scalar code of a term, by following its element back through the program.

A term is one element of an array that the function adds up. All terms of an array are followed at
once: `Lanes` holds one flat position in an array for each term. To pull an array at some lanes is
to build the graph node that computes its elements at those positions. Each primitive has a rule
that pulls its operands in turn.

Pulling ends at the variables, which are the elements of `x`, and at data, which are arrays that XLA
computes whole and that the kernel only reads. For a Jacobian it also ends at the multipliers, which
stand for the rows.
"""

import math
from collections.abc import Callable, Generator, Iterable, Sequence

import numpy as np

from ..._program.constants import has_numpy_dtype
from ..._program.control import custom_body
from ..._program.program import Op, Var
from ..._program.rounding import jumps
from ..graph.builder import ExpressionGraph
from ..graph.nodes import (
    DATA,
    ELEMENTWISE,
    RECOMPUTABLE,
    TANGENT,
    VARIABLE,
    CannotUnroll,
    Lanes,
    Node,
)
from .arrays import Arrays, flat_take
from .expand import LONGEST_SUM
from .refusal import refusal


class TooManyVariables(CannotUnroll):
    """Raised when a term reads more variables or multipliers than its budget allows."""


# A rule is a generator. It yields each array and lanes that it needs to have pulled, is sent the
# node for them, and returns its own node. This avoids recursion, so Python's stack stays flat.
Pull = Generator[tuple[Var, Lanes], Node, Node]
# A rule takes the unroller, the operation, the result that is wanted, and that result's lanes.
UnrollRule = Callable[["Unroller", Op, Var, Lanes], Pull]
RULES: dict[str, UnrollRule] = {}

# The most variables in one term, whose Hessian grows with their square.
MOST_VARIABLES = 128
# Lanes are looked up by a sample of at most this many of their positions.
_POSITIONS_HASHED = 1_000
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# The most formulas for data that one unroller tries, and the most operations in a custom function
# that is inlined as one. Formulas only save time, so they get a small part of a graph's nodes.
_MOST_FORMULAS, _LONGEST_BODY = 128, 200


def rule(*names: str) -> Callable[[UnrollRule], UnrollRule]:
    """Returns a decorator that registers the unrolling rule of the named primitives."""

    def register(function: UnrollRule) -> UnrollRule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


class Unroller:
    """Builds scalar code in one graph, for all arrays that have the same number of terms."""

    def __init__(
        self, arrays: Arrays, graph: ExpressionGraph, terms: int, finds_formulas: bool = True
    ) -> None:
        self.arrays, self.graph = arrays, graph
        # How many more variables or multipliers may be pulled. The caller sets this budget. Every
        # pull stores a position for each term, so a wide term must be given up early.
        self.variables_left = 0
        self._formulas_left = _MOST_FORMULAS if terms > 1 and finds_formulas else 0
        self._all_present = np.ones(terms, bool)
        self._lanes: dict[bytes, list[Lanes]] = {}
        self._shifted: dict[tuple[Lanes, int], Lanes] = {}
        self._nodes: dict[tuple[Var, Lanes], Node] = {}

    def lanes(self, positions: np.ndarray, present: np.ndarray | None = None) -> Lanes:
        """Returns the one `Lanes` object for these positions, so that equal lanes share nodes.

        `present` marks the terms that read the array, by default all. An absent term is given the
        position of the first present one.
        """
        present = self._all_present if present is None or present.all() else present
        if present is not self._all_present:
            positions = np.where(present, positions, positions[present.argmax()])
        positions = np.ascontiguousarray(positions, np.int64)
        # Hashing all positions would take longer than comparing them.
        sample = positions[:: 1 + positions.size // _POSITIONS_HASHED].tobytes()
        alike = self._lanes.setdefault(sample, [])
        for other in alike:
            if (other.positions == positions).all() and (other.present == present).all():
                return other
        # A matrix that all terms share has lanes for each entry, which then take no memory.
        if positions[0] == positions[-1] and (positions == positions[0]).all():
            positions = np.broadcast_to(positions[0], positions.shape)
        alike.append(Lanes(positions, present))
        return alike[-1]

    def shifted(self, lanes: Lanes, offset: int) -> Lanes:
        """Returns the lanes whose positions lie `offset` after those of `lanes`."""
        if offset and (lanes, offset) not in self._shifted:
            self._shifted[lanes, offset] = self.lanes(lanes.positions + offset, lanes.present)
        return self._shifted[lanes, offset] if offset else lanes

    def elements(
        self, var: Var, first: Lanes, offsets: Iterable[int]
    ) -> Generator[tuple[Var, Lanes], Node, list[Node]]:
        """Returns the nodes for the elements of `var` that lie at the `offsets` from `first`."""
        nodes = []
        for offset in offsets:
            key = var, self.shifted(first, offset)
            nodes.append(self._nodes.get(key) or (yield key))
        return nodes

    def along(self, lanes: Lanes, shape: Sequence[int], strides: Sequence[int]) -> Lanes:
        """Maps lanes of a result of this `shape` to an operand with these `strides`."""
        return self.lanes(strided(lanes.positions, shape, strides), lanes.present)

    def pull(self, var: Var, lanes: Lanes) -> Node:
        """Returns the node for the elements of `var` at `lanes`, or raises `CannotUnroll`.

        The rules run on an explicit stack. A rule's refusal is thrown into the rule that is waiting
        for it, which may recover.
        """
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
        """Returns a leaf that reads `var` as data, or a table if its values are already known."""
        if self.arrays.is_known(var):
            return self.graph.table(flat_take(self.arrays.value(var), lanes.positions))
        lanes = self.lanes(lanes.positions)
        return self.graph.node(DATA, (), var.dtype, (var, lanes), (var, lanes))

    def recomputable_data(self, var: Var, lanes: Lanes) -> Pull:
        """Returns a data leaf for `var`, paired with a formula where that is worthwhile.

        A formula is scalar code for the same element. Machine code can compute an element in less
        time than XLA takes to write the array.
        """
        leaf, op = self.data(var, lanes), self.arrays.producer.get(var)
        is_long = leaf.name == DATA and var.size >= lanes.positions.size
        if op is None or not is_long or not self._formulas_left:
            return leaf
        # Scalar code may round differently from XLA. Where data lie on a discontinuity, as of
        # `floor`, that would change the result.
        if op.name in ELEMENTWISE and jumps(op):
            return leaf
        self._formulas_left -= 1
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
        return self.graph.node(RECOMPUTABLE, (leaf, formula), var.dtype, None, None)

    def where_present(
        self, var: Var, positions: np.ndarray, lanes: Lanes, zero: float = 0.0
    ) -> Pull:
        """Returns the node for `var` at `positions`, which is `zero` where a position is -1.

        The caller chooses the sign of `zero`.
        """
        absent, present = self.graph.constant(zero, var.dtype), lanes.present & (positions >= 0)
        if not present.any():
            return absent
        node = yield var, self.lanes(positions, present)
        return self.graph.where(self.graph.table(present | ~lanes.present), node, absent)

    def _pull(self, var: Var, lanes: Lanes) -> Pull:
        """Pulls one array, as a leaf, as a copy of other arrays, or by its primitive's rule."""
        arrays, op = self.arrays, self.arrays.producer.get(var)
        if not has_numpy_dtype(var) or var.dtype.kind == "c":
            raise refusal(op, f"its dtype is {var.dtype}", "use real and imaginary parts")
        if var is arrays.x or var is arrays.multipliers:
            self.variables_left -= 1
            if self.variables_left < 0:
                raise TooManyVariables
        if var is arrays.x:
            return self.graph.node(VARIABLE, (), var.dtype, lanes, lanes)
        if var in arrays.placeholders:
            return self.graph.parameter((var, lanes), var.dtype)
        if var in arrays.tangent_of:
            if (primal := arrays.tangent_of[var]) is None:
                return self.graph.node(TANGENT, (), var.dtype, (var, lanes), (var, lanes))
            return self.graph.tangent((yield primal, lanes))
        if arrays.is_copy(var):
            return (yield from self._copies(var, lanes))
        if op is None or var not in arrays.varying:
            return (yield from self.recomputable_data(var, lanes))
        try:
            if op.name not in RULES:
                raise refusal(op, "it has no scalar form")
            return (yield from RULES[op.name](self, op, var, lanes))
        except CannotUnroll:
            is_smooth = var.inexact and any(operand.inexact for operand in op.inputs)
            is_flat = op.name == "stop_gradient" or not is_smooth or not arrays.order[op]
            if not is_flat or var in arrays.tangents or var in arrays.in_loops:
                raise
            # Where two pivots nearly tie, XLA may choose the other one than the scalar code.
            if not var.inexact and any(other.name == "lu" for other in arrays.computing([var]).ops):
                raise
            # No derivative passes through this operation, so XLA can supply its value as data.
            return self.data(var, lanes)

    def _copies(self, var: Var, lanes: Lanes) -> Pull:
        """Pulls an array of copies, by selecting for each term the source of its element."""
        origins = self.arrays.origins(var, lanes.positions)
        if len(origins) > LONGEST_SUM:
            raise refusal(
                self.arrays.producer[var], f"it joins {len(origins):,} arrays", "use vmap"
            )
        result = None
        for source, inside, positions in origins:
            node = yield source, self.lanes(positions, inside & lanes.present)
            result = self.graph.where(self.graph.table(inside), node, result) if result else node
        assert result is not None
        return result


def positions_in(shape: Sequence[int]) -> np.ndarray:
    """Returns an array of this shape in which each element is its own flat position."""
    return np.arange(math.prod(shape)).reshape(shape)


def strides_of(shape: Sequence[int]) -> list[int]:
    """Returns the distance between neighbours along each axis, or 0 for an axis of length 1."""
    return [math.prod(shape[k + 1 :]) * (length > 1) for k, length in enumerate(shape)]


def strided(positions: np.ndarray, shape: Sequence[int], strides: Sequence[int]) -> np.ndarray:
    """Returns the dot product of `strides` with the indices of the flat `positions` in `shape`."""
    # The quotient by an axis's own stride holds the indices along that axis and all before it, so
    # axes that keep their relative strides cost nothing.
    result, covered = np.zeros_like(positions), 0
    for length, own, wanted in zip(
        shape[::-1], strides_of(shape)[::-1], strides[::-1], strict=True
    ):
        if own:
            if wanted != covered:
                result += (positions // own if own > 1 else positions) * (wanted - covered)
            covered = wanted * length
    return result
