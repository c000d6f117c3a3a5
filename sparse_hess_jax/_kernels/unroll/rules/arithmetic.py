"""Unrolling rules for elementwise operations, short reductions and small matrix products.

A rule returns the scalar code for the result `var` at `lanes`, which hold one position for each
term. It yields an operand and lanes, and is sent the graph node for those elements.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from ...._program.moves import summed_length
from ...._program.program import Op, Var
from ...graph.nodes import ELEMENTWISE, Lanes
from ...graph.products import dot, vector
from ..expand import LONGEST_PRODUCT, LONGEST_SUM
from ..refusal import SPLIT, refusal
from ..unroller import Pull, Unroller, rule, strided, strides_of

# For each reduction, the function in `jax.lax` that combines two elements.
_PAIRWISE = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "bitwise_and",
    "reduce_or": "bitwise_or",
}


# A matrix product with sums of at least this length becomes dot products, which stay loops. Shorter
# sums are written out, so that their products can be shared and simplified.
_SHORTEST_DOT = 6


def check_length(op: Op, length: int, most: int = LONGEST_SUM) -> None:
    """Refuses `op` if it combines no elements, or too many for one term."""
    if not 0 < length <= most:
        raise refusal(op, f"it brings {length:,} elements together, past {most}", SPLIT)


@rule(*ELEMENTWISE)
def elementwise(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    nodes = []
    for operand in op.inputs:
        operand_lanes = lanes
        if operand.shape != var.shape:
            strides = strides_of(operand.shape) or [0] * len(var.shape)
            operand_lanes = unroller.along(lanes, var.shape, strides)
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
    check_length(op, length, LONGEST_PRODUCT)
    kept = [stride for axis, stride in enumerate(strides_of(operand.shape)) if axis not in axes]
    first = unroller.along(lanes, var.shape, kept)
    nodes = yield from unroller.elements(operand, first, _offsets(operand, axes))
    result = reduce(partial(graph.lax, _PAIRWISE[op.name], drops_zeros=False), nodes)
    if op.name not in ("reduce_max", "reduce_min") or not var.inexact:
        return result
    # JAX shares the derivative equally among ties, which a chain of binary operations would not.
    ties = [graph.convert(graph.lax("eq", node, result), var.dtype) for node in nodes]
    changes = (graph.lax("mul", graph.tangent(n), tie) for n, tie in zip(nodes, ties, strict=True))
    change = graph.lax("div", graph.sum(changes, var.dtype), graph.sum(ties, var.dtype))
    return graph.with_rule(result, change, reverse_only=False)


def _offsets(operand: Var, axes: Sequence[int]) -> list[int]:
    """Returns how far the elements along the `axes` lie from the first of them."""
    shape, strides = ([of[a] for a in axes] for of in (operand.shape, strides_of(operand.shape)))
    return strided(np.arange(math.prod(shape)), shape, strides).tolist()


@rule("cumsum", "cumprod")
def running_total(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a cumulative sum or product over the whole axis, without the elements not reached."""
    axis, direction = op.params["axis"], 1 if op.params["reverse"] else -1
    length, stride = var.shape[axis], math.prod(var.shape[axis + 1 :])
    check_length(op, length)
    name, neutral = ("add", 0) if op.name == "cumsum" else ("mul", 1)
    axis_index, total = (
        lanes.positions // stride % length,
        unroller.graph.constant(neutral, var.dtype),
    )
    for k in range(length):
        positions = np.where(
            (k - axis_index) * direction >= 0, lanes.positions + (k - axis_index) * stride, -1
        )
        node = yield from unroller.where_present(op.inputs[0], positions, lanes, neutral)
        total = unroller.graph.lax(name, total, node)
    return total


@rule("dot_general")
def product(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls one element of a matrix product, as a dot product or as a short sum of products."""
    (summed, _), graph = op.params["dimension_numbers"], unroller.graph
    check_length(op, summed_length(op), LONGEST_PRODUCT)
    factors = []
    for k, operand in enumerate(op.inputs):
        first = unroller.along(lanes, var.shape, _strides_along_result(op, k))
        nodes = yield from unroller.elements(operand, first, _offsets(operand, summed[k]))
        factors.append([graph.convert(node, var.dtype) for node in nodes])
    if summed_length(op) >= _SHORTEST_DOT and var.dtype in (np.float32, np.float64):
        return dot(graph, *(vector(graph, nodes) for nodes in factors))
    return graph.sum(map(partial(graph.lax, "mul"), *factors), var.dtype)


def _strides_along_result(op: Op, k: int) -> list[int]:
    """Returns the strides of operand `k` of a matrix product along the axes of the result."""
    summed, batch = op.params["dimension_numbers"]
    strides = [strides_of(operand.shape) for operand in op.inputs]
    free = (
        stride * (side == k)
        for side in range(2)
        for axis, stride in enumerate(strides[side])
        if axis not in (*summed[side], *batch[side])
    )
    return [*(strides[k][axis] for axis in batch[k]), *free]
