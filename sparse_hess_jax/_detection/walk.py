"""Running a program on labels in place of numbers, to fill a tape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import PatternError
from .._program.constants import can_evaluate, evaluate, known_value
from .._program.program import MUTATIONS, Op, Program, Var
from .tape import FIXED, ZERO, Tape

# Stands for an unknown element in an integer array of which others are known.
HOLE = np.iinfo(np.int64).min


class Known(NamedTuple):
    """The value of an array that depends on neither x nor a floating argument."""

    array: np.ndarray
    # The integer and boolean arguments that it was computed from, by position.
    sources: frozenset[int] = frozenset()
    # It grows with an integer argument, as a count or weight does, so its zeros are by chance.
    is_amount: bool = False
    has_holes: bool = False


class Value(NamedTuple):
    """All that is known about an array: its labels, or its value, or only its shape."""

    shape: tuple[int, ...]
    labels: np.ndarray | None = None
    known: Known | None = None
    varies: bool = False

    @classmethod
    def labelled(cls, labels: np.ndarray) -> "Value":
        return cls(labels.shape, labels, varies=bool(labels.max(initial=FIXED) >= 0))

    @classmethod
    def constant(cls, var: Var) -> "Value":
        array = known_value(var)
        return cls(var.shape, known=None if array is None else Known(array))

    @property
    def is_known(self) -> bool:
        return self.known is not None and not self.known.has_holes

    def map(self, rearrange: Callable[[np.ndarray], Any]) -> "Value":
        """The same value with its elements rearranged."""
        if self.known is not None:
            array = np.asarray(rearrange(self.known.array))
            return Value(array.shape, known=self.known._replace(array=array))
        if self.labels is not None:
            labels = np.asarray(rearrange(self.labels))
            return Value(labels.shape, labels, varies=self.varies)
        return Value(np.shape(rearrange(np.broadcast_to(False, self.shape))))


def computed_from(operands: Sequence[Value], array: np.ndarray, data: Sequence[Value]) -> Value:
    """A known result. `data` are the operands that give its magnitude, unlike indices."""
    sources = frozenset().union(*(o.known.sources for o in operands if o.known))
    is_amount = array.dtype != bool and any(o.known and o.known.is_amount for o in data)
    return Value(array.shape, known=Known(array, sources, is_amount))


# From the walk, the operation and its operands to each result's value or labels, or None if it
# does not vary. A rule with one result need not put it in a list.
Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}
# Those that also run on operands that do not vary, to pass on zeros and known parts.
ALWAYS_APPLIED: set[str] = set()


def rule(*names: str, always: bool = False) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        ALWAYS_APPLIED.update(names if always else ())
        return function

    return register


@dataclass
class Walk:
    tape: Tape
    # The most entries that any pattern formed on the way may have.
    limit: int
    reads_amounts: bool = False
    # How many more times what is being run will be differentiated.
    order: int = 2
    # The arguments whose values were used, and the operations that had no rule.
    consulted: set[int] = field(default_factory=set)
    unknown: dict[str, Op] = field(default_factory=dict)
    # Hints for the message, should the pattern be too dense.
    notes: set[str] = field(default_factory=set)
    # The line to blame while JAX's own code runs, such as a derivative rule.
    blamed: Op | None = None

    def run(self, program: Program, inputs: Sequence[Value]) -> list[Value]:
        return program.interpret(inputs, self.apply, Value.constant)

    def inside(self, op: Op, **changes: Any) -> "Walk":
        return replace(self, blamed=self.blamed or op, **changes)

    def read(self, value: Value) -> np.ndarray | None:
        """The value, if it is known. The pattern is then tied to the arguments behind it."""
        if value.known is None:
            return None
        self.consulted |= value.known.sources
        return value.known.array

    def labels(self, value: Value) -> np.ndarray:
        if value.labels is not None:
            return value.labels
        known = value.known
        readable = known and not known.has_holes and (self.reads_amounts or not known.is_amount)
        if known and readable and not known.array.all():
            return np.where(self.read(value) == 0, np.int32(ZERO), np.int32(FIXED))
        return np.broadcast_to(np.int32(FIXED), value.shape)

    def apply(self, op: Op, operands: list[Value]) -> list[Value]:
        if op.name in MUTATIONS:
            raise PatternError(
                f"The objective uses a mutable array at {op.location}, which detection cannot "
                "follow. Use .at[].set, or pass pattern=."
            )
        if all(operand.is_known for operand in operands) and can_evaluate(op):
            arrays = evaluate(op, [operand.known.array for operand in operands if operand.known])
            data = operands[:1] if op.name in ("gather", "dynamic_slice") else operands
            return [computed_from(operands, array, data) for array in arrays]

        varies = any(o.varies for o in operands) and any(var.inexact for var in op.outputs)
        if not (varies or op.name in ALWAYS_APPLIED):
            return [Value(var.shape) for var in op.outputs]
        self.tape.op = self.blamed or op
        results = RULES.get(op.name, couple_everything)(self, op, *operands)
        results = results if isinstance(results, list) else [results] * len(op.outputs)
        return [_as_value(var, result) for var, result in zip(op.outputs, results, strict=True)]


def _as_value(var: Var, result: Any) -> Value:
    if isinstance(result, Value):
        return result
    if result is None or not var.inexact:
        return Value(var.shape)
    return Value.labelled(np.broadcast_to(result, var.shape))


def couple_everything(walk: Walk, op: Op, *operands: Value) -> np.ndarray:
    """The safe rule: each result is any function of all the operands."""
    walk.unknown.setdefault(op.name, op)
    labels = np.concatenate(
        [np.ravel(o.labels) for o in operands if o.varies and o.labels is not None]
    )
    return walk.tape.curve(walk.tape.sum(labels, (0,)))[0]
