"""A user's objective, traced once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._base.call import NEEDS_PYTHON_VALUE, ArgNums, Call, Signature, has_python_integers, split
from .._base.layout import Layout
from .._base.results import value_and_aux
from .constants import can_evaluate
from .program import Program, flatten


class Objective(NamedTuple):
    """`program` takes x as one vector, then the traced leaves of the other arguments.

    It returns the value, then the leaves of the aux.
    """

    program: Program
    layout: Layout
    signature: Signature
    fixes_integers: bool
    aux_tree: PyTreeDef
    # The integer and boolean arguments, by position among the program's inputs.
    integers: dict[int, np.ndarray]

    @property
    def scalar(self) -> Program:
        return self.program.between(self.program.inputs, self.program.outputs[:1])

    def gradient(self, x: Any, *leaves: Any) -> tuple[jax.Array, Any]:
        """The flat gradient, with `(value, aux)` as its aux."""

        def value(vector: jax.Array) -> tuple[jax.Array, Any]:
            value, *aux = self.program(vector, *self.program.as_arguments(leaves))
            return value, (value, self.aux_tree.unflatten(aux))

        return jax.grad(value, has_aux=True)(self.layout.ravel(x))


def trace_objective(
    f: Callable[..., Any], call: Call, argnums: ArgNums, has_aux: bool
) -> Objective:
    if not callable(f):
        raise TypeError(f"f must be the objective function, but it is {type(f).__name__}.")
    layout = Layout.of(call.variable(argnums))
    if not layout.size:
        raise ValueError("x is empty. A Hessian needs at least one variable.")
    others = call.without_variable(argnums)

    def attempt(fix_integers: bool) -> Objective:
        signature, traced = split(others, fix_integers)

        def flat(vector: jax.Array, *leaves: Any) -> tuple[jax.Array, Any]:
            args, kwargs = signature.join(leaves).with_variable(argnums, layout.unravel(vector))
            return value_and_aux(f(*args, **kwargs), has_aux)

        vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        jaxpr, (_, aux) = jax.make_jaxpr(flat, return_shape=True)(vector, *traced)
        program = _with_settled_constants(flatten(jaxpr))
        integers = {
            k: np.array(leaf, program.inputs[k].dtype)
            for k, leaf in enumerate(traced, 1)
            if _is_concrete_integer(leaf)
        }
        return Objective(
            program, layout, signature, fix_integers, jax.tree.structure(aux), integers
        )

    try:
        return attempt(False)
    except NEEDS_PYTHON_VALUE:
        if not has_python_integers(others):
            raise
    return attempt(True)


def _is_concrete_integer(leaf: Any) -> bool:
    kind = getattr(jax.typeof(leaf).dtype, "kind", "key")
    return kind in ("b", "i", "u") and not isinstance(leaf, jax.core.Tracer)


def _with_settled_constants(program: Program) -> Program:
    """Fix the constants that the pattern is read from, so that evaluation sees the same."""
    # Later writes to the user's arrays must not reach the program.
    for var in program.constants():
        if var.shape and not isinstance(var.value, jax.Array):
            var.value = np.array(var.value)
    # An index or mask made from floats can hang on how they were rounded.
    traced = [var for var in program.constants() if isinstance(var.value, jax.core.Tracer)]
    unsettled = program.downstream(program.inputs + traced)
    rounded = [
        var
        for op in program.ops
        if any(var.inexact for var in op.inputs) and can_evaluate(op)
        for var in op.outputs
        if not var.inexact and var not in unsettled
    ]
    if rounded:
        with jax.ensure_compile_time_eval():
            arrays = jax.jit(program.between([], rounded).__call__)()
        for var, array in zip(rounded, arrays, strict=True):
            var.value = np.asarray(array)
    return program.between(program.inputs + rounded, program.outputs)._replace(
        inputs=program.inputs
    )
