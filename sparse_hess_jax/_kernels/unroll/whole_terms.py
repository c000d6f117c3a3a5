"""Finds the arrays that an objective sums, whose elements are the terms of `convex=`.

An exact Hessian may split a term into any parts, and does so wherever the term is linear in them. A
projection depends on where the splits lie, so it must keep each element of a summed array whole.
"""

import math
from collections.abc import Collection

from ..._program.linearity import is_linear
from ..._program.moves import MOVES
from ..._program.program import Op, Program, Var
from .concatenations import with_pieces_apart
from .expand import LONGEST_SUM, by_elements, expand
from .tail import LinearTail

# These primitives add up the elements of long arrays, whatever the size of their results.
_LONG_SUMS = ("scatter-add", "scatter-sub", "cumsum")
# These only choose or repeat elements.
_COPIES = (*MOVES, "gather", "dynamic_slice")


def summed_arrays(program: Program) -> LinearTail:
    """Splits a scalar program at the outermost arrays whose elements hold no long sum of parts."""
    program = with_pieces_apart(by_elements(expand(program, program.inputs[:1])))
    varying = program.downstream(program.inputs[:1])
    # The arrays that do hold such a sum.
    totals: set[Var] = set()
    for op in program.ops:
        is_varying = op.outputs[0] in varying
        if (
            is_varying
            and is_linear(op, varying)
            and (totals & {*op.inputs} or _adds_terms(op, varying))
        ):
            totals.update(op.outputs)
    return LinearTail.of(program, lambda op: op.outputs[0] in totals or op.name in _COPIES)


def _adds_terms(op: Op, varying: Collection[Var]) -> bool:
    """Returns whether a linear operation adds up terms, and not the parts of one term."""
    if op.outputs[0].size == 1 or op.name in _LONG_SUMS:
        return True
    if op.name not in ("reduce_sum", "dot_general"):
        return False
    side = int(op.inputs[0] not in varying)
    axes = op.params["axes"] if op.name == "reduce_sum" else op.params["dimension_numbers"][0][side]
    # If all axes are short, the first is taken to count the terms, as it does after `vmap`.
    is_first_of_few = 0 in axes and op.outputs[0].size <= LONGEST_SUM
    return is_first_of_few or math.prod(op.inputs[side].shape[axis] for axis in axes) > LONGEST_SUM
