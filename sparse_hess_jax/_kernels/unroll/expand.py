"""Rewrites control flow, complex numbers and inner products as plain operations, to expose sums.

The elements that such a sum adds up are called terms, and a kernel is the scalar code that many
terms share.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from ..._program.moves import stack_of_rows, summed_length
from ..._program.program import Op, Program, Var, trace
from .control_flow import LONGEST_SCAN, without_control_flow
from .real import in_real_numbers, is_complex
from .running_sums import with_running_sums
from .tail import LinearTail

# A sum of more elements than this counts as long. It is taken to run over terms, if it can be.
LONGEST_SUM = 32
# The most elements that a matrix product or a reduction may combine inside one term.
LONGEST_PRODUCT = 128
# The most elements of an array of terms that a kernel handles together, as one of its terms.
MOST_COLUMNS = 128
# A matrix product with a long sum is written out if it has up to this many results.
_MOST_PRODUCTS = 81


def expand(program: Program, sources: Sequence[Var]) -> Program:
    """Returns `program` with the operations that depend on `sources` rewritten."""
    program = with_running_sums(_expanded(program, sources), sources)
    if not any(map(is_complex, program.downstream(sources))):
        return program
    return _expanded(in_real_numbers(program), sources)


def keeps_pattern(program: Program) -> bool:
    """Returns whether detection finds the same pattern in `program` after `expand` as before."""
    varying = program.downstream(program.inputs[:1])
    ops = [op for op in program.ops if op.outputs[0] in varying]
    ops += [inner for op in ops if op.name == "scan" for inner in op.bodies[0].all_ops()]
    return not any(
        op.name == "cond"
        or (op.name == "scan" and op.params["length"] > LONGEST_SCAN)
        or any(map(is_complex, op.outputs))
        for op in ops
    )


def by_elements(program: Program) -> Program:
    """Returns a scalar program with its large products of two varying arrays summed the other way.

    For `einsum("ei,ij,ej", u, K, u)`, JAX first adds up `u[e, i] * u[e, j]` over all elements e,
    and then weights the sums by K. Applying K first leaves one small term for each element.
    """
    varying = program.downstream(program.inputs[:1])
    products = {
        op.outputs[0]: op
        for op in program.ops
        if op.name == "dot_general" and varying.issuperset(op.inputs)
        if summed_length(op) > LONGEST_SUM and op.outputs[0].size <= LONGEST_PRODUCT**2
    }
    if not products:
        return program
    tail = LinearTail.of(program)
    chosen = [var for var in tail.terms if var in products]
    factors = program.between(program.inputs, [v for var in chosen for v in products[var].inputs])

    def value(*inputs: jax.Array) -> jax.Array:
        (total,), arrays = tail.only(set(tail.terms) - set(chosen))(*inputs), iter(factors(*inputs))
        weights = dict(zip(tail.terms, tail.weights()(*inputs), strict=True))
        for var in chosen:
            summed, batch = products[var].params["dimension_numbers"]
            with products[var].source_context():
                left, right = (stack_of_rows(next(arrays), batch[k], summed[k]) for k in range(2))
                matrix = weights[var].reshape(*left.shape[:2], right.shape[1])
                weighted = jnp.matmul(matrix, right, precision=jax.lax.Precision.HIGHEST)
                total += jnp.sum(left * weighted).astype(total.dtype)
        return total

    return trace(value, *program.inputs).applied_to(program.inputs) if chosen else program


def _expanded(program: Program, sources: Sequence[Var]) -> Program:
    varying, ops = set(sources), []
    replacements: dict[Var, Var] = {}
    for old in program.ops:
        op = Op(
            old.eqn, [replacements.get(var, var) for var in old.inputs], old.outputs, old.call_site
        )
        moving = [var for var in op.inputs if var in varying]
        function = _spelled_out(op, moving) if moving else None
        if function is None:
            ops.append(op)
            varying.update(op.outputs if moving else ())
            continue
        with op.source_context():
            traced = trace(function, *op.inputs)
        inner = _expanded(traced.applied_to(op.inputs, op), moving)
        ops += inner.ops
        varying |= inner.downstream(moving)
        replacements.update(zip(op.outputs, inner.outputs, strict=True))
    outputs = [replacements.get(var, var) for var in program.outputs]
    return Program(program.inputs, ops, outputs).between(program.inputs, outputs)


def _spelled_out(op: Op, moving: list[Var]) -> Callable[..., object] | None:
    """Returns a function that computes `op` by plainer operations, or None to keep `op`.

    `moving` lists the operands that depend on the sources.
    """
    if op.name == "dot_general" and len(moving) == 2:
        _, (batch, _) = op.params["dimension_numbers"]
        products = math.prod(op.outputs[0].shape[len(batch) :])
        if len(op.outputs[0].shape) == len(batch):
            return partial(_inner_product, op)
        if products <= _MOST_PRODUCTS and summed_length(op) > LONGEST_SUM:
            return partial(_inner_products, op)
    return without_control_flow(op)


def _inner_product(op: Op, *operands: jax.Array) -> jax.Array:
    """Computes a batched inner product as an elementwise product and a sum.

    The summed axes are not flattened, so that the short ones can go inside a term.
    """
    summed, batch = op.params["dimension_numbers"]
    with op.source_context():
        left, right = (
            array.transpose((*batch[k], *summed[k])).astype(op.outputs[0].dtype)
            for k, array in enumerate(operands)
        )
        return jnp.sum(left * right, tuple(range(len(batch[0]), left.ndim)))


def _inner_products(op: Op, *operands: jax.Array) -> jax.Array:
    """Computes a matrix product as a broadcast elementwise product and a sum."""
    (summed, batch), result = op.params["dimension_numbers"], op.outputs[0]
    with op.source_context():
        left, right = (
            stack_of_rows(array, batch[k], summed[k]).astype(result.dtype)
            for k, array in enumerate(operands)
        )
        return jnp.sum(left[:, :, None] * right[:, None], axis=-1).reshape(result.shape)
