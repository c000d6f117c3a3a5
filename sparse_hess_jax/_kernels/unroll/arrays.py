"""Keeps track of what is known about each array of a program that is being unrolled.

To unroll a program is to derive scalar code for single elements of its arrays.

An array is varying if it depends on `x` or on a tangent. It is known if its values can be computed
now, from constants and from the pinned arguments, whose values later calls must keep. It is a copy
if it only rearranges other arrays, called its sources, in a way that is known.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._program.constants import can_evaluate, evaluate, has_numpy_dtype, known_value
from ..._program.control import custom_body
from ..._program.moves import MOVES, is_unambiguous, move, source_labels
from ..._program.program import Op, Program, Var
from .expand import expand

# Turning a flat position into indices takes as long as copying this many elements.
_CHEAP_COPY = 4
# For each indexing operation, the operands whose elements it copies. Its other operands choose
# which elements those are.
_COPIED = {
    "gather": (0,),
    "scatter": (0, 2),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "select_n": (1, 2),
}


def flat_take(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Returns `table.ravel()[positions]`, without making a large copy of a broadcast table."""
    if table.flags.c_contiguous or table.size <= _CHEAP_COPY * positions.size:
        return table.ravel().take(positions)
    if not any(table.strides):
        return np.full(positions.size, table.flat[0])
    return table[np.unravel_index(positions, table.shape)]


