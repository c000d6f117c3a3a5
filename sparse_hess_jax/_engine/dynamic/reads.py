"""Turns the elements that dynamic indices read into further variables.

If `y = x[i]`, each element of y becomes a variable, whose rows and columns belong to `i`. More
generally `y = a(x)[i]`, where each element of `a` depends on a few variables. Then y moves by one
new variable for each of those, times the derivative of `a`. A Hessian also has the curvature of
`a`, weighted by the objective's derivative by `a`.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import GatherScatterMode

from ..._base.xla import STATIC, opaque, take
from ..._program.linearity import is_linear
from ..._program.moves import MOVES
from ..._program.program import Op, Program, Var, trace, unflatten
from ..routes.options import Options
from .indexing import READS, dynamic_ops, is_in_range, positions
from .part import Part, Table, jacobian_part


class Sources(NamedTuple):
    """What the new variables stand for."""

    # The earlier variable that each new one moves with.
    variables: jax.Array
    # JAX reads the nearest element for an index that is out of range, but its reverse mode gives
    # that element no derivative. This says which new variables do get one, and whether all do.
    is_kept: jax.Array
    are_all_kept: jax.Array


@dataclass(frozen=True, eq=False)
class _Programs:
    """A program, cut at the `ops` that read one array by dynamic indices."""

    whole: Program
    ops: list[Op]
    # Computes that array, as a vector.
    front: Program
    # Whether the array only rearranges x, and whether a Hessian needs its curvature.
    is_copy: bool
    is_curved: bool

    def back(self, read: jax.Array, *inputs: jax.Array) -> jax.Array:
        """Computes the program's result from the vector of all the elements that `ops` read."""
        pieces = dict(zip(self.ops, unflatten(read, self.outputs), strict=True))

        def apply(op: Op, operands: list[Any]) -> Sequence[Any]:
            if op not in pieces:
                return op.bind(*operands)
            piece = pieces[op].astype(op.outputs[0].dtype)
            if op.params.get("mode") != GatherScatterMode.FILL_OR_DROP:
                return [piece]
            fill = np.asarray(op.params["fill_value"], piece.dtype)
            return [jnp.where(is_in_range(op, operands[1]), piece, fill)]

        return self.whole.interpret(inputs, apply, lambda var: var.value)[0]

    @property
    def outputs(self) -> list[Var]:
        return [op.outputs[0] for op in self.ops]

    def computed(self, arrays: Sequence[Var], inputs: Sequence[jax.Array]) -> list[jax.Array]:
        return self.whole.between(self.whole.inputs, arrays)(*inputs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Reads:
    """Extends the variables by those behind the dynamic reads of one array."""

    programs: _Programs = field(metadata=STATIC)
    # The Jacobian of that array, and its rows.
    slopes: Part
    table: Table

    @classmethod
    def find(
        cls,
        program: Program,
        dynamic: Collection[int],
        integers: Mapping[int, np.ndarray],
        options: Options,
    ) -> "Reads | None":
        """Returns the reads of the first array whose elements each depend on few variables."""
        by_array: dict[Var, list[Op]] = {}
        for op in dynamic_ops(program, dynamic, READS):
            by_array.setdefault(op.inputs[0], []).append(op)
        for array, ops in by_array.items():
            front = _as_vector(program.between(program.inputs, [array]))
            if (slopes := jacobian_part(front, integers, array.size, options)) is None:
                continue
            entries = slopes.problem.structure
            if (table := Table.of(entries.rows, entries.cols, array.size)) is None:
                continue
            varying = front.downstream(front.inputs[:1])
            moving = [op for op in front.ops if op.outputs[0] in varying]
            is_copy = entries.nnz == array.size and all(op.name in MOVES for op in moving)
            is_curved = not (program.outputs[0].shape or all(is_linear(o, varying) for o in moving))
            return cls(_Programs(program, ops, front, is_copy, is_curved), slopes, table)
        return None

    def inner_program(self) -> Program:
        """Returns the function of the extended variables and arguments that `extend` gives."""
        programs, width = self.programs, self.table.width
        (x, *others), count = programs.whole.inputs, sum(var.size for var in programs.outputs)
        extra = [Var((count,), x.dtype), Var((count, width), x.dtype)] * (not programs.is_copy)
        extra += [Var(programs.front.outputs[0].shape, x.dtype)] * programs.is_curved

        def function(extended: jax.Array, *arguments: jax.Array) -> jax.Array:
            inputs, new = (extended[: x.size], *arguments[: len(others)]), extended[x.size :]
            if programs.is_copy:
                return programs.back(new, *inputs)
            read, slopes, *weights = arguments[len(others) :]
            change = jnp.sum(slopes * new.reshape(slopes.shape), axis=1)
            # Adding a zero change would turn a negative zero positive. Subtracting keeps the sign.
            value = programs.back(read - (opaque(jnp.zeros((), x.dtype)) - change), *inputs)
            return value + jnp.sum(weights[0] * programs.front(*inputs)[0]) if weights else value

        return trace(function, Var((x.size + count * width,), x.dtype), *others, *extra)

    def extend(self, inputs: Sequence[jax.Array]) -> tuple[list[jax.Array], Sources]:
        """Returns the inputs of the inner program, and what its new variables stand for."""
        programs, (x, *arguments) = self.programs, inputs
        arrays = programs.computed(programs.outputs, inputs)
        read = jnp.concatenate([array.ravel() for array in arrays], dtype=x.dtype)
        places, is_kept, are_all_kept = self._places(inputs)
        variables = take(jnp.asarray(self.table.indices), places).ravel()
        sources = Sources(variables, jnp.repeat(is_kept, self.table.width), are_all_kept)
        if programs.is_copy:
            return [jnp.concatenate([x, read]), *arguments], sources
        extra = [read, self.table.values_in(places, self.slopes.values(x, arguments))]
        if programs.is_curved:
            weights = jnp.where(is_kept, jax.grad(programs.back)(read, *inputs), 0)
            extra.append(jnp.zeros(len(self.table.entries), x.dtype).at[places].add(weights))
        return [jnp.pad(x, (0, variables.size)), *arguments, *extra], sources

    def _places(self, inputs: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Returns each element's position in the array, and the last two fields of `Sources`."""
        places, is_kept, are_all_kept = [], [], jnp.array(True)
        for op in self.programs.ops:
            indices = self.programs.computed(op.inputs[1:], inputs)
            is_unchecked = op.params.get("mode") == GatherScatterMode.PROMISE_IN_BOUNDS
            is_inside = is_in_range(op, indices[0]) if is_unchecked else jnp.array(True)
            places.append(positions(op, indices))
            is_kept.append(jnp.broadcast_to(is_inside, op.outputs[0].shape).ravel())
            are_all_kept &= is_inside.all()
        return jnp.concatenate(places), jnp.concatenate(is_kept), are_all_kept


def _as_vector(program: Program) -> Program:
    dtype = program.inputs[0].dtype
    return trace(lambda *inputs: program(*inputs)[0].ravel().astype(dtype), *program.inputs)
