"""Unrolling rules for elementwise operations, short reductions and small matrix products.

A rule returns the scalar code for the result `var` at `lanes`, which hold one position for each
term. It yields an operand and lanes, and is sent the graph node for those elements.
"""

import math
from functools import partial, reduce

import numpy as np

from ...._program.moves import stack_of_rows, summed_length
from ...._program.program import Op, Var
from ...graph.nodes import ELEMENTWISE, Lanes, Node
from ..expand import LONGEST_SUM
from ..unroller import Pull, Unroller, positions_in, refusal, rule

# For each reduction, the function in `jax.lax` that combines two elements.
_PAIRWISE = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "bitwise_and",
    "reduce_or": "bitwise_or",
}


def check_length(op: Op, length: int) -> None:
    """Refuses `op` if it combines no elements, or too many for one term."""
    if not 0 < length <= LONGEST_SUM:
        raise refusal(op, f"it brings {length:,} elements together, past {LONGEST_SUM}")


@rule(*ELEMENTWISE)
def elementwise(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    nodes = []
    for operand in op.inputs:
        operand_lanes = lanes
        if operand.shape != var.shape:
            operand_lanes = unroller.through(
                np.broadcast_to(positions_in(operand.shape), var.shape), lanes
            )
        nodes.append((yield operand, operand_lanes))
    # XLA drops the addition of an array that it knows to be all zeros, as in Python's `sum`. The
    # scalar code does the same, so that the sign of a zero agrees.
    arrays, zeros = unroller.arrays, (v for v, n in zip(op.inputs, nodes, strict=True) if n.is_zero)
    adds_nothing = op.name in ("add", "add_any") and any(
        arrays.is_known(operand) and not arrays.value(operand).any() for operand in zeros
    )
    return unroller.graph.apply(op, nodes, drops_zeros=adds_nothing)


@rule(*_PAIRWISE)
def reduction(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a short reduction as a chain of binary operations."""
    (operand,), axes, graph = op.inputs, op.params["axes"], unroller.graph
    length = math.prod(operand.shape[axis] for axis in axes)
    check_length(op, length)
    tables = np.moveaxis(positions_in(operand.shape), axes, range(len(axes))).reshape(length, -1)
    nodes: list[Node] = []
    for table in tables:
        nodes.append((yield operand, unroller.through(table, lanes)))
    result = reduce(partial(graph.lax, _PAIRWISE[op.name], drops_zeros=False), nodes)
    if op.name not in ("reduce_max", "reduce_min") or not var.inexact:
        return result
    # JAX shares the derivative equally among ties, which a chain of binary operations would not.
    ties = [graph.convert(graph.lax("eq", node, result), var.dtype) for node in nodes]
    changes = (graph.lax("mul", graph.tangent(n), tie) for n, tie in zip(nodes, ties, strict=True))
    change = graph.lax("div", graph.sum(changes, var.dtype), graph.sum(ties, var.dtype))
    return graph.with_rule(result, change, reverse_only=False)


@rule("cumsum")
def running_sum(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a cumulative sum over the whole axis, with zeros for the elements not yet reached."""
    axis, direction = op.params["axis"], 1 if op.params["reverse"] else -1
    length, stride = var.shape[axis], math.prod(var.shape[axis + 1 :])
    check_length(op, length)
    axis_index, nodes = lanes.positions // stride % length, []
    for k in range(length):
        positions = np.where(
            (k - axis_index) * direction >= 0, lanes.positions + (k - axis_index) * stride, -1
        )
        nodes.append((yield from unroller.where_present(op.inputs[0], positions, lanes)))
    return unroller.graph.sum(nodes, var.dtype)


@rule("dot_general")
def product(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls one element of a matrix product as a short sum of scalar products."""
    (summed, batch), graph = op.params["dimension_numbers"], unroller.graph
    check_length(op, summed_length(op))
    left, right = (
        stack_of_rows(positions_in(operand.shape), batch[k], summed[k])
        for k, operand in enumerate(op.inputs)
    )
    shape, terms = (*left.shape[:2], right.shape[1]), []
    for k in range(left.shape[2]):
        factors = []
        for operand, table in zip(
            op.inputs, (left[:, :, None, k], right[:, None, :, k]), strict=True
        ):
            node = yield operand, unroller.through(np.broadcast_to(table, shape), lanes)
            factors.append(graph.convert(node, var.dtype))
        terms.append(graph.lax("mul", *factors))
    return graph.sum(terms, var.dtype)
