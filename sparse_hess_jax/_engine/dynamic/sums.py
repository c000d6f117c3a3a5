"""Turns the elements that dynamic indices add up into further results of a vector function.

If the function is `zeros.at[i].add(v)`, each element of v becomes a result, whose row belongs to
`i`. More generally, the function may go on to compute with the sums, if each sum reaches a few
results. Then v gives one new result for each of those, times that result's derivative by the sum.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import STATIC, take
from ..._program.moves import Windows
from ..._program.program import Op, Program, Var, trace, unflatten
from ..routes.options import Options
from .indexing import SUMS, dynamic_ops, is_in_range, positions
from .part import Part, Table, jacobian_part


@dataclass(frozen=True, eq=False)
class _Programs:
    """A program, cut at the `ops` that form its dynamic sums."""

    whole: Program
    ops: list[Op]

    @property
    def sums(self) -> list[Var]:
        return [op.outputs[0] for op in self.ops]

    @property
    def flat_sums(self) -> Var:
        return Var((sum(var.size for var in self.sums),), self.whole.inputs[0].dtype)

    def back(self, flat_sums: jax.Array, *inputs: jax.Array) -> jax.Array:
        """Computes the program's result from the vector of all sums.

        `inputs` are the program's own, but with x last, so that the others keep their positions.
        """
        pieces = zip(unflatten(flat_sums, self.sums), self.sums, strict=True)
        program = self.whole.between([*self.sums, *self.whole.inputs], self.whole.outputs)
        sums = (piece.astype(var.dtype) for piece, var in pieces)
        return program(*sums, inputs[-1], *inputs[:-1])[0]

    def computed(self, arrays: Sequence[Var], inputs: Sequence[jax.Array]) -> list[jax.Array]:
        return self.whole.between(self.whole.inputs, arrays)(*inputs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sums:
    """Extends the results by what is added by dynamic indices."""

    programs: _Programs = field(metadata=STATIC)
    # The Jacobian of the result by the sums, and its columns.
    slopes: Part
    table: Table

    @classmethod
    def find(
        cls,
        program: Program,
        dynamic: Collection[int],
        integers: Mapping[int, np.ndarray],
        options: Options,
    ) -> "Sums | None":
        """Returns the dynamic sums, unless there are none or some reach very many results."""
        ops, (x, *others) = dynamic_ops(program, dynamic, SUMS), program.inputs
        # A sum that goes into another one would multiply the two lists' lengths.
        nested = set(program.between(program.inputs, [op.inputs[2] for op in ops]).ops)
        programs = _Programs(program, [op for op in ops if op not in nested])
        if not programs.ops:
            return None
        sums = programs.flat_sums
        back = trace(programs.back, sums, *others, x)
        if (slopes := jacobian_part(back, integers, sums.size, options)) is None:
            return None
        table = Table.of(slopes.problem.structure.cols, slopes.problem.structure.rows, sums.size)
        return cls(programs, slopes, table) if table else None

    def inner_program(self) -> Program:
        """Returns the function with the further results. It takes the inputs of `extend`."""
        programs, (x, *others) = self.programs, self.programs.whole.inputs

        def function(*given: jax.Array) -> jax.Array:
            *inputs, sums, slopes = given
            added = []
            for op in programs.ops:
                indices, updates = programs.computed(op.inputs[1:], inputs)
                is_inside = Windows.of(op).clamps or is_in_range(op, indices)
                added.append(jnp.where(is_inside, updates, 0).ravel())
            further = slopes * jnp.concatenate(added, dtype=x.dtype)[:, None]
            return jnp.append(programs.back(sums, *inputs[1:], inputs[0]), further)

        count = sum(op.inputs[2].size for op in programs.ops)
        return trace(
            function, x, *others, programs.flat_sums, Var((count, self.table.width), x.dtype)
        )

    def extend(self, inputs: Sequence[jax.Array]) -> tuple[list[jax.Array], jax.Array]:
        """Returns the inputs of the inner program, and the row of each of its further results."""
        programs, (x, *arguments) = self.programs, inputs
        arrays = programs.computed(programs.sums, inputs)
        sums = jnp.concatenate([array.ravel() for array in arrays], dtype=x.dtype)
        starts = np.cumsum([0, *(var.size for var in programs.sums)]).tolist()
        places = jnp.concatenate(
            [
                start + positions(op, programs.computed(op.inputs[1:2], inputs))
                for start, op in zip(starts, programs.ops, strict=False)
            ]
        )
        slopes = self.table.values_in(places, self.slopes.values(sums, [*arguments, x]))
        return [*inputs, sums, slopes], take(jnp.asarray(self.table.indices), places).ravel()
