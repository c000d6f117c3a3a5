"""Moves the work that does not depend on a function's argument out of the function.

A model's objective may factor a matrix that depends only on its parameters, or take `lgamma` of its
data. XLA would repeat such work in every pass of a loop over the function.
"""

from collections.abc import Callable
from typing import Any

import jax

from .._base.varying import is_inside_shard_map
from .._base.xla import traced_flat
from .moves import MOVES
from .program import flatten

# These cost nothing where they stand, since XLA fuses them. Hoisted, they would fill an array.
_FREE = (*MOVES, "iota", "convert_element_type")


def hoisted(function: Callable[[jax.Array], Any], x: jax.Array) -> Callable[[jax.Array], Any]:
    """Does the invariant work now, and returns a function that does the rest for an array like x.

    The results must not be differentiated.
    """
    traced, tree = traced_flat(function, x)
    if traced.effects or is_inside_shard_map():
        return function
    program = flatten(traced)
    inside = program.downstream(program.inputs)
    needed, kept = set(program.outputs), []
    for op in reversed(program.ops):
        if needed.intersection(op.outputs):
            if op.outputs[0] in inside or op.name in _FREE:
                needed.update(op.inputs)
            else:
                kept += [var for var in op.outputs if var in needed]
    values = program.between([], kept)()
    rest = program.between([*program.inputs, *kept], program.outputs)
    return lambda x: tree.unflatten(rest(x, *values))
