"""A jaxpr as one flat list of operations, which the rest of this package reads and runs."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core, source_info_util

# Calls that mean the same as their body, with the parameter that holds it.
_TRANSPARENT_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "remat": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
}


@dataclass(eq=False)
class Var:
    """An array in a program. A constant has a `value`."""

    shape: tuple[int, ...]
    dtype: Any
    value: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def inexact(self) -> bool:
        return bool(jax.dtypes.issubdtype(self.dtype, np.inexact))


@dataclass(eq=False)
class Op:
    eqn: core.JaxprEqn
    inputs: list[Var]
    outputs: list[Var]
    # The outermost call, whose line is the user's even where JAX reused an earlier trace.
    caller: core.JaxprEqn | None = None

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def location(self) -> str:
        """The file and line of the user's code."""
        own = source_info_util.summarize(self.eqn.source_info)
        if self.caller is None:
            return own
        outer = source_info_util.summarize(self.caller.source_info)
        return own if own and own != outer and _is_users_call(self.caller) else outer

    def bind(self, *operands: Any) -> list[Any]:
        primitive = self.eqn.primitive
        with self.eqn.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return list(result) if primitive.multiple_results else [result]


def _is_users_call(call: core.JaxprEqn) -> bool:
    source = _open(call.params[_TRANSPARENT_CALLS[call.primitive.name]])[0].debug_info
    return "/jax/" not in (source.func_src_info or "").replace("\\", "/")


class Program(NamedTuple):
    inputs: list[Var]
    ops: list[Op]
    outputs: list[Var]

    def __call__(self, *inputs: Any) -> list[Any]:
        return self.interpret(inputs, lambda op, operands: op.bind(*operands), lambda v: v.value)

    def interpret(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Op, list[Any]], Sequence[Any]],
        constant: Callable[[Var], Any],
    ) -> list[Any]:
        """Run the program on any kind of value, dropping each after its last use."""
        values = dict(zip(self.inputs, inputs, strict=True))
        last_use = self.last_uses()

        def read(var: Var) -> Any:
            if var not in values:
                values[var] = constant(var)
            return values[var]

        for op in self.ops:
            results = apply(op, [read(var) for var in op.inputs])
            for var, result in zip(op.outputs, results, strict=True):
                values.setdefault(var, result)
            for var in op.inputs:
                if last_use[var] is op:
                    values.pop(var, None)
        return [read(var) for var in self.outputs]

    def last_uses(self) -> dict[Var, Op | None]:
        uses: dict[Var, Op | None] = {var: op for op in self.ops for var in op.inputs}
        return uses | dict.fromkeys(self.outputs)

    def between(self, inputs: Sequence[Var], outputs: Sequence[Var]) -> "Program":
        """Only the operations that lead from `inputs` to `outputs`."""
        given = set(inputs)
        needed, kept = set(outputs) - given, []
        for op in reversed(self.ops):
            if needed.intersection(op.outputs):
                kept.append(op)
                needed.update(var for var in op.inputs if var not in given)
        return Program(list(inputs), kept[::-1], list(outputs))

    def downstream(self, sources: Iterable[Var]) -> set[Var]:
        reached = set(sources)
        for op in self.ops:
            if reached.intersection(op.inputs):
                reached.update(op.outputs)
        return reached

    def all_ops(self) -> Iterator[Op]:
        """The operations, with those inside loops, branches and custom rules."""
        for op in self.ops:
            yield op
            for inner in core.jaxprs_in_params(op.params):
                yield from flatten(inner).all_ops()

    def uses(self, names: Collection[str]) -> bool:
        return any(op.name in names for op in self.all_ops())


def trace(function: Callable[..., Any], *inputs: Any) -> Program:
    """The program of `function` on arrays like `inputs`, with its results flattened."""
    return flatten(jax.make_jaxpr(function)(*map(abstract, inputs)))


def abstract(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def flatten(jaxpr: Any) -> Program:
    """Inline the calls of a jaxpr, open or closed, and drop what its results do not need."""
    inputs = [_new_var(var) for var in _open(jaxpr)[0].invars]
    ops: list[Op] = []
    outputs = _inline(jaxpr, inputs, ops, None)
    return Program(inputs, ops, outputs).between(inputs, outputs)


def _open(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return (jaxpr.jaxpr, jaxpr.consts) if hasattr(jaxpr, "consts") else (jaxpr, ())


def _new_var(var: Any, value: Any = None) -> Var:
    return Var(getattr(var.aval, "shape", ()), getattr(var.aval, "dtype", np.dtype(bool)), value)


def _inline(jaxpr: Any, inputs: list[Var], ops: list[Op], caller: Any) -> list[Var]:
    body, consts = _open(jaxpr)
    known = dict(zip(body.invars, inputs, strict=True))
    known.update((var, _new_var(var, c)) for var, c in zip(body.constvars, consts, strict=False))

    def read(atom: Any) -> Var:
        if isinstance(atom, core.Literal):
            return _new_var(atom, atom.val)
        return known[atom] if atom in known else _new_var(atom)

    for eqn in body.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name in _TRANSPARENT_CALLS:
            called = eqn.params[_TRANSPARENT_CALLS[eqn.primitive.name]]
            results = _inline(called, operands, ops, caller or eqn)
        else:
            results = [_new_var(var) for var in eqn.outvars]
            ops.append(Op(eqn, operands, results, caller))
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in body.outvars]
