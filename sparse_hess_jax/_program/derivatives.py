"""Traces the derivative rules of one operation into programs.

`varying` lists the positions of the operands to differentiate by. Each program leaves out the
results that are not floating-point or complex.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import jax

from .program import Op, Program, trace

# The errors by which a reverse rule refuses a set of cotangents.
_REFUSALS = (ValueError, RuntimeError)


def tangent_program(op: Op, varying: list[int]) -> Program:
    """Returns the operation's JVP as a program.

    The program takes all operands, then the tangents of the varying operands. It returns the
    results, then their tangents.
    """
    num_operands = len(op.inputs)

    def push_forward(*arrays: Any) -> Any:
        function = op.as_function_of(varying, arrays[:num_operands])
        primals_and_tangents = jax.jvp(
            function, [arrays[k] for k in varying], list(arrays[num_operands:])
        )
        return [_floating(op, results) for results in primals_and_tangents]

    return trace(push_forward, *op.inputs, *(op.inputs[k] for k in varying))


def transposed_cotangent_program(op: Op, varying: list[int]) -> Program:
    """Returns a program like `tangent_program`'s, for a function with only a reverse rule.

    The reverse rule is transposed, which raises an error unless the rule is linear.
    """
    num_operands = len(op.inputs)

    def push_forward(*arrays: jax.Array) -> Any:
        function = op.as_function_of(varying, arrays[:num_operands])
        primals = (arrays[k] for k in varying)
        results, pull = jax.vjp(lambda *values: _floating(op, function(*values)), *primals)
        return results, jax.linear_transpose(pull, results)(arrays[num_operands:])

    return trace(push_forward, *op.inputs, *(op.inputs[k] for k in varying))


def cotangent_program(op: Op, varying: list[int]) -> Program:
    """Returns the operation's VJP as a program.

    The program takes all operands, then the cotangents of the results. It returns the results, then
    the cotangents of the varying operands.
    """
    num_operands, outputs = len(op.inputs), [var for var in op.outputs if var.inexact]

    def pull_back(groups: list[list[int]], *arrays: jax.Array) -> Any:
        def function(result_positions: list[int], *values: jax.Array) -> tuple[Any, Any]:
            results = _floating(op, op.as_function_of(varying, arrays[:num_operands])(*values))
            return [results[k] for k in result_positions], results

        cotangents_by_group = []
        for result_positions in groups:
            primals = (arrays[k] for k in varying)
            _, pull, results = jax.vjp(partial(function, result_positions), *primals, has_aux=True)
            cotangents_by_group.append(pull([arrays[num_operands + k] for k in result_positions]))
        return results, [
            reduce(jax.lax.add, terms) for terms in zip(*cotangents_by_group, strict=True)
        ]

    def program(groups: list[list[int]]) -> Program:
        return trace(partial(pull_back, groups), *op.inputs, *outputs)

    def is_accepted(result_positions: list[int]) -> bool:
        with suppress(*_REFUSALS):
            return bool(program([result_positions]))
        return False

    try:
        return program([list(range(len(outputs)))])
    except _REFUSALS:
        # A rule may refuse the cotangents of some results, or of several results at once, as
        # happens under vmap. So the results are pulled back in groups that the rule accepts. A
        # result that it refuses even alone is left out, since no gradient could pass through it.
        groups: list[list[int]] = []
        for k in range(len(outputs)):
            group = next((group for group in groups if is_accepted([*group, k])), None)
            if group is not None:
                group.append(k)
            elif is_accepted([k]):
                groups.append([k])
        if not groups:
            raise
    return program(groups)


def _floating(op: Op, results: Sequence[jax.Array]) -> list[jax.Array]:
    return [result for result, var in zip(results, op.outputs, strict=True) if var.inexact]
