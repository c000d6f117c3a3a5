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
    count = len(op.inputs)

    def push_forward(*arrays: Any) -> Any:
        function = op.as_function_of(varying, arrays[:count])
        both = jax.jvp(function, [arrays[k] for k in varying], list(arrays[count:]))
        return [_floating(op, results) for results in both]

    return trace(push_forward, *op.inputs, *(op.inputs[k] for k in varying))


def transposed_cotangent_program(op: Op, varying: list[int]) -> Program:
    """Returns a program like `tangent_program`'s, for a function with only a reverse rule.

    The reverse rule is transposed, which raises an error unless the rule is linear.
    """
    count = len(op.inputs)

    def push_forward(*arrays: jax.Array) -> Any:
        function = op.as_function_of(varying, arrays[:count])
        points = (arrays[k] for k in varying)
        results, pull = jax.vjp(lambda *values: _floating(op, function(*values)), *points)
        return results, jax.linear_transpose(pull, results)(arrays[count:])

    return trace(push_forward, *op.inputs, *(op.inputs[k] for k in varying))


def cotangent_program(op: Op, varying: list[int]) -> Program:
    """Returns the operation's VJP as a program.

    The program takes all operands, then the cotangents of the results. It returns the results, then
    the cotangents of the varying operands.
    """
    count, outputs = len(op.inputs), [var for var in op.outputs if var.inexact]

    def pull_back(groups: list[list[int]], *arrays: jax.Array) -> Any:
        def function(pulled: list[int], *values: jax.Array) -> tuple[Any, Any]:
            results = _floating(op, op.as_function_of(varying, arrays[:count])(*values))
            return [results[k] for k in pulled], results

        shares = []
        for pulled in groups:
            points = (arrays[k] for k in varying)
            _, pull, results = jax.vjp(partial(function, pulled), *points, has_aux=True)
            shares.append(pull([arrays[count + k] for k in pulled]))
        return results, [reduce(jax.lax.add, share) for share in zip(*shares, strict=True)]

    def program(groups: list[list[int]]) -> Program:
        return trace(partial(pull_back, groups), *op.inputs, *outputs)

    def is_accepted(pulled: list[int]) -> bool:
        with suppress(*_REFUSALS):
            return bool(program([pulled]))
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
