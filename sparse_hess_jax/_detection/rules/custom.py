"""Rules for functions with their own derivative rules, which can differ from their bodies."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from ..._program.control import custom_body
from ..._program.program import Op, trace, unflatten
from ..sparsity import TooDense, jacobian_pattern
from ..tape import FIXED, Tape
from ..walk import Value, Walk, rule


def _without_variation(operands: tuple[Value, ...]) -> list[Value]:
    return [Value(operand.shape) if operand.varies else operand for operand in operands]


def _floating(op: Op, results: Sequence[jax.Array]) -> list[jax.Array]:
    return [result for result, var in zip(results, op.outputs, strict=True) if var.inexact]


def _among_outputs(op: Op, floating: list[np.ndarray]) -> list[np.ndarray | None]:
    results = iter(floating)
    return [next(results) if var.inexact else None for var in op.outputs]


@rule("custom_jvp_call", "custom_vjp_call", always=True)
def custom_call(walk: Walk, op: Op, *operands: Value) -> list[Any]:
    varying = [k for k, operand in enumerate(operands) if operand.varies]
    differentiated = varying and walk.order and any(var.inexact for var in op.outputs)
    if not differentiated:
        return walk.inside(op).run(custom_body(op), operands)
    by_rule = _by_tangents if op.name == "custom_jvp_call" else _by_cotangents
    return _among_outputs(op, by_rule(walk, op, operands, varying))


def _by_tangents(
    walk: Walk, op: Op, operands: tuple[Value, ...], varying: list[int]
) -> list[np.ndarray]:
    """The rule computes J(x) t. With x's labels on t, that has the function's dependence."""
    count = len(operands)

    def push_forward(*arrays: Any) -> Any:
        function = op.as_function_of(varying, arrays[:count])
        both = jax.jvp(function, [arrays[k] for k in varying], list(arrays[count:]))
        return [_floating(op, results) for results in both]

    program = trace(push_forward, *op.inputs, *(op.inputs[k] for k in varying))
    # For a first derivative alone, how J varies does not matter. That ends a rule's recursion.
    points = operands if walk.order == 2 else _without_variation(operands)
    inputs = [*points, *(operands[k] for k in varying)]
    results = [walk.labels(r) for r in walk.inside(op, order=walk.order - 1).run(program, inputs)]
    half = len(results) // 2
    return [
        np.maximum(walk.tape.add(value, tangent), FIXED)
        for value, tangent in zip(results[:half], results[half:], strict=True)
    ]


def _by_cotangents(
    walk: Walk, op: Op, operands: tuple[Value, ...], varying: list[int]
) -> list[np.ndarray]:
    """The rule computes J(x)' c. Its Jacobian gives J by c, and the Hessian's entries by x."""
    count, outputs = len(operands), [var for var in op.outputs if var.inexact]

    def pull_back(*arrays: Any) -> Any:
        function = op.as_function_of(varying, arrays[:count])
        results, pull = jax.vjp(
            lambda *values: _floating(op, function(*values)), *(arrays[k] for k in varying)
        )
        return results, pull(list(arrays[count:]))

    labels = np.concatenate([walk.labels(operands[k]).ravel() for k in varying])
    own = Tape(labels.size + sum(var.size for var in outputs))
    pieces = unflatten(own.variables(), [op.inputs[k] for k in varying] + outputs)
    inputs = _without_variation(operands) + [Value.labelled(p) for p in pieces[len(varying) :]]
    if walk.order == 2:
        for k, piece in zip(varying, pieces, strict=False):
            inputs[k] = Value.labelled(piece)
    inner = walk.inside(op, tape=own, order=walk.order - 1)
    results = inner.run(trace(pull_back, *op.inputs, *outputs), inputs)
    flat = np.concatenate([walk.labels(result).ravel() for result in results])
    jacobian = jacobian_pattern(own, flat, walk.limit)
    if jacobian is None:
        raise TooDense(
            f"The Hessian is too dense, with more than {walk.limit:,} entries: the custom_vjp "
            f"function at {op.location} couples the variables. Rewrite it, or raise max_entries."
        )

    def sums(relation: sp.sparray) -> np.ndarray:
        rows, cols = relation.nonzero()
        return walk.tape.sum_by(rows, labels[cols], relation.shape[0])

    m, n = own.n - labels.size, labels.size
    walk.tape.roots.append(walk.tape.multiply(labels, sums(jacobian[m:, :n])))
    return unflatten(np.maximum(sums(jacobian[:m, :n] + jacobian[m:, n:].T), FIXED), outputs)
