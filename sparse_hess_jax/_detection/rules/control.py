"""Detection rules for branches and loops.

Their bodies are run on labels: nodes of the dependency graph, or FIXED or ZERO for elements that do
not vary (see `tape.py`). To "read" code is to run it on labels. A value is "known" if it can be
computed before the call, as a loop counter can. An operation "jumps" if it maps floats to discrete
results, which compiled code may round another way.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..._base.xla import Array, allowing_nans
from ..._program.constants import can_evaluate, from_host, to_host
from ..._program.control import branches, scan_parts, while_parts
from ..._program.program import Op, Program, Var, trace
from ..._program.rounding import jumps, loop_error
from ..walk import AbstractValue, Walk, computed_from, rule

# Loops of up to this many iterations are read one iteration at a time. Longer loops are vmapped
# over their iterations and read at once.
_ITERATIONS_IN_TURN = 24
# The most elements that an array of a vmapped body may have. Past this, the loop is read in turn.
_ELEMENTS_AT_ONCE = 20_000_000
# An intermediate array may be larger still, if it is at most this many times the largest input,
# since it is then in proportion to the loop's data.
_GROWTH_AT_ONCE = 64


@rule("cond", always=True)
def branch(walk: Walk, op: Op, index: AbstractValue, *operands: AbstractValue) -> list[Any]:
    """Reads the chosen branch if the index is known, and otherwise joins all branches."""
    programs = branches(op)
    chosen = walk.read(index) if index.is_known else None
    if chosen is not None:
        return walk.run(programs[int(np.clip(chosen, 0, len(programs) - 1))], operands)
    walk = replace(walk, is_conditional=True)
    results = [walk.run(program, operands) for program in programs]
    return [walk.tape.add(*map(walk.labels, cases)) for cases in zip(*results, strict=True)]


@rule("scan", always=True)
def scan(walk: Walk, op: Op, *operands: AbstractValue) -> list[Any]:
    body, (consts, carry, xs) = scan_parts(op, operands)
    direction, num_carry = -1 if op.params["reverse"] else 1, len(carry)
    xs = [value.map(lambda a: a[::direction]) for value in xs]
    results = _LoopReader(walk, body, consts, num_carry).run(carry, xs, op.params["length"])
    return results[:num_carry] + [
        value.map(lambda a: a[::direction]) for value in results[num_carry:]
    ]


@rule("while", always=True)
def while_loop(walk: Walk, op: Op, *operands: AbstractValue) -> list[Any]:
    condition, body, (condition_consts, consts, carry) = while_parts(op, operands)
    loop = _LoopReader(walk, body, consts, len(carry))
    length = loop.count_iterations(condition, condition_consts, carry)
    if length is not None:
        return loop.run(carry, [], length)

    # The iteration count is unknown. Each carried element depends on its initial value and on its
    # own next value, and that cycle covers any count.
    placeholders = [loop.placeholders(var) for var in op.outputs]
    results = walk.run(loop.body, [*loop.consts, *placeholders])
    for value, start, result in zip(placeholders, carry, results, strict=True):
        if value.labels is not None:
            walk.tape.connect(value.labels, walk.labels(start))
            walk.tape.connect(value.labels, walk.labels(result))
    return placeholders


class _LoopReader:
    """Runs the body of a `scan` or `while` loop on labels.

    The body's inputs are `consts`, then `num_carry` carries, and then one slice of each scanned
    array.
    """

    def __init__(
        self, walk: Walk, body: Program, consts: Sequence[AbstractValue], num_carry: int
    ) -> None:
        self.walk, self.body, self.consts, self.num_carry = walk, body, consts, num_carry
        self.carry_vars = body.inputs[len(consts) : len(consts) + num_carry]

    def run(
        self, carry: Sequence[AbstractValue], xs: Sequence[AbstractValue], length: int
    ) -> list[AbstractValue]:
        """Returns the final carries and the stacked outputs after `length` iterations."""
        vmapped_body = self._vmapped(length) if length > _ITERATIONS_IN_TURN else None
        if vmapped_body is None:
            return self._in_turn(carry, xs, length)
        return self._at_once(vmapped_body, carry, xs, length)

    def placeholders(self, var: Var, *lengths: int) -> AbstractValue:
        """Returns placeholder nodes for a carry, to be connected once the body has been read."""
        shape = (*lengths, *var.shape)
        if not var.inexact:
            return AbstractValue(shape)
        self.walk.tape.is_topological = False
        return AbstractValue.labelled(self.walk.tape.new_nodes(int(np.prod(shape))).reshape(shape))

    def count_iterations(
        self, condition: Program, consts: Sequence[AbstractValue], carry: Sequence[AbstractValue]
    ) -> int | None:
        """Returns a while loop's iteration count, or None if its condition is not known."""
        step, step_inputs, known_carries = self._known_part(carry, [])
        known_consts = [k for k, value in enumerate(consts) if value.is_known]
        readable = [
            condition.inputs[k] for k in known_consts + [len(consts) + k for k in known_carries]
        ]
        unknown = condition.downstream({*condition.inputs, *self._doubted(condition)} - {*readable})
        if condition.outputs[0] in unknown or condition.outputs[0].shape:
            return None
        test = condition.between(readable, condition.outputs)
        for value in [*step_inputs, *(consts[k] for k in known_consts)]:
            self.walk.read(value)
        self.walk.findings.depends_on_rounding |= any(map(jumps, test.ops + step.ops))
        test_consts = _arrays(
            [condition.inputs[k] for k in known_consts], [consts[k] for k in known_consts]
        )
        arrays = _arrays(step.inputs, step_inputs)
        num_fixed = len(arrays) - len(known_carries)
        fixed, start = arrays[:num_fixed], arrays[num_fixed:]
        with jax.ensure_compile_time_eval(), allowing_nans():
            # The state is the pair of the iteration count and the known carries.
            count, _ = jax.lax.while_loop(
                lambda state: test(*test_consts, *state[1])[0],
                lambda state: (state[0] + 1, step(*fixed, *state[1])),
                (0, start),
            )
        return int(count)

    def _doubted(self, program: Program) -> list[Var]:
        """Returns the arrays that cannot be computed here, or that may round another way here."""

        def is_doubted(op: Op) -> bool:
            return not can_evaluate(op) or (self.walk.doubts_rounding and jumps(op))

        return [var for op in program.ops if is_doubted(op) for var in op.outputs]

    def _known_part(
        self, carry: Sequence[AbstractValue], xs: Sequence[AbstractValue]
    ) -> tuple[Program, list[AbstractValue], list[int]]:
        """Finds the carries that stay known in every iteration.

        Returns the program that advances those carries by one iteration, the values of that
        program's inputs, and the positions of those carries.
        """
        values = dict(zip(self.body.inputs, [*self.consts, *carry, *xs], strict=True))
        unknown = {var for var, value in values.items() if not value.is_known}
        unknown.update(v for v in self.body.constants() if not AbstractValue.constant(v).is_known)
        unknown.update(self._doubted(self.body))
        successors = list(zip(self.carry_vars, self.body.outputs, strict=False))
        while True:
            reached = self.body.downstream(unknown)
            spoiled = {var for var, successor in successors if successor in reached}
            if spoiled <= unknown:
                break
            unknown |= spoiled
        known = [k for k, var in enumerate(self.carry_vars) if var not in unknown]
        inputs = [var for var in self.body.inputs if var not in unknown]
        step = self.body.between(inputs, [self.body.outputs[k] for k in known])
        return step, [values[var] for var in inputs], known

    def _in_turn(
        self, carry: Sequence[AbstractValue], xs: Sequence[AbstractValue], length: int
    ) -> list[AbstractValue]:
        """Reads the loop one iteration at a time."""
        steps = []
        for t in range(length):
            sliced = [value.map(lambda array, t=t: array[t]) for value in xs]  # type: ignore[misc]
            results = self.walk.run(self.body, [*self.consts, *carry, *sliced])
            carry = results[: self.num_carry]
            steps.append(results[self.num_carry :])
        ys = enumerate(self.body.outputs[self.num_carry :])
        return [*carry, *(self._stack(var, [step[k] for step in steps]) for k, var in ys)]

    def _stack(self, var: Var, values: list[AbstractValue]) -> AbstractValue:
        if values and all(value.is_known for value in values):
            return computed_from(
                values, np.stack([v.known.array for v in values if v.known]), values
            )
        if values and var.inexact:
            return AbstractValue.labelled(np.stack([self.walk.labels(value) for value in values]))
        return AbstractValue((len(values), *var.shape))

    def _vmapped(self, length: int) -> Program | None:
        """Returns the body vmapped over all iterations, or None if that fails or is too large."""
        per_iteration = self.body.inputs[len(self.consts) :]
        if length * sum(var.size for var in self.carry_vars) > _ELEMENTS_AT_ONCE:
            return None
        axes = [None] * len(self.consts) + [0] * len(per_iteration)
        stacked = [Var((length, *var.shape), var.dtype) for var in per_iteration]
        try:
            mapped = jax.vmap(self.body.__call__, in_axes=axes, axis_size=length)
            program = trace(mapped, *self.body.inputs[: len(self.consts)], *stacked)
        except NotImplementedError:
            return None
        most_elements = max(
            _ELEMENTS_AT_ONCE, *(_GROWTH_AT_ONCE * var.size for var in program.inputs)
        )
        fits = all(var.size <= most_elements for op in program.ops for var in op.outputs)
        return program if fits else None

    def _at_once(
        self,
        vmapped_body: Program,
        carry: Sequence[AbstractValue],
        xs: Sequence[AbstractValue],
        length: int,
    ) -> list[AbstractValue]:
        """Reads all iterations in one run of `vmapped_body`.

        Each unknown carry enters as placeholder nodes, which are then connected to the results of
        the previous iteration.
        """
        known_carries = self._known_carries(carry, xs, length)
        placeholders = {
            k: self.placeholders(var, length)
            for k, var in enumerate(self.carry_vars)
            if k not in known_carries
        }
        carries = [(known_carries | placeholders)[k] for k in range(self.num_carry)]
        # In the vmapped body, every iteration runs both sides of a branch.
        walk = replace(self.walk, is_conditional=True) if self.body.uses({"cond"}) else self.walk
        results = walk.run(vmapped_body, [*self.consts, *carries, *xs])
        for k, value in placeholders.items():
            if value.labels is not None:
                start, successors = self.walk.labels(carry[k]), self.walk.labels(results[k])
                self.walk.tape.connect(value.labels, np.concatenate([start[None], successors[:-1]]))
        last = [value.map(lambda array: array[-1]) for value in results[: self.num_carry]]
        return last + results[self.num_carry :]

    def _known_carries(
        self, carry: Sequence[AbstractValue], xs: Sequence[AbstractValue], length: int
    ) -> dict[int, AbstractValue]:
        """Returns the known carries, such as counters, by position.

        Each has one row for each iteration, which holds its value at the start of that iteration.
        """
        step, step_inputs, positions = self._known_part(carry, xs)
        if not positions:
            return {}
        arrays = _arrays(step.inputs, step_inputs)
        num_fixed = sum(value.is_known for value in self.consts)
        fixed, start, scanned = (
            arrays[:num_fixed],
            arrays[num_fixed:][: len(positions)],
            arrays[num_fixed + len(positions) :],
        )
        with jax.ensure_compile_time_eval(), allowing_nans():
            _, history = jax.lax.scan(
                lambda state, row: (step(*fixed, *state, *row), state), start, scanned, length
            )
        read = {var for op in step.ops for var in op.inputs} | set(step.outputs)
        used = [value for var, value in zip(step.inputs, step_inputs, strict=True) if var in read]
        used += [carry[k] for k in positions]
        carries = {}
        for k, rows in zip(positions, history, strict=True):
            array = to_host(Var(rows.shape, rows.dtype), rows)
            value = computed_from(used, array, used).with_known_fields(error=loop_error(array))
            carries[k] = (
                value.with_known_fields(depends_on_rounding=True)
                if any(map(jumps, step.ops))
                else value
            )
        return carries


def _arrays(variables: Sequence[Var], values: Sequence[AbstractValue]) -> list[Array]:
    """Returns the known `values` as arrays that JAX can compute with."""
    pairs = zip(variables, values, strict=True)
    return [from_host(var, value.known.array) for var, value in pairs if value.known]
