"""Splits an array of terms that is an elementwise function of a concatenation into its pieces.

Residuals of several kinds are often joined into one vector, and then squared. As one array of terms
they would share one kernel, so that each term would run the code of every kind.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._program.program import Op, Program, Var, trace
from ..graph.nodes import ELEMENTWISE
from .tail import LinearTail

# A shorter array does not repay further kernels, and neither do more pieces than this.
_LEAST_TERMS, _MOST_PIECES = 1_000, 32


class _Split(NamedTuple):
    """An array of terms, as a function of concatenations along the first axis and of others."""

    # It takes the concatenations, and then the other arrays.
    elementwise: Program
    pieces: list[list[Var]]
    others: list[Var]

    def applied(self, values: Mapping[Var, jax.Array]) -> jax.Array:
        edges, results = np.cumsum([0, *(piece.shape[0] for piece in self.pieces[0])]), []
        for k, (start, stop) in enumerate(pairwise(edges)):
            own = [values[pieces[k]] for pieces in self.pieces]
            others = (
                values[var][start:stop] if var.shape[:1] == (edges[-1],) else values[var]
                for var in self.others
            )
            results += self.elementwise(*own, *others)
        return jnp.concatenate(results)


def with_pieces_apart(program: Program) -> Program:
    """Returns a program for the same sum, in which such arrays are computed piece by piece."""
    joined = (op.outputs[0] for op in program.ops if op.name == "concatenate")
    if program.outputs[0].size != 1 or all(var.size < _LEAST_TERMS for var in joined):
        return program
    tail, varying = LinearTail.of(program), program.downstream(program.inputs[:1])
    producer = {var: op for op in program.ops for var in op.outputs if var in varying}
    splits = {var: split for var in tail.terms if (split := _split(program, var, producer))}
    if not splits:
        return program
    needed = [var for var in tail.terms if var not in splits]
    needed += [var for s in splits.values() for some in (*s.pieces, s.others) for var in some]
    head = program.between(program.inputs, needed)

    def value(*inputs: jax.Array) -> list[jax.Array]:
        values = dict(zip(needed, head(*inputs), strict=True))
        terms = [splits[v].applied(values) if v in splits else values[v] for v in tail.terms]
        return tail.linear_part(*terms, *inputs)

    return trace(value, *program.inputs).applied_to(program.inputs)


def _split(program: Program, terms: Var, producer: Mapping[Var, Op]) -> _Split | None:
    """Returns the split, or None unless x reaches `terms` only through alike concatenations.

    `producer` holds the operation behind each array that depends on x.
    """
    joined, others, seen, waiting = list[Var](), list[Var](), {terms}, [terms]
    while waiting:
        op = producer.get(var := waiting.pop())
        if var.size == 1 or (op is None and var is not program.inputs[0]):
            others.append(var)
        elif op is None or var.shape != terms.shape:
            return None
        elif op.name in ELEMENTWISE:
            waiting += [operand for operand in dict.fromkeys(op.inputs) if operand not in seen]
            seen.update(op.inputs)
        else:
            joined.append(var)
    pieces = [_pieces(var, producer) for var in joined]
    cuts = {tuple(piece.shape for piece in some) for some in pieces}
    if terms.size < _LEAST_TERMS or len(cuts) != 1 or not 1 < len(pieces[0]) <= _MOST_PIECES:
        return None
    return _Split(program.between([*joined, *others], [terms]), pieces, others)


def _pieces(var: Var, producer: Mapping[Var, Op]) -> list[Var]:
    op = producer.get(var)
    if op is None or op.name != "concatenate" or op.params["dimension"] != 0:
        return [var]
    return [piece for operand in op.inputs for piece in _pieces(operand, producer)]
