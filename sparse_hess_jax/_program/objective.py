"""Traces a user's objective or vector function into a program, a flat list of operations.

The "variable" x is the argument, possibly a pytree, that the function is differentiated by.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from .._base.call import ArgNums, Call, Signature, split
from .._base.layout import Layout
from .._base.limits import check_results, check_variables
from .._base.results import flat_value_and_aux, value_and_aux
from .constants import has_numpy_dtype
from .program import Program, flatten, refuse_mutation
from .settle import settle


class Objective(NamedTuple):
    """A traced function, with what is needed to call it on the user's arguments.

    `program` takes x as one vector, then the traced leaves of the other arguments. It returns the
    value, as a scalar or one vector, then the leaves of the auxiliary output (aux).
    """

    program: Program
    layout: Layout
    signature: Signature
    aux_tree: PyTreeDef
    # The values of the integer and boolean arguments that are concrete, by position among the
    # program's inputs.
    integers: dict[int, np.ndarray]
    # The values of the floating arguments, likewise. No sparsity pattern may depend on them.
    floats: dict[int, ArrayLike]

    def vector(self, x: Any, *leaves: Any) -> tuple[jax.Array, Any]:
        """Returns the vector whose Jacobian is wanted, and the pair `(value, aux)`.

        That vector is the flat value of a vector function, or the flat gradient of a scalar one.
        `leaves` are the traced leaves of the other arguments.
        """
        if self.program.outputs[0].shape:
            flat, *output_leaves = self.program(
                self.layout.ravel(x), *self.program.as_arguments(leaves)
            )
            return flat, self.aux_tree.unflatten(output_leaves)

        def value(vector: jax.Array) -> tuple[jax.Array, Any]:
            value, *aux = self.program(vector, *self.program.as_arguments(leaves))
            return value, (value, self.aux_tree.unflatten(aux))

        return jax.grad(value, has_aux=True)(self.layout.ravel(x))


def checked_layout(f: Callable[..., Any], call: Call, argnums: ArgNums) -> Layout:
    """Returns the layout of the variable x, after checking `f` and the size of x."""
    if not callable(f):
        raise TypeError(
            f"f must be the function to differentiate, such as the objective function, but it is "
            f"{type(f).__name__}. Pass the function first and uncalled: (f, x), not (f(x), x)."
        )
    layout = Layout.of(call.variable(argnums))
    if not layout.size:
        raise ValueError("x is empty. A derivative needs at least one variable.")
    check_variables(layout.size)
    return layout


def trace_objective(
    f: Callable[..., Any], call: Call, argnums: ArgNums, has_aux: bool, is_scalar: bool = True
) -> Objective:
    """Traces `f` on the arguments of `call`, as a function of the variable at `argnums`."""
    layout = checked_layout(f, call, argnums)
    signature, traced = split(call.without_variable(argnums))

    def flat(vector: jax.Array, *leaves: Any) -> tuple[jax.Array, Any]:
        full_call = signature.join(leaves).with_variable(argnums, layout.unravel(vector))
        if is_scalar:
            return value_and_aux(full_call.apply(f), has_aux)
        return flat_value_and_aux(full_call.apply(f), has_aux, layout.dtype)

    vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    jaxpr, (_, aux) = jax.make_jaxpr(flat, return_shape=True)(vector, *traced)
    program = flatten(jaxpr)
    check_results(program.outputs[0].size)
    for op in program.all_ops():
        refuse_mutation(op)
    # Later writes to the user's arrays must not reach the program.
    for var in program.constants():
        if var.shape and not isinstance(var.value, jax.Array):
            var.value = np.array(var.value)
    concrete = {
        k: leaf
        for k, leaf in enumerate(traced, 1)
        if has_numpy_dtype(program.inputs[k])
        and not isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)
    }
    floats = {k: leaf for k, leaf in concrete.items() if program.inputs[k].inexact}
    integers = {
        k: np.array(leaf, program.inputs[k].dtype)
        for k, leaf in concrete.items()
        if k not in floats
    }
    # Indices and masks that are computed from floating constants become constants themselves, so
    # that they cannot be rounded another way later.
    program = settle(program, {})
    return Objective(program, layout, signature, jax.tree.structure(aux), integers, floats)
