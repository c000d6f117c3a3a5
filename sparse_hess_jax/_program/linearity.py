"""Tells which operations are linear in their varying operands."""

from collections.abc import Collection

import jax.numpy as jnp

from .moves import MOVES
from .program import Op, Var

# These primitives are linear in all their operands together.
_ADDS = (*MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum")
# Each primitive is linear in the operands at these positions, as long as its other operands do not
# vary.
_LINEAR_OPERANDS = {
    "convert_element_type": (0,),
    "div": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
    "scatter-sub": (0, 2),
    "select_n": (1, 2),
}


def is_linear(op: Op, varying: Collection[Var]) -> bool:
    """Returns whether the operation is known to be linear in its operands that are in `varying`."""
    varying_positions = [k for k, var in enumerate(op.inputs) if var in varying]
    if not all(jnp.issubdtype(op.inputs[k].dtype, jnp.floating) for k in varying_positions):
        return False
    if op.name in ("mul", "dot_general", "conv_general_dilated"):
        return len(varying_positions) == 1
    if op.name == "scatter" and op.params["update_jaxpr"] is not None:
        return False
    return op.name in _ADDS or set(varying_positions) <= set(_LINEAR_OPERANDS.get(op.name, ()))
