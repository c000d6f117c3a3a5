"""Separates the terms that cannot be unrolled, so that JAX can differentiate them all at once.

A term is one element of an array that the function adds up, and to unroll it is to turn it into
scalar code. `pinned` maps the index of an integer argument to its fixed values.

Each term gets its own copies of the variables that it reads, and for a Jacobian its own results,
before they are added into rows. The derivative is then block diagonal, with one small dense block
for each term. It needs only as many probes (products with the matrix) as one term has variables,
however the terms overlap.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import opaque
from ..._detection.detect import read_pattern
from ..._program.control import name_in_jax
from ..._program.linearity import is_linear
from ..._program.moves import Windows
from ..._program.program import Op, Program, Var, trace, unflatten
from ..graph.nodes import ABSENT, ELEMENTWISE
from .arrays import Arrays
from .expand import LONGEST_SUM
from .tail import LinearTail

_SLICES = ("slice", "split", "dynamic_slice")


class Separated(NamedTuple):
    """A program whose terms share no variables, and where its derivative's entries belong."""

    # The first input holds a change in each copy of a variable, and must be zero. The original
    # arguments follow, and x comes last.
    program: Program
    # For each row and column of the program's derivative, the row or column of the original matrix
    # that it adds to, or `ABSENT` if there is none.
    rows: np.ndarray
    cols: np.ndarray


