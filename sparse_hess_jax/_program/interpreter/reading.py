"""Reads a jaxpr as the list of NumPy calls that run it.

Calls and custom derivative rules are inlined, constants are folded, repeated operations run once,
and unused ones not at all. Loops and branches stay, and `blocks.py` runs their bodies.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ..._native.operation import Operation, batch_shape
from ..constants import evaluate_in_numpy, from_host, is_understood, to_host
from ..control import in_groups
from ..program import Jaxpr, Op, Var, abstract, new_var, opened, transparent_body
from ..rewrites import HIGH_LEVEL_CALL, high_level_body, plain_version
from .rules import ELEMENTWISE, Function, rule_for

# The parameter that holds what each of these calls computes, apart from its derivative or batching.
_CUSTOM_CALLS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = ("optimization_barrier", "stop_gradient", "copy", "name", "stage")
CONTROL = ("cond", "while", "scan")


class Step(NamedTuple):
    """One call of a function. It returns a sequence if `has_many` is set, and else one array."""

    function: Function
    inputs: list[Var]
    outputs: list[Var]
    has_many: bool = False
    has_effects: bool = False


def inlined_body(eqn: core.JaxprEqn) -> Any:
    """Returns the jaxpr that the equation runs on its last operands, or None if it is no call."""
    if eqn.primitive.name in _CUSTOM_CALLS:
        return eqn.params[_CUSTOM_CALLS[eqn.primitive.name]]
    return eqn.params["jaxprs"].solve if _is_solve(eqn) else transparent_body(eqn)


def _is_solve(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name == "custom_linear_solve"


class Reader:
    """Collects the steps of one block.

    `steady` holds the inputs that stay the same throughout a run. `control(op, steady)` returns the
    function for a loop or a branch.
    """

    def __init__(self, control: Callable[[Op, set[Var]], Function], steady: set[Var]) -> None:
        self._control, self._steady = control, set(steady)
        self._steps: list[Step] = []
        self._known: dict[Hashable, list[Var]] = {}
        # For each array that only repeats a scalar, that scalar.
        self._repeated: dict[Var, Var] = {}

    def is_steady(self, step: Step) -> bool:
        """Returns whether a step does the same each time that its block is called in one run."""
        changing = (var for var in step.inputs if var.value is None and var not in self._steady)
        return not step.has_effects and not any(changing)

    def steps_for(self, outputs: Sequence[Var]) -> list[Step]:
        """Returns the steps that the `outputs` need, and those with effects."""
        needed, kept = set(outputs), []
        for step in reversed(self._steps):
            if step.has_effects or not needed.isdisjoint(step.outputs):
                kept.append(step)
                needed.update(step.inputs)
        return kept[::-1]

    def read(self, jaxpr: Jaxpr, inputs: Sequence[Var]) -> list[Var]:
        """Adds the steps of a jaxpr on `inputs`, and returns its outputs."""
        body, consts = opened(jaxpr)
        var_of = dict(zip(body.invars, inputs, strict=True))
        var_of.update(
            (v, self._constant(v, c)) for v, c in zip(body.constvars, consts, strict=True)
        )

        def var(atom: Any) -> Var:
            return (
                self._constant(atom, atom.val) if isinstance(atom, core.Literal) else var_of[atom]
            )

        for eqn in body.eqns:
            results = self._equation(eqn, list(map(var, eqn.invars)))
            var_of.update(zip(eqn.outvars, results, strict=True))
        return list(map(var, body.outvars))

    def _constant(self, atom: Any, given: Any) -> Var:
        value = np.asarray(given, atom.aval.dtype)
        if value.ndim:
            return new_var(atom, value)
        # Equal scalars are one variable, so that equal operations on them are seen to repeat.
        return self._known.setdefault((value.dtype, value.tobytes()), [new_var(atom, value[()])])[0]

    def _equation(self, eqn: core.JaxprEqn, inputs: list[Var]) -> list[Var]:
        name = eqn.primitive.name
        if _is_solve(eqn):
            _, _, consts, _, right_side = in_groups(inputs, eqn.params["const_lengths"])
            inputs = [*consts, *right_side]
        if (body := inlined_body(eqn)) is not None:
            return self.read(body, inputs)
        if name == "platform_index":
            (index, *_) = (k for k, p in enumerate(eqn.params["platforms"]) if not p or "cpu" in p)
            return [self._constant(eqn.outvars[0], index)]
        if name == "or_on_other_device":
            return inputs[:1]
        if name == "cond" and inputs[0].value is not None:
            return self.read(eqn.params["branches"][inputs[0].value], inputs[1:])
        keeps_dtype = name == "convert_element_type" and inputs[0].dtype == eqn.params["new_dtype"]
        if name in _IDENTITIES or keeps_dtype:
            return inputs
        key: Hashable = (eqn.primitive, *eqn.params.items(), *inputs)
        try:
            is_new = key not in self._known
        except TypeError:
            # A parameter cannot be hashed, so the operation is never taken for another.
            key, is_new = object(), True
        if is_new or eqn.effects:
            self._known[key] = self._operation(Op(eqn, inputs, list(map(new_var, eqn.outvars))))
        return self._known[key]

    def _operation(self, op: Op) -> list[Var]:
        if isinstance(op.params.get("operation"), Operation):
            return self._native(op)
        if op.name in CONTROL:
            return self._add(
                Step(
                    self._control(op, self._steady),
                    op.inputs,
                    op.outputs,
                    True,
                    bool(op.eqn.effects),
                )
            )
        plain = high_level_body(op.eqn) if op.name == HIGH_LEVEL_CALL else plain_version(op.eqn)
        if plain is not None:
            return self._traced(plain, op.inputs)
        if op.name == "broadcast_in_dim" and not op.inputs[0].shape:
            self._repeated[op.outputs[0]] = op.inputs[0]
        with_scalars = Op(op.eqn, self._with_scalars(op), op.outputs)
        if (function := rule_for(with_scalars)) is not None:
            step = Step(function, with_scalars.inputs, op.outputs)
        else:
            step = Step(_by_evaluating(op), op.inputs, op.outputs, True, bool(op.eqn.effects))
        if step.has_effects or any(var.value is None for var in step.inputs):
            return self._add(step)
        results = step.function(*(var.value for var in step.inputs))
        for var, result in zip(op.outputs, results if step.has_many else [results], strict=True):
            var.value = result
        return op.outputs

    def _with_scalars(self, op: Op) -> list[Var]:
        """Returns the operands, with scalars for the arrays that repeat one, where that is safe."""
        if op.name not in ELEMENTWISE and op.name != "select_n":
            return op.inputs
        inputs = [self._repeated.get(var, var) for var in op.inputs]
        # Some operand must still give the result its shape. A scalar flag just picks one of two.
        if op.name == "select_n" and not inputs[0].shape:
            return [inputs[0], *op.inputs[1:]]
        return inputs if any(var.shape == op.outputs[0].shape for var in inputs) else op.inputs

    def _native(self, op: Op) -> list[Var]:
        batched, shape = op.params["batched"], op.outputs[0].shape
        batch_size = math.prod(batch_shape(op.inputs, batched))
        if not batch_size:
            return [self._constant(op.eqn.outvars[0], np.zeros(shape))]
        run, feed = op.params["operation"].on_host(batch_size, batched)
        inputs = op.inputs if feed is None else self._traced(feed, op.inputs)
        return self._add(Step(lambda *arrays: run(*arrays).reshape(shape), inputs, op.outputs))

    def _traced(self, function: Function, inputs: list[Var]) -> list[Var]:
        return self.read(jax.make_jaxpr(function)(*map(abstract, inputs)), inputs)

    def _add(self, step: Step) -> list[Var]:
        self._steps.append(step)
        if self.is_steady(step):
            self._steady.update(step.outputs)
        return step.outputs


def _by_evaluating(op: Op) -> Function:
    """Returns the function for an operation without a rule, which JAX may have to compile alone."""
    if op.name == "split" and is_understood(op):
        ends, before = accumulate(op.params["sizes"], initial=0), [slice(None)] * op.params["axis"]
        parts = [(*before, slice(*pair)) for pair in pairwise(ends)]
        return lambda array: [array[part] for part in parts]

    def run(*operands: Any) -> list[np.ndarray]:
        arrays = list(map(np.asarray, operands))
        if (results := evaluate_in_numpy(op, arrays)) is not None:
            return results
        # Another library's primitive may insist on JAX's own arrays.
        given = jax.device_put(list(map(from_host, op.inputs, arrays)))
        return list(map(to_host, op.outputs, op.bind_as_given(*given)))

    return run
