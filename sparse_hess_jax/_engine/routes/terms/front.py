"""The linear front of a program: the arrays that are a constant matrix times x, plus an offset.

An operation with a floating argument as its coefficient ends the front. It is then run with each
probe, so the argument stays a run-time value.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...._program.constants import can_evaluate, evaluate, known_value
from ...._program.moves import MOVES, Windows, is_unambiguous, move, picked, stack_of_rows
from ...._program.program import Op, Program, Var

_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
# Operations that are linear in these operands when all their others are known.
_LINEAR_OPERANDS = {
    "gather": (0,),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "select_n": (1, 2),
    "div": (0,),
    "reduce_sum": (0,),
    "convert_element_type": (0,),
}


class Front:
    def __init__(self, program: Program, pinned: Mapping[int, np.ndarray], limit: int) -> None:
        self.x, self._limit = program.inputs[0], limit
        self.varying = program.downstream([self.x])
        self._known = {program.inputs[k]: array for k, array in pinned.items()}
        for var in program.constants():
            if (array := known_value(var)) is not None:
                self._known[var] = array
        self.ops: list[Op] = []
        self.arrays = {self.x}
        for op in program.ops:
            if all(var in self._known for var in op.inputs) and can_evaluate(op):
                results = evaluate(op, [self._known[var] for var in op.inputs])
                self._known.update(zip(op.outputs, results, strict=True))
            elif self._extends(op):
                self.ops.append(op)
                self.arrays.update(op.outputs)
        self._matrices = {self.x: sp.eye_array(self.x.size, format="csr")}

    def matrix(self, cut: Sequence[Var]) -> sp.csr_array | None:
        """The matrix from x to the elements of `cut`, or None if it is past the limit."""
        for op in Program([], self.ops, []).between(list(self._matrices), cut).ops:
            operands = [var for var in dict.fromkeys(op.inputs) if var in self.arrays]
            stacked = _stack([self._matrices[var] for var in operands])
            starts = np.cumsum([0] + [var.size for var in operands])
            places = {
                var: np.arange(start, start + var.size).reshape(var.shape)
                for var, start in zip(operands, starts, strict=False)
            }
            labels = [places.get(var, np.broadcast_to(-1, var.shape)) for var in op.inputs]
            for var, terms in zip(op.outputs, self._terms(op, labels), strict=True):
                local = _weights(terms, (var.size, stacked.shape[0]))
                if np.diff(stacked.indptr)[local.indices].sum() > self._limit:
                    return None
                self._matrices[var] = local @ stacked
        return _stack([self._matrices[var] for var in cut])

    def _extends(self, op: Op) -> bool:
        moving = [k for k, var in enumerate(op.inputs) if var in self.varying]
        if not moving or any(op.inputs[k] not in self.arrays for k in moving):
            return False
        if any(var.dtype != self.x.dtype for var in op.outputs):
            return False
        if op.name in MOVES or op.name in _SIGNS:
            return True
        if op.name in ("mul", "dot_general"):
            affordable = op.name == "mul" or 0 < self._product_terms(op, moving[0]) <= self._limit
            return op.inputs[1 - moving[0]] in self._known and affordable
        linear = _LINEAR_OPERANDS.get(op.name, ())
        rest = [var for k, var in enumerate(op.inputs) if k not in linear]
        if not (linear and all(var in self._known for var in rest)):
            return False
        return op.name not in ("gather", "scatter") or is_unambiguous(op, self._known[op.inputs[1]])

    def _product_terms(self, op: Op, side: int) -> float:
        other = self._known.get(op.inputs[1 - side])
        if other is None or not other.size:
            return math.inf
        summed = op.params["dimension_numbers"][0][1 - side]
        length = math.prod(other.shape[axis] for axis in summed)
        return op.outputs[0].size * length * np.count_nonzero(other) / other.size

    def _terms(self, op: Op, labels: list[np.ndarray]) -> list[list[tuple[Any, ...]]]:
        """For each result, triples of its elements, operand elements or -1, and coefficients."""
        known: list[Any] = [self._known.get(var) for var in op.inputs]
        name, shape = op.name, op.outputs[0].shape
        own = np.arange(math.prod(shape)).reshape(shape)
        if name in MOVES:
            moved = move(op, labels)
            return [[(np.arange(m.size).reshape(m.shape), m, 1)] for m in moved]
        if name in _SIGNS:
            return [[(own, *pair) for pair in zip(labels, _SIGNS[name], strict=True)]]
        if name == "mul":
            side = int(op.inputs[1] in self.arrays)
            return [[(own, labels[side], known[1 - side])]]
        if name == "div":
            return [[(own, labels[0], 1 / np.asarray(known[1], float))]]
        if name == "reduce_sum":
            return [[(np.expand_dims(own, tuple(op.params["axes"])), labels[0], 1)]]
        if name == "dot_general":
            return [[self._product(op, labels, own)]]
        if name == "scatter-add":
            targets = Windows.of(op).positions(known[1])
            return [[(own, labels[0], 1), (targets, np.where(targets < 0, -1, labels[2]), 1)]]
        return [[(own, picked(op, labels, known), 1)]]

    def _product(self, op: Op, labels: list[np.ndarray], own: np.ndarray) -> tuple[np.ndarray, ...]:
        side = int(op.inputs[1] in self.arrays)
        summed, batch = op.params["dimension_numbers"]
        moving = stack_of_rows(labels[side], batch[side], summed[side])
        fixed = stack_of_rows(self._known[op.inputs[1 - side]], batch[1 - side], summed[1 - side])
        if side:
            own = own.reshape(len(fixed), fixed.shape[1], -1)
        else:
            own = own.reshape(len(fixed), -1, fixed.shape[1]).swapaxes(1, 2)
        member, row, k = np.nonzero(fixed)
        return own[member, row], moving[member, :, k], fixed[member, row, k][:, None]


def _weights(terms: list[tuple[np.ndarray, ...]], shape: tuple[int, int]) -> sp.csr_array:
    triples = [np.broadcast_arrays(*triple) for triple in terms]
    rows, cols, weights = (
        np.concatenate([triple[k][triple[1] >= 0] for triple in triples]) for k in range(3)
    )
    return sp.csr_array((weights.astype(float), (rows, cols)), shape=shape)


def _stack(matrices: list[sp.csr_array]) -> sp.csr_array:
    return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
