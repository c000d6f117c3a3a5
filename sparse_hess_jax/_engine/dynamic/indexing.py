"""Rewrites a program so that its dynamic indices appear only in reads and in sums.

`dynamic` lists the positions of the program's inputs whose values may change in any call.
"""

from collections.abc import Collection, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._kernels.graph.builder import parameters
from ..._kernels.graph.nodes import ELEMENTWISE
from ..._kernels.unroll.expand import expand
from ..._program.linearity import is_linear
from ..._program.moves import MOVES, Windows
from ..._program.program import Op, Program, Var, trace

READS, SUMS = ("gather", "dynamic_slice"), ("scatter-add",)
_WRITES = (*SUMS, "scatter-sub", "scatter", "dynamic_update_slice")


def dynamic_ops(program: Program, dynamic: Collection[int], names: Collection[str]) -> list[Op]:
    """Returns the operations with these `names` that move floats from x by dynamic indices."""
    varying = program.downstream(program.inputs[:1])
    changing = program.downstream(program.inputs[k] for k in dynamic)

    def moves_variables(op: Op) -> bool:
        is_real = jnp.issubdtype(op.outputs[0].dtype, jnp.floating)
        floats = [var for var in op.inputs if var.inexact]
        return is_real and all(var.size for var in floats) and not varying.isdisjoint(floats)

    return [
        op
        for op in program.ops
        if op.name in names and op.outputs[0].size and moves_variables(op)
        if any(var in changing for var in op.inputs if not var.inexact)
    ]


def simplified(program: Program, dynamic: Collection[int]) -> Program:
    """Returns the same function, with each dynamic write as a read or as a sum into zeros."""
    program = expand(program, program.inputs[:1])
    writes = set(dynamic_ops(program, dynamic, _WRITES))

    def apply(op: Op, operands: list[Any]) -> Sequence[Any]:
        with op.source_context():
            return [_written(op, *operands)] if op in writes else op.bind(*operands)

    def function(*inputs: jax.Array) -> list[jax.Array]:
        return program.interpret(inputs, apply, lambda var: var.value)

    program = trace(function, *program.inputs) if writes else program
    while not program.outputs[0].shape and (op := _last_linear_sum(program, dynamic)):
        program = trace(partial(_with_weights_read, program, op), *program.inputs)
    return _without_repetitions(program)


def _written(op: Op, operand: jax.Array, *others: jax.Array) -> jax.Array:
    """Computes an indexed write so that the index does not touch the elements of `operand`."""
    settings: Any = {name: op.params.get(name) for name in ("dimension_numbers", "mode")}
    if op.name in ("scatter-add", "scatter-sub"):
        sums = jax.lax.scatter_add(jnp.zeros_like(operand), others[0], others[1], **settings)
        return operand + sums if op.name == "scatter-add" else operand - sums
    if op.params.get("update_jaxpr") is not None:
        return op.bind(operand, *others)[0]
    updates = others[op.name == "scatter"]
    numbers, unwritten = _numbers(updates.shape), jnp.full(operand.shape, -1, jnp.int32)
    if op.name == "scatter":
        writers = jax.lax.scatter(unwritten, others[0], numbers, **settings)
    else:
        (writers,) = op.bind(unwritten, numbers, *others[1:])
    return jnp.where(writers < 0, operand, jnp.ravel(updates)[jnp.maximum(writers, 0)])


def _last_linear_sum(program: Program, dynamic: Collection[int]) -> Op | None:
    """Returns a dynamic sum in which a scalar program is linear, as `x @ (A @ x)` is in `A @ x`."""
    for op in reversed(dynamic_ops(program, dynamic, SUMS)):
        after = program.downstream(op.outputs)
        readers = (other for other in program.ops if after.intersection(other.inputs))
        if all(is_linear(reader, after) for reader in readers):
            return op
    return None


def _with_weights_read(program: Program, op: Op, *inputs: jax.Array) -> jax.Array:
    """Computes a scalar that is linear in a sum, by reading the weight of each of its updates."""
    zeros, indices, updates = program.between(program.inputs, op.inputs)(*inputs)
    back = program.between([*op.outputs, *program.inputs], program.outputs)
    value, weights = jax.value_and_grad(lambda sums: back(sums, *inputs)[0])(zeros)
    mode = "clip" if Windows.of(op).clamps else "fill"
    with op.source_context():
        weighted = _read(op, weights, indices, mode=mode, fill_value=0) * updates
        return value + jnp.sum(weighted).astype(value.dtype)


def _without_repetitions(program: Program) -> Program:
    """Returns the program with equal reads made one, as where `x[pairs[:, 0]]` is written twice."""
    earlier: dict[Hashable, Op] = {}
    replacements: dict[Var, Var] = {}

    def key_of(var: Var) -> Hashable:
        is_literal = isinstance(var.value, int | float | np.generic | np.ndarray) and not var.shape
        return (var.dtype, np.asarray(var.value).tobytes()) if is_literal else var

    for old in program.ops:
        inputs = [replacements.get(var, var) for var in old.inputs]
        op = Op(old.eqn, inputs, old.outputs, old.call_site)
        is_plain = op.name in (*MOVES, *READS, "iota") or op.name in ELEMENTWISE
        key = (
            (op.name, op.outputs[0].dtype, parameters(op), *map(key_of, inputs)) if is_plain else op
        )
        first = earlier.setdefault(key, op)
        replacements.update(zip(op.outputs, first.outputs, strict=True))
    outputs = [replacements.get(var, var) for var in program.outputs]
    return Program(program.inputs, list(earlier.values()), outputs)


def positions(op: Op, indices: Sequence[jax.Array]) -> jax.Array:
    """Returns the flat position in the first operand of each element that is read or added.

    An index that is out of range is clamped.
    """
    numbers = _numbers(op.inputs[0].shape)
    if op.name == "dynamic_slice":
        return op.bind(numbers, *indices)[0].ravel()
    return _read(op, numbers, indices[0], mode="clip").ravel()


def is_in_range(op: Op, indices: jax.Array) -> jax.Array:
    """Returns whether each window lies inside the operand, shaped to broadcast to the elements."""
    windows = Windows.of(op)
    lasts = (windows.shape[axis] - windows.sizes[axis] for axis in windows.indexed_axes)
    last = np.array([min(last, np.iinfo(indices.dtype).max) for last in lasts], indices.dtype)
    is_inside = (indices >= 0) & (indices <= jnp.broadcast_to(last, indices.shape))
    return jnp.expand_dims(is_inside.all(axis=-1), windows.window_axes)


def _read(op: Op, array: jax.Array, indices: jax.Array, **options: Any) -> jax.Array:
    """Returns the windows of `array` that a gather reads, or that a scatter writes to."""
    numbers = jax.lax.GatherDimensionNumbers(*op.params["dimension_numbers"])
    return jax.lax.gather(array, indices, numbers, Windows.of(op).sizes, **options)


def _numbers(shape: tuple[int, ...]) -> jax.Array:
    return jnp.arange(np.prod(shape, dtype=int), dtype=jnp.int32).reshape(shape)
