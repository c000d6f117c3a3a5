"""Turns the indices and masks that a program computes in floating point into constants.

Such values can depend on how the compiler rounds. To "settle" them, compiled code computes and
records them once, and the program is replayed so that it reads the record. A scan reads one row of
the record for each iteration. Sparsity detection and evaluation then see exactly the same values.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from .._base.xla import allowing_nans
from .constants import can_evaluate, has_numpy_dtype, known_value
from .control import branches, scan_parts
from .program import Op, Program, Var, trace
from .rounding import jumps

# The most array elements that are recorded for one scan. A scan that would need more is left as it
# is.
_MOST_RECORDED = 50_000_000

# The recorded arrays that the replay of one program or operation reads, in nested lists.
Record = list[Any]
# A list of values in which None stands for each array that is not known.
Partial = Sequence[jax.Array | None]


def settle(program: Program, given: Mapping[int, np.ndarray]) -> Program:
    """Returns the program with its known rounding-dependent values replaced by constants.

    `given` holds the values of some inputs, by position, and the result is valid only for those
    values. If there is nothing to settle, `program` itself is returned.
    """
    positions = range(len(program.inputs))
    plan = _PartialEvaluation(program, [k in given for k in positions])
    if not plan.size:
        return program

    def record(given: Mapping[int, jax.Array]) -> Record:
        return plan.record([given.get(k) for k in positions])[1]

    # Code that is compiled ahead of time runs even inside a trace, and rounds as the user's own jit
    # would.
    with allowing_nans():
        arrays = jax.device_get(jax.jit(record).lower(given).compile()(given))
    return trace(lambda *inputs: plan.replay(inputs, arrays), *program.inputs)


class _PartialEvaluation:
    """The plan for settling a program of which some inputs, flagged in `given`, are known.

    `known` flags the outputs that can be computed from the known inputs. `size` counts the array
    elements to record. `_Scan` and `_Branch` have the same interface.
    """

    def __init__(self, program: Program, given: Sequence[bool]) -> None:
        self._program = program
        known = {var for var, is_known in zip(program.inputs, given, strict=True) if is_known}
        known.update(var for var in program.constants() if known_value(var) is not None)
        self._runnable: set[Op] = set()
        self._nested: dict[Op, _Scan | _Branch] = {}
        computed: set[Var] = set()
        settled: list[Var] = []
        for op in program.ops:
            operands_known = [var in known for var in op.inputs]
            if all(operands_known) and can_evaluate(op):
                self._runnable.add(op)
                known.update(op.outputs)
                computed.update(op.outputs)
                settled += filter(has_numpy_dtype, op.outputs) if jumps(op) else ()
            elif op.name in ("scan", "cond"):
                plan_type = _Scan if op.name == "scan" else _Branch
                nested = self._nested[op] = plan_type(op, operands_known)
                known.update(
                    v for v, is_known in zip(op.outputs, nested.known, strict=True) if is_known
                )
            elif op.bodies and jumps(op):
                # This operation's bodies cannot be rewritten, but its operands can be settled.
                settled += [var for var in op.inputs if var in computed and var.inexact]
        self._settled = list(dict.fromkeys(settled))
        self.known = [var in known for var in program.outputs]
        self.size: int = sum(var.size for var in self._settled)
        self.size += sum(nested.size for nested in self._nested.values())

    def record(self, inputs: Partial) -> tuple[Partial, Record]:
        """Runs what the known inputs allow, and returns the known outputs and the record."""
        arrays: dict[Var, jax.Array] = {}
        records: list[Record] = []

        def apply(op: Op, operands: Partial) -> Partial:
            if op in self._nested:
                results, record = self._nested[op].record(operands)
                records.append(record)
                return results
            if op not in self._runnable:
                return [None] * len(op.outputs)
            arrays.update(zip(op.outputs, op.bind(*operands), strict=True))
            return [arrays[var] for var in op.outputs]

        outputs = self._program.interpret(inputs, apply, lambda var: var.value)
        return outputs, [[arrays[var] for var in self._settled], records]

    def replay(self, inputs: Sequence[jax.Array], record: Record) -> list[jax.Array]:
        """Runs the whole program, with the recorded arrays in place of the computed ones."""
        settled_arrays, nested_records = record
        arrays = dict(zip(self._settled, settled_arrays, strict=True))
        records = dict(zip(self._nested, nested_records, strict=True))

        def apply(op: Op, operands: list[jax.Array]) -> list[jax.Array]:
            if op in records and self._nested[op].size:
                return self._nested[op].replay(operands, records[op])
            return list(map(arrays.get, op.outputs, op.bind(*operands)))

        return self._program.interpret(inputs, apply, lambda var: var.value)


class _Scan:
    """The plan for settling a `scan`, whose record has one row for each iteration."""

    def __init__(self, op: Op, given: Sequence[bool]) -> None:
        self._op = op
        body, (consts, carry, xs) = scan_parts(op, given)
        # A carried array is known only if it is known at the start and stays known in the body.
        while True:
            self._body = _PartialEvaluation(body, [*consts, *carry, *xs])
            stays_known = [a and b for a, b in zip(carry, self._body.known, strict=False)]
            if stays_known == list(carry):
                break
            carry = stays_known
        self._num_carry = len(carry)
        self.known: list[bool] = stays_known + self._body.known[len(carry) :]
        size = op.params["length"] * self._body.size
        self.size: int = size if size <= _MOST_RECORDED else 0

    def record(self, operands: Partial) -> tuple[Partial, Record]:
        _, (consts, start, xs) = scan_parts(self._op, operands)

        def only_known(arrays: Partial) -> Partial:
            return [
                a if is_known else None for a, is_known in zip(arrays, self.known, strict=False)
            ]

        def step(carry: Partial, row: Partial) -> tuple[Partial, tuple[Partial, Record]]:
            results, record = self._body.record([*consts, *carry, *row])
            results = only_known(results)
            next_carry, ys_row = results[: self._num_carry], results[self._num_carry :]
            return next_carry, (ys_row, record if self.size else [])

        last, (ys, record) = self._scan(step, only_known(start), list(xs))
        return [*last, *ys], record

    def replay(self, operands: Sequence[jax.Array], record: Record) -> list[jax.Array]:
        _, (consts, start, xs) = scan_parts(self._op, operands)

        def step(carry: list[jax.Array], rows: Record) -> tuple[list[jax.Array], list[jax.Array]]:
            xs_row, record_row = rows
            results = self._body.replay([*consts, *carry, *xs_row], record_row)
            return results[: self._num_carry], results[self._num_carry :]

        last, ys = self._scan(step, list(start), [xs, record])
        return [*last, *ys]

    def _scan(self, step: Callable[..., Any], start: Partial, xs: Record) -> tuple[Any, Any]:
        options = {name: self._op.params[name] for name in ("length", "reverse", "unroll")}
        return jax.lax.scan(step, start, xs, **options)


class _Branch:
    """The plan for settling a `cond`. Each branch is recorded, whether or not it is taken."""

    def __init__(self, op: Op, given: Sequence[bool]) -> None:
        self._plans = [_PartialEvaluation(program, given[1:]) for program in branches(op)]
        self.known = [False] * len(op.outputs)
        # A branch by platform must not become an ordinary switch, since each case may lower only on
        # its own platform.
        by_platform = op.params.get("branches_platforms") is not None
        self.size: int = 0 if by_platform else sum(plan.size for plan in self._plans)

    def record(self, operands: Partial) -> tuple[Partial, Record]:
        records = [plan.record(operands[1:])[1] for plan in self._plans if self.size]
        return [None] * len(self.known), records

    def replay(self, operands: Sequence[jax.Array], record: Record) -> list[jax.Array]:
        cases = [
            partial(plan.replay, record=branch_record)
            for plan, branch_record in zip(self._plans, record, strict=True)
        ]
        return jax.lax.switch(operands[0], cases, operands[1:])