class Arrays:
    """The operations of a program, and the facts about its arrays that unrolling needs.

    Operations are added as the rules and bodies of custom functions are inlined. `pinned` maps the
    index of an input to its values, and `order` is 2 for a Hessian and 1 for a Jacobian.
    """

    def __init__(self, program: Program, pinned: Mapping[int, np.ndarray], order: int = 2) -> None:
        self.inputs, self.x = program.inputs, program.inputs[0]
        self.ops: list[Op] = []
        self.producer: dict[Var, Op] = {}
        # How many more times each operation is differentiated.
        self.order: dict[Op, int] = {}
        self.varying = {self.x}
        # `tangent_of` maps each tangent input to the array whose change it stands for, or to None
        # if it is a free unknown. `tangents` holds these inputs and all arrays that depend on them.
        self.tangent_of: dict[Var, Var | None] = {}
        self.tangents: set[Var] = set()
        # For a Jacobian, the tangent input that holds one multiplier for each row.
        self.multipliers: Var | None = None
        # For each custom function or solve, the results of the program that was inlined for it.
        self.inlined: dict[Op, Sequence[Var]] = {}
        # A placeholder stands for what a loop carries or reads in one iteration. `in_loops` holds
        # these and all arrays that depend on them, which XLA therefore cannot compute beforehand.
        self.placeholders: set[Var] = set()
        self.in_loops: set[Var] = set()
        # For each loop, what its unrolling rule has inlined.
        self.loops: dict[Op, Any] = {}
        self._bodies: dict[Op, Sequence[Var]] = {}
        self._values = {program.inputs[k]: array for k, array in pinned.items()}
        self._unknown = set(program.inputs) - set(self._values)
        # Each element of a source has an integer label: the source's entry in `_first_labels`,
        # plus the element's position. A copy holds the labels of the elements that it copies.
        self._sources: list[Var] = []
        self._first_labels = [0]
        self._labels: dict[Var, np.ndarray] = {}
        self._is_copy: dict[Op, bool] = {}
        self._add(program, order)

    def inline(
        self, program: Program, operands: Sequence[Var], site: Op | None, order: int
    ) -> Sequence[Var]:
        """Adds the operations of `program`, applied to `operands`, and returns its results.

        `site` is the operation that the program stands in for, and `order` is how many more times
        the program is differentiated.
        """
        moving = [var for var in operands if var in self.varying]
        applied = expand(program.applied_to(operands, site), moving)
        self._add(applied, order)
        return applied.outputs

    def body_of(
        self, op: Op, order: int, read_body: Callable[[Op], Program] = custom_body
    ) -> Sequence[Var]:
        """Returns the results of a custom function's body, which is inlined on first use."""
        if op not in self._bodies:
            self._bodies[op] = self.inline(read_body(op), op.inputs, op, order)
        return self._bodies[op]

    def new_tangent(self, like: Var, of: Var | None) -> Var:
        """Returns a new input shaped like `like`, which stands for a change in `of`, if given."""
        var = Var(like.shape, like.dtype)
        self.tangent_of[var] = of
        for var_set in (self.varying, self.tangents, self._unknown):
            var_set.add(var)
        return var

    def new_placeholder(self, like: Var) -> Var:
        """Returns a new input shaped like `like`, which changes between a loop's iterations."""
        var = Var(like.shape, like.dtype)
        for var_set in (self.varying, self.placeholders, self.in_loops, self._unknown):
            var_set.add(var)
        return var

    def computing(self, results: Sequence[Var]) -> Program:
        """Returns the program that computes `results` from the original inputs."""
        return Program(self.inputs, self.ops, []).between(self.inputs, results)

    def is_known(self, var: Var) -> bool:
        is_traced = var.value is not None and var not in self._values and known_value(var) is None
        return var not in self._unknown and not is_traced

    def value(self, var: Var) -> np.ndarray:
        """Returns the values of a known array, which are computed on first use."""
        waiting = [var]
        while waiting:
            top = waiting[-1]
            op = self.producer.get(top)
            if top in self._values:
                waiting.pop()
            elif op is None:
                self._values[top] = np.asarray(known_value(top))
            elif lacking := [operand for operand in op.inputs if operand not in self._values]:
                waiting += lacking
            else:
                results = evaluate(op, [self._values[operand] for operand in op.inputs])
                self._values.update(zip(op.outputs, results, strict=True))
        return self._values[var]

    def is_copy(self, var: Var) -> bool:
        """Returns whether every element of `var` is a copy of a known position in another array."""
        op = self.producer.get(var)
        if op is None or self.is_known(var) or not has_numpy_dtype(var):
            return False
        if op not in self._is_copy:
            self._is_copy[op] = op.name in MOVES or self._copies_by_known_indices(op)
        return self._is_copy[op]

    def origins(self, var: Var, positions: np.ndarray) -> list[tuple[Var, np.ndarray, np.ndarray]]:
        """Returns where the elements of `var` at `positions` are copied from.

        Each item holds a source, a mask of the elements that come from it, and their positions in
        it. These positions are valid only under the mask.
        """
        labels = flat_take(self._labels_of(var), positions)
        low, high = (
            np.searchsorted(self._first_labels, [labels.min(), labels.max()], side="right") - 1
        )
        origins = []
        for k in range(low, high + 1):
            source_positions = labels - self._first_labels[k]
            inside = (source_positions >= 0) & (source_positions < self._sources[k].size)
            if inside.any():
                origins.append((self._sources[k], inside, source_positions))
        return origins

    def _add(self, program: Program, order: int) -> None:
        for op in program.ops:
            self.ops.append(op)
            self.order[op] = order
            self.producer.update(dict.fromkeys(op.outputs, op))
            for var_set in (self.varying, self.tangents, self.in_loops):
                var_set.update(op.outputs if var_set.intersection(op.inputs) else ())
            if not (can_evaluate(op) and all(map(self.is_known, op.inputs))):
                self._unknown.update(op.outputs)

    def _copied(self, op: Op) -> Sequence[int]:
        """Returns the indices of the operands whose elements `op` copies."""
        return range(len(op.inputs)) if op.name in MOVES else _COPIED[op.name]

    def _copies_by_known_indices(self, op: Op) -> bool:
        if op.name not in _COPIED or (op.name == "select_n" and len(op.inputs) != 3):
            return False
        indices = [var for k, var in enumerate(op.inputs) if k not in _COPIED[op.name]]
        if not all(map(self.is_known, indices)):
            return False
        return op.name not in ("gather", "scatter") or is_unambiguous(op, self.value(indices[0]))

    def _labels_of(self, var: Var) -> np.ndarray:
        """Returns the label of each element of `var`, following copies back to their sources."""
        waiting = [var]
        while waiting:
            top = waiting[-1]
            if top not in self._labels and not self.is_copy(top):
                self._labels[top] = self._new_source(top)
            if top in self._labels:
                waiting.pop()
                continue
            op = self.producer[top]
            lacking = [op.inputs[k] for k in self._copied(op) if op.inputs[k] not in self._labels]
            waiting += lacking
            if not lacking:
                self._labels.update(zip(op.outputs, self._copy_labels(op), strict=True))
        return self._labels[var]

    def _copy_labels(self, op: Op) -> list[np.ndarray]:
        """Returns the labels of an operation's results, by applying it to its operands' labels."""
        copied = self._copied(op)
        operands = [
            self._labels[var] if k in copied else self.value(var) for k, var in enumerate(op.inputs)
        ]
        if op.name in MOVES:
            return move(op, operands)
        labels = np.asarray(source_labels(op, operands, operands))
        # An index that is out of bounds reads the fill value, which becomes a source of its own.
        if op.name == "gather" and labels.min(initial=0) < 0:
            dtype = op.outputs[0].dtype
            fill = self._new_source(Var((), dtype, np.asarray(op.params["fill_value"], dtype)))
            labels = np.where(labels < 0, fill, labels)
        return [np.broadcast_to(labels, op.outputs[0].shape)]

    def _new_source(self, var: Var) -> np.ndarray:
        """Registers `var` as a source, and returns the new labels of its elements."""
        self._sources.append(var)
        self._first_labels.append(self._first_labels[-1] + var.size)
        return np.arange(*self._first_labels[-2:]).reshape(var.shape)