def separated(program: Program, pinned: Mapping[int, np.ndarray]) -> Separated | None:
    """Returns `program` with its terms separated, or None if no variable would have two copies.

    Raises `TooDense` if a term reads very many variables.
    """
    variables = _copied_variables(program, pinned)
    # Arrays that copy the same variables, as when `x[i]` is written twice, change together.
    keys = {var: indices.tobytes() for var, indices in variables.items()}
    distinct = {keys[var]: var for var in variables}
    cols = np.concatenate([np.zeros(0, np.int32), *(variables[v] for v in distinct.values())])
    if np.bincount(cols[cols != ABSENT]).max(initial=0) < 2:
        return None
    (x, *others), (result,) = program.inputs, program.outputs
    front = program.between(program.inputs, list(variables))
    body = program.between([*variables, *others], [result])
    varying = front.downstream([x])
    is_curved = not all(is_linear(op, varying) for op in front.ops if op.outputs[0] in varying)

    def of_changes(changes: jax.Array, *inputs: jax.Array) -> list[jax.Array]:
        """Evaluates the program with each copy moved by its change, through a Taylor expansion."""
        *arguments, x = inputs

        def with_slopes(x: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
            return jax.jvp(lambda x: front(x, *arguments), (x,), (jnp.ones_like(x),))

        # Each element depends on one variable, so one JVP gives the derivatives of all elements.
        (values, slopes), curvatures = with_slopes(x), None
        if is_curved and not result.shape:
            curvatures = jax.jvp(with_slopes, (x,), (jnp.ones_like(x),))[1][1]
        pieces = dict(zip(distinct, unflatten(changes, list(distinct.values())), strict=True))
        copies = []
        for k, var in enumerate(variables):
            step = pieces[keys[var]].reshape(var.shape).astype(var.dtype)
            change = (slopes[k] + curvatures[k] * step / 2 if curvatures else slopes[k]) * step
            # Adding a zero change would turn a negative zero positive. Subtracting keeps the sign.
            copies.append(values[k] - (opaque(jnp.zeros((), var.dtype)) - change))
        return body(*copies, *arguments)

    separated_program = trace(of_changes, Var(cols.shape, x.dtype), *others, x)
    if not result.shape:
        return Separated(separated_program, cols, cols)
    return Separated(*_before_sums(separated_program, pinned), cols)


def _copied_variables(program: Program, pinned: Mapping[int, np.ndarray]) -> dict[Var, np.ndarray]:
    """Returns the arrays through which the terms read x, with the variable of each element.

    They are the last arrays that hand variables out to the terms: x itself, or slices and gathers
    in which each element depends on at most one variable. An element that depends on none gets
    `ABSENT`.
    """
    x, arrays = program.inputs[0], Arrays(program, pinned)
    front, gathered, candidates = {x}, set[Var](), [x]
    for op in program.ops:
        moving = arrays.varying.intersection(op.inputs)
        if not (moving and moving <= front and _may_precede_copies(op, arrays)):
            continue
        front.update(op.outputs)
        # After a gather, slices and short gathers only rearrange the variables of one term.
        is_first = gathered.isdisjoint(moving)
        if op.name == "gather":
            length = max((op.inputs[0].shape[k] for k in Windows.of(op).indexed_axes), default=0)
            candidates += op.outputs if is_first or length > LONGEST_SUM else ()
        elif op.name in _SLICES and is_first:
            candidates += op.outputs
        gathered.update(op.outputs if op.name == "gather" or not is_first else ())

    candidates = [var for var in candidates if var.inexact]
    sizes = [var.size for var in candidates]
    reads = program.between(program.inputs, candidates)
    entries = read_pattern(reads, pinned, LONGEST_SUM * sum(sizes)).pattern
    counts = np.diff(entries.indptr)
    columns = np.full(counts.size, ABSENT, np.int32)
    columns[entries.rows] = entries.cols
    pieces = zip(candidates, *(unflatten(a, candidates) for a in (columns, counts)), strict=True)
    single = {var: indices.ravel() for var, indices, count in pieces if count.max(initial=0) <= 1}
    body = program.between([*single, *program.inputs[1:]], program.outputs)
    read = {var for op in body.ops for var in op.inputs}.union(program.outputs)
    return {var: indices for var, indices in single.items() if var in read}


def _may_precede_copies(op: Op, arrays: Arrays) -> bool:
    """Returns whether `op` may lie between x and the copies of the variables.

    Such operations are differentiated in forward mode, which must give the same derivatives as
    reverse mode does.
    """
    if op.name in ("gather", "scatter"):
        return arrays.is_copy(op.outputs[0])
    if op.name == "custom_jvp_call":
        return name_in_jax(op) is not None
    return op.name in ELEMENTWISE or is_linear(op, arrays.varying)


def _before_sums(program: Program, pinned: Mapping[int, np.ndarray]) -> tuple[Program, np.ndarray]:
    """Returns a program for the values that scatters add into the results, and the row of each.

    If some value reaches several rows, or none reaches any, `program` is returned unchanged.
    """
    (result,), inputs = program.outputs, program.inputs
    varying = program.downstream(inputs[:1])
    scatters = (op.outputs[0] for op in program.ops if op.name in ("scatter-add", "scatter-sub"))
    summed = program.downstream(varying.intersection(scatters))
    tail = LinearTail.of(program, lambda op: op.outputs[0] in summed)
    terms = Var((sum(var.size for var in tail.terms),), result.dtype)

    def total(flat: jax.Array, *others: jax.Array) -> list[jax.Array]:
        pieces = zip(unflatten(flat, tail.terms), tail.terms, strict=True)
        return tail.linear_part(
            *(a.astype(var.dtype) for a, var in pieces), others[-1], *others[:-1]
        )

    def weighted(*arguments: jax.Array) -> jax.Array:
        weights = tail.transposed([jnp.ones(result.shape, result.dtype)], arguments)
        pairs = zip(weights, program.between(inputs, tail.terms)(*arguments), strict=True)
        return jnp.concatenate([(a * b).ravel() for a, b in pairs], dtype=result.dtype)

    sums = trace(total, terms, *inputs[1:], inputs[0])
    entries = read_pattern(sums, pinned, LONGEST_SUM * (terms.size + result.size)).pattern
    if np.bincount(entries.cols).max(initial=0) != 1:
        return program, np.arange(result.size, dtype=np.int32)
    rows = np.full(terms.size, ABSENT, np.int32)
    rows[entries.cols] = entries.rows
    return trace(weighted, *inputs), rows
