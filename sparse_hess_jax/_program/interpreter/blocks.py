"""Runs jaxprs in NumPy, with loops and branches in Python, so that Ctrl-C works at any time."""

import operator
from collections.abc import Callable, Container, Sequence
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..control import in_groups, scan_operands
from ..program import Jaxpr, Op, Var, new_var
from .costs import Meter, step_nanoseconds
from .reading import Reader, Step
from .rules import Function

# A step's function, the function that picks its operands from the slots, and its results' slots.
_Instruction = tuple[Function, Callable[[list[Any]], Sequence[Any]], int | slice]
# For the run in this thread, each block's slots as they are after its steady instructions.
_starts: ContextVar[dict["Block", list[Any]]] = ContextVar("starts")


class _Plan(NamedTuple):
    """A block's instructions. They work on a list of slots, which starts with the arguments."""

    # The slots after the arguments: constants, and None for those that are yet to be filled.
    blank: list[Any]
    # The instructions that give the same results throughout a run, and the others.
    steady: list[_Instruction]
    changing: list[_Instruction]
    results: Function
    # The modelled time of each of the two lists.
    steady_nanoseconds: float
    changing_nanoseconds: float


class Block:
    """A jaxpr as a function of NumPy arrays, which adds the modelled time of each call to `meter`.

    The jaxpr is read when it first runs, since most branches of a solver never do. `inputs` stand
    for its arguments, and those with values are folded in. `steady` holds those that stay the same
    throughout a run of the whole program. What follows from these is computed once in each run.
    """

    def __init__(
        self, jaxpr: Jaxpr, inputs: Sequence[Var], steady: Container[Var], meter: Meter
    ) -> None:
        self._jaxpr, self._meter = jaxpr, meter
        self._inputs = [Var(var.shape, var.dtype, var.value) for var in inputs]
        self._steady = {own for own, var in zip(self._inputs, inputs, strict=True) if var in steady}

    def run(self, *arguments: Any) -> Sequence[Any]:
        """Runs this block as a whole program."""
        token = _starts.set({})
        try:
            return self(*arguments)
        finally:
            _starts.reset(token)

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        plan, starts = self._plan, _starts.get()
        if (start := starts.get(self)) is None:
            self._meter.nanoseconds += plan.steady_nanoseconds
            slots = _executed(plan.steady, [*arguments, *plan.blank])
            start = starts[self] = slots[len(arguments) :]
        self._meter.nanoseconds += plan.changing_nanoseconds
        return plan.results(_executed(plan.changing, [*arguments, *start]))

    @cached_property
    def _plan(self) -> _Plan:
        reader = Reader(partial(_control, self._meter), self._steady)
        outputs = reader.read(self._jaxpr, self._inputs)
        needed = reader.steps_for(outputs)
        steady = [step for step in needed if reader.is_steady(step)]
        changing = [step for step in needed if not reader.is_steady(step)]
        blank, instructions, results = _assign_slots(self._inputs, steady + changing, outputs)
        times = (
            sum(step_nanoseconds(step.inputs + step.outputs) for step in steps)
            for steps in (steady, changing)
        )
        count = len(steady)
        return _Plan(blank, instructions[:count], instructions[count:], results, *times)


def _executed(instructions: list[_Instruction], slots: list[Any]) -> list[Any]:
    for function, operands, target in instructions:
        slots[target] = function(*operands(slots))
    return slots


def _assign_slots(
    inputs: list[Var], steps: list[Step], outputs: list[Var]
) -> tuple[list[Any], list[_Instruction], Function]:
    """Returns the slots after the arguments, the steps' instructions, and the results' picker."""
    last_use = {var: step for step in steps for var in step.inputs} | dict.fromkeys(outputs)
    constants = [var for var in last_use if var.value is not None and var not in inputs]
    slot_of = {var: k for k, var in enumerate([*inputs, *constants])}
    count = given = len(slot_of)
    instructions: list[_Instruction] = []
    free: list[int] = []
    for step in steps:
        operands = _picker([slot_of[var] for var in step.inputs])
        # A slot is used again after its array's last use, which frees that array.
        free += {slot_of[v] for v in step.inputs if last_use[v] is step and slot_of[v] >= given}
        first = count if step.has_many or not free else free.pop()
        stop = first + len(step.outputs)
        slot_of.update(zip(step.outputs, range(first, stop), strict=True))
        count = max(count, stop)
        instructions.append(
            (step.function, operands, slice(first, stop) if step.has_many else first)
        )
    blank = [var.value for var in constants] + [None] * (count - given)
    return blank, instructions, _picker([slot_of[var] for var in outputs])


def _picker(positions: list[int]) -> Function:
    """Returns the function that picks these items of a list, as a sequence."""
    if len(positions) > 1:
        return operator.itemgetter(*positions)
    return operator.itemgetter(slice(positions[0], positions[0] + 1) if positions else slice(0))


def _control(meter: Meter, op: Op, steady: Container[Var]) -> Function:
    return {"cond": _branch, "while": _while_loop, "scan": _scan}[op.name](
        op, partial(Block, steady=steady, meter=meter)
    )


def _branch(op: Op, block: Callable[..., Block]) -> Function:
    branches = [block(jaxpr, op.inputs[1:]) for jaxpr in op.params["branches"]]
    return lambda index, *operands: branches[index](*operands)


def _while_loop(op: Op, block: Callable[..., Block]) -> Function:
    first, second = lengths = op.params["cond_nconsts"], op.params["body_nconsts"]
    for_test, for_body, _ = in_groups(op.inputs, lengths)
    carry = list(map(new_var, op.eqn.outvars))
    test = block(op.params["cond_jaxpr"], [*for_test, *carry])
    body = block(op.params["body_jaxpr"], [*for_body, *carry])

    def loop(*operands: Any) -> Sequence[Any]:
        for_test, for_body = operands[:first], operands[first : first + second]
        state: Sequence[Any] = operands[first + second :]
        while np.count_nonzero(goes_on := test(*for_test, *state)[0]):
            old, state = state, body(*for_body, *state)
            # Under `vmap` each batch element has its own flag, and those that have ended stay.
            if goes_on.ndim:
                state = list(map(partial(_kept_unless, goes_on), state, old))
        return state

    return loop


def _kept_unless(flags: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(flags.reshape(flags.shape + (1,) * (new.ndim - flags.ndim)), new, old)


def _scan(op: Op, block: Callable[..., Block]) -> Function:
    consts, carry, _ = scan_operands(op, op.inputs)
    jaxpr, count = op.params["jaxpr"], len(carry)
    body = block(jaxpr, [*consts, *map(new_var, jaxpr.jaxpr.invars[len(consts) :])])
    order = range(op.params["length"])[:: -1 if op.params["reverse"] else 1]

    def scan(*operands: Any) -> Sequence[Any]:
        fixed, state, scanned = in_groups(operands, [len(consts), count])
        stacks = [np.empty(var.shape, var.dtype) for var in op.outputs[count:]]
        for k in order:
            results = body(*fixed, *state, *(array[k] for array in scanned))
            state = results[:count]
            for stack, row in zip(stacks, results[count:], strict=True):
                stack[k] = row
        return [*state, *stacks]

    return scan
