"""Runs a program on labels in place of numbers, to record its dependency graph on a tape.

Such a run is a "walk". A label is a node of the tape, or FIXED for an element that does not vary
with the variables x, or ZERO for one that is also known to be zero. Each primitive has a rule, in
`rules/`, that gives the labels of its results. Arrays that can be computed before the call, such as
indices and masks, are "known", and the walk evaluates them. A known value "jumps" if it is a
discrete result of floating numbers, such as `int(t / 0.1)`, which compiled code may round another
way.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._program.constants import can_evaluate, evaluate, has_numpy_dtype, known_value
from .._program.program import Op, Program, Var, refuse_mutation
from .._program.rounding import is_steady, jumps, rounding_error
from .index_range import describe_bad_indices
from .tape import FIXED, ZERO, Tape

# Stands for an unknown element in an integer array of which others are known.
HOLE = np.iinfo(np.int64).min


class KnownValue(NamedTuple):
    """The value of an array that depends on neither x nor a floating argument."""

    array: np.ndarray
    # The integer and boolean arguments that it was computed from, by position. If the pattern
    # rests on this value, later calls must keep those arguments the same.
    sources: frozenset[int] = frozenset()
    # Whether the value is computed from the magnitude of an integer argument, as a count or weight
    # is, and not merely selected by it. Where such an "integer weight" multiplies a term, its zeros
    # do not remove entries from the pattern, since the next call may have other counts.
    is_integer_weight: bool = False
    # Whether some elements may be unknown, and hold `HOLE`.
    has_holes: bool = False
    # How far the value in compiled code may lie from `array`, because of rounding.
    error: float = 0.0
    # Whether the value may have jumped because of such a rounding error.
    depends_on_rounding: bool = False


class AbstractValue(NamedTuple):
    """All that is known about an array: its labels, or its value, or only its shape."""

    shape: tuple[int, ...]
    labels: np.ndarray | None = None
    known: KnownValue | None = None
    # Whether any element depends on x.
    varies: bool = False

    @classmethod
    def labelled(cls, labels: np.ndarray) -> "AbstractValue":
        return cls(labels.shape, labels, varies=bool(labels.max(initial=FIXED) >= 0))

    @classmethod
    def constant(cls, var: Var) -> "AbstractValue":
        array = known_value(var)
        return cls(var.shape, known=None if array is None else KnownValue(array))

    @property
    def is_known(self) -> bool:
        return self.known is not None and not self.known.has_holes

    def with_known_fields(self, **facts: Any) -> "AbstractValue":
        """Returns a copy with the given fields of `known` replaced, if the value is known."""
        return self._replace(known=self.known._replace(**facts)) if self.known else self

    def map(self, rearrange: Callable[[np.ndarray], Any]) -> "AbstractValue":
        """Returns the same value with its elements moved by `rearrange`."""
        if self.known is not None:
            array = np.asarray(rearrange(self.known.array))
            return AbstractValue(array.shape, known=self.known._replace(array=array))
        if self.labels is not None:
            labels = np.asarray(rearrange(self.labels))
            return AbstractValue(labels.shape, labels, varies=self.varies)
        return AbstractValue(np.shape(rearrange(np.broadcast_to(False, self.shape))))


def computed_from(
    operands: Sequence[AbstractValue], array: np.ndarray, data: Sequence[AbstractValue]
) -> AbstractValue:
    """Returns `array` as a known value that inherits the sources and rounding of `operands`.

    `data` holds the operands that give the result its magnitude, which indices do not.
    """
    known = [operand.known for operand in operands if operand.known]
    sources = frozenset().union(*(value.sources for value in known))
    error = max((value.error for value in known), default=0.0) if array.dtype.kind in "fc" else 0.0
    depends_on_rounding = any(value.depends_on_rounding for value in known)
    is_integer_weight = array.dtype != bool and any(
        o.known and o.known.is_integer_weight for o in data
    )
    return AbstractValue(
        array.shape,
        known=KnownValue(array, sources, is_integer_weight, False, error, depends_on_rounding),
    )


# A rule takes the walk, the operation and its operands. For each result it returns an
# `AbstractValue`, or labels, or None if the result does not vary. A rule with one result need not
# put it in a list.
DetectionRule = Callable[..., Any]
RULES: dict[str, DetectionRule] = {}
# The name under which the rule for all other primitives is registered.
ANY_OTHER = "*"
# The primitives whose rules run even if no operand varies, to pass on zeros and known parts.
ALWAYS_APPLIED: set[str] = set()


def rule(*names: str, always: bool = False) -> Callable[[DetectionRule], DetectionRule]:
    """Registers a rule for the named primitives. `always` adds them to `ALWAYS_APPLIED`."""

    def register(function: DetectionRule) -> DetectionRule:
        RULES.update(dict.fromkeys(names, function))
        ALWAYS_APPLIED.update(names if always else ())
        return function

    return register


@dataclass
class WalkFindings:
    """What a walk and its nested walks have relied on or lacked."""

    # The arguments whose values were used, and whether any value may have jumped.
    consulted: set[int] = field(default_factory=set)
    depends_on_rounding: bool = False
    # The operations that had no rule.
    unknown: dict[str, Op] = field(default_factory=dict)
    # Hints for the message, should the pattern be too dense.
    notes: set[str] = field(default_factory=set)
    # The warning for the first index that was out of range.
    bad_indices: str = ""
    # Each array that a scatter has written, with the indices that it used.
    written: set[tuple[Var, Var]] = field(default_factory=set)


@dataclass
class Walk:
    """The tape and the settings with which one program is run on labels."""

    tape: Tape
    # The most entries that any pattern formed on the way may have.
    limit: int
    # Whether the zeros of an integer weight (see `KnownValue`) do remove entries. That is the last
    # resort for a Hessian that would otherwise be dense.
    trusts_zero_weights: bool = False
    # How many more times the code that is being run will be differentiated.
    order: int = 2
    # Whether a value that may have jumped counts as unknown. That is needed where the program
    # cannot be rewritten to use the very value that was read: in a custom rule or a while loop.
    doubts_rounding: bool = False
    # Gathers whose indices come from these arguments give zeros, so that only a part of the pattern
    # is found. That is a quick way to test whether the pattern needs an argument's values.
    ignored: Set[int] = frozenset()
    # Inside a custom derivative rule: the arrays that carry a tangent or cotangent, and whether all
    # arrays count as such. A rule may apply a custom function to a tangent. JAX then runs that
    # function's body, so the body's dependencies enter the pattern as well as those of its rule.
    tangents: Set[Var] = frozenset()
    on_tangents: bool = False
    findings: WalkFindings = field(default_factory=WalkFindings)
    # The operation that messages name while JAX's own code runs, such as a derivative rule.
    blamed: Op | None = None
    # Whether this is a branch that may not be taken, so that its indices may never be used.
    is_conditional: bool = False

    def run(self, program: Program, inputs: Sequence[AbstractValue]) -> list[AbstractValue]:
        return program.interpret(inputs, self.apply, AbstractValue.constant)

    def inside(self, op: Op, **changes: Any) -> "Walk":
        """Returns a walk for code nested in `op`. Its messages name the outermost operation."""
        return replace(self, blamed=self.blamed or op, **changes)

    def read(self, value: AbstractValue) -> np.ndarray | None:
        """Returns the array if it is known, and records that the pattern rests on its sources."""
        if value.known is None:
            return None
        self.findings.consulted |= value.known.sources
        self.findings.depends_on_rounding |= value.known.depends_on_rounding
        return value.known.array

    def labels(self, value: AbstractValue) -> np.ndarray:
        """Returns the labels of any value. The zeros of a known array become ZERO if they count."""
        if value.labels is not None:
            return value.labels
        known = value.known
        is_number = known and not known.has_holes and known.array.dtype.names is None
        readable = is_number and known and (self.trusts_zero_weights or not known.is_integer_weight)
        if known and readable and not known.array.all():
            return np.where(self.read(value) == 0, np.int32(ZERO), np.int32(FIXED))
        return np.broadcast_to(np.int32(FIXED), value.shape)

    def apply(self, op: Op, operands: list[AbstractValue]) -> list[AbstractValue]:
        """Returns the results of `op`: evaluated if its operands are known, or else by its rule."""
        refuse_mutation(op)
        self._look_at_indices(op, operands)
        known = [o.known for o in operands if o.known and o.is_known]
        if len(known) == len(operands) and can_evaluate(op):
            # A random key that is made from an argument is meant to change, so it stays unknown.
            makes_key = not all(map(has_numpy_dtype, op.outputs))
            if not (makes_key and any(value.sources for value in known)):
                return self._evaluated(op, operands, known)

        varies = any(o.varies for o in operands) and any(var.inexact for var in op.outputs)
        if not (varies or op.name in ALWAYS_APPLIED):
            return [AbstractValue(var.shape) for var in op.outputs]
        self.tape.op = self.blamed or op
        meets_tangents = not self.on_tangents and not self.tangents.isdisjoint(op.inputs)
        walk = replace(self, on_tangents=True) if meets_tangents else self
        results = RULES.get(op.name, RULES[ANY_OTHER])(walk, op, *operands)
        results = results if isinstance(results, list) else [results] * len(op.outputs)
        return [_as_value(var, result) for var, result in zip(op.outputs, results, strict=True)]

    def _look_at_indices(self, op: Op, operands: list[AbstractValue]) -> None:
        """Records a warning if `op` has a known index that is out of range.

        It does not call `read` on the indices, since the pattern need not rest on their values.
        """
        is_indexed = op.name in ("gather", "dynamic_slice") or op.name.startswith("scatter")
        if not is_indexed or self.blamed or self.is_conditional or self.findings.bad_indices:
            return
        if op.name == "scatter":
            self.findings.written.add((op.outputs[0], op.inputs[1]))
        # JAX's derivative of a write reads integer tags back by the same indices, padding included.
        if not op.inputs[0].inexact and tuple(op.inputs) in self.findings.written:
            return
        index_operands = operands[1:] if op.name == "dynamic_slice" else operands[1:2]
        indices = [index.known.array for index in index_operands if index.known and index.is_known]
        if len(indices) == len(index_operands):
            self.findings.bad_indices = describe_bad_indices(op, indices)

    def _evaluated(
        self, op: Op, operands: list[AbstractValue], known: list[KnownValue]
    ) -> list[AbstractValue]:
        """Evaluates `op` on known operands, and tracks the rounding error of its results.

        Results that may have jumped get `depends_on_rounding`. With `doubts_rounding` they become
        unknown instead, unless they are the same for all operands within the rounding error.
        """
        arrays, errors = [value.array for value in known], [value.error for value in known]
        data = operands[:1] if op.name in ("gather", "dynamic_slice") else operands
        results = []
        for array in evaluate(op, arrays):
            error = rounding_error(op, arrays, array, max(errors, default=0.0))
            results.append(computed_from(operands, array, data).with_known_fields(error=error))
        if not (jumps(op) and (any(errors) or op.bodies)):
            return results
        if not self.doubts_rounding:
            return [result.with_known_fields(depends_on_rounding=True) for result in results]
        if is_steady(op, arrays, errors):
            return results
        self.doubt(op)
        return [AbstractValue(var.shape) for var in op.outputs]

    def doubt(self, op: Op) -> None:
        """Adds a hint, for a pattern that is too dense, that rounding left `op` unknown."""
        self.findings.notes.add(
            f"An index or mask at {(self.blamed or op).location} hangs on rounding, inside a "
            "custom rule or a while loop, so it is taken as unknown. Compute it outside."
        )


def _as_value(var: Var, result: Any) -> AbstractValue:
    """Converts whatever a rule returned for `var` to an `AbstractValue`."""
    if isinstance(result, AbstractValue):
        return result
    if result is None or not var.inexact:
        return AbstractValue(var.shape)
    return AbstractValue.labelled(np.broadcast_to(result, var.shape))


def couple_everything(walk: Walk, op: Op, *operands: AbstractValue) -> np.ndarray:
    """Applies the safe fallback rule, in which each result is any function of all operands."""
    walk.findings.unknown.setdefault(op.name, op)
    labels = np.concatenate(
        [np.ravel(o.labels) for o in operands if o.varies and o.labels is not None]
    )
    return walk.tape.curve(walk.tape.sum(labels, (0,)))[0]
