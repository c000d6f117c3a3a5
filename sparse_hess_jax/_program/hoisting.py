"""Moves the work that does not depend on a function's argument out of the function.

A model's objective may factor a matrix that depends only on its parameters, or take `lgamma` of its
data. XLA would repeat such work in every pass of a loop over the function.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from .._base.varying import is_inside_shard_map
from .._base.xla import traced_flat
from .moves import MOVES
from .program import Program, Var, flatten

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
    before, rest = in_stages(program, [[], program.inputs])
    known = dict(zip(before.outputs, before(), strict=True))
    return lambda x: tree.unflatten(rest(*(known.get(var, x) for var in rest.inputs)))


def in_stages(program: Program, groups: Sequence[Sequence[Var]]) -> list[Program]:
    """Cuts a program into one for each group of its inputs, with each operation as early as it can.

    A stage reads the inputs and results of earlier stages, in their order, and then its own group.
    The last stage has the program's outputs.
    """
    stage_of = {var: k for k, group in enumerate(groups) for var in group}
    for op in program.ops:
        earliest = max((stage_of.get(var, 0) for var in op.inputs), default=0)
        stage_of.update(dict.fromkeys(op.outputs, earliest))
    needed: list[set[Var]] = [set() for _ in groups[1:]] + [set(program.outputs)]
    results: list[list[Var]] = [[] for _ in groups[1:]] + [program.outputs]
    for op in reversed(program.ops):
        own, handed_on = stage_of[op.outputs[0]], set[Var]()
        for k in range(own + 1, len(groups)):
            if op.name not in _FREE:
                handed_on.update(needed[k].intersection(op.outputs))
            elif needed[k].intersection(op.outputs):
                needed[k].update(op.inputs)
        if handed_on:
            results[own] += [var for var in op.outputs if var in handed_on]
        if handed_on or needed[own].intersection(op.outputs):
            needed[own].update(op.inputs)
    available: list[Var] = []
    stages = []
    for group, outputs in zip(groups, results, strict=True):
        available += group
        stage = program.between(available, outputs)
        used = stage.last_uses()
        stages.append(stage._replace(inputs=[var for var in available if var in used]))
        available += outputs
    return stages
