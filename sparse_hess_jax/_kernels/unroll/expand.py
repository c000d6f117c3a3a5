"""Rewrites short scans and inner products as plain operations, to expose the sums in them.

The elements that such a sum adds up are called terms, and a kernel is the scalar code that many
terms share.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from ..._program.control import scan_parts
from ..._program.moves import stack_of_rows, summed_length
from ..._program.program import Op, Program, Var, trace

# The most iterations of a scan that is unrolled. Each iteration becomes code of its own.
LONGEST_SCAN = 16
# The most elements that a sum, a product or a selection may combine inside one term.
LONGEST_SUM = 32
# The most elements of an array of terms that a kernel handles together, as one of its terms.
MOST_COLUMNS = 81


def expand(program: Program, sources: Sequence[Var]) -> Program:
    """Returns `program` with the scans and inner products that depend on `sources` rewritten."""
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
        inner = expand(trace(function, *op.inputs).applied_to(op.inputs, op), moving)
        ops += inner.ops
        varying |= inner.downstream(moving)
        replacements.update(zip(op.outputs, inner.outputs, strict=True))
    outputs = [replacements.get(var, var) for var in program.outputs]
    return Program(program.inputs, ops, outputs).between(program.inputs, outputs)


def _spelled_out(op: Op, moving: list[Var]) -> Callable[..., object] | None:
    """Returns a function that computes `op` by plainer operations, or None to keep `op`.

    `moving` lists the operands that depend on the sources.
    """
    if op.name == "scan" and 0 < op.params["length"] <= LONGEST_SCAN:
        return partial(_iterations, op)
    if op.name == "dot_general" and len(moving) == 2:
        _, (batch, _) = op.params["dimension_numbers"]
        products = math.prod(op.outputs[0].shape[len(batch) :])
        if len(op.outputs[0].shape) == len(batch):
            return partial(_inner_product, op)
        if products <= MOST_COLUMNS and summed_length(op) > LONGEST_SUM:
            return partial(_inner_products, op)
    return None


def _iterations(op: Op, *operands: jax.Array) -> list[jax.Array]:
    """Computes a scan by a Python loop, so that tracing unrolls it."""
    body, (consts, carry, xs) = scan_parts(op, operands)
    direction, rows = -1 if op.params["reverse"] else 1, []
    for t in range(op.params["length"])[::direction]:
        results = body(*consts, *carry, *(array[t] for array in xs))
        carry, row = results[: len(carry)], results[len(carry) :]
        rows.append(row)
    return [*carry, *map(jnp.stack, zip(*rows[::direction], strict=True))]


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
