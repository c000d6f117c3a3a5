"""The kernel route's way with terms that read a dense design: `XᵀWX` by matrix products.

The elements of each predictor `X @ beta` become variables of their own. The terms' Hessian by those
and by x, the *inner* matrix, is sparse and comes from kernels. The chain rule then multiplies its
rows and columns for a predictor by X. The results enter the same summation as all other entries.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.control_flow import fold
from ..._base.varying import varying_like
from ..._base.xla import STATIC, Array, take
from ..._detection.sparsity import TooDense
from ..._kernels.assembly import Assembler
from ..._kernels.unroll.designs import Design, designs_in
from ..._probing.schedule import Schedule
from ..._program.program import Program, Var, trace, unflatten
from .interface import EvaluationPoint, Route, exact_detection
from .problems import Problem
from .rest import RestPlanner

# The most entries of the inner matrix for each of its variables.
_WIDEST = 128
# The products may give this many times the pattern's entries. More show that the design is sparse.
_MOST_GROWTH = 4
# The nanoseconds of one multiplication and addition inside a large matrix product.
_MULTIPLY_ADD = 0.06
# The designs are multiplied this many rows at a time, so that the weighted rows stay in the cache.
_BATCH = 1_024


class _Predictor(NamedTuple):
    """One column of a design's product: the design's number, and the variable of each column."""

    design: int
    variables: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Block:
    """The inner entries in the columns of one predictor, and in the rows of another or of x."""

    # The designs of the rows and of the columns. Rows that belong to x have None.
    left: int | None = field(metadata=STATIC)
    right: int = field(metadata=STATIC)
    # The shape of the dense block that these entries give.
    shape: tuple[int, int] = field(metadata=STATIC)
    # For each entry, its number, its row in the left design or in the block, and its row in the
    # right design. The entries come in batches, and the last batch is padded with the number -1.
    batches: tuple[Array, Array, Array]

    def times_designs(self, inner: jax.Array, designs: list[jax.Array]) -> jax.Array:
        """Returns the dense block of the Hessian, given all `inner` entries."""

        def add_batch(total: jax.Array, batch: tuple[Array, Array, Array]) -> jax.Array:
            entries, rows, cols = batch
            weights = jnp.where(entries < 0, 0, take(inner, jnp.maximum(entries, 0)))
            weighted = weights[:, None] * take(designs[self.right], cols)
            if self.left is None:
                return total.at[rows].add(weighted, indices_are_sorted=True)
            left = take(designs[self.left], rows)
            return total + jnp.matmul(left.T, weighted, precision=jax.lax.Precision.HIGHEST)

        zeros = varying_like(jnp.zeros(self.shape, inner.dtype), (inner, designs))
        # Reverse mode would otherwise keep each batch's rows, which is several copies of a design.
        return fold(jax.checkpoint(add_batch, prevent_cse=False), zeros, self.batches)


def _in_batches(entries: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> Any:
    """Returns the field `batches` of a `_Block`."""
    count = -(-entries.size // _BATCH)
    padding = 0, -entries.size % count
    padded = (
        np.pad(entries, padding, constant_values=-1),
        *(np.pad(a, padding, "edge") for a in (rows, cols)),
    )
    return tuple(array.astype(np.int32).reshape(count, -1) for array in padded)


@dataclass(frozen=True, eq=False)
class DesignPlan:
    """How to compute the entries of the terms with designs. It serves as a `RestPlan` does."""

    # Computes the designs, and then their products, from x and the arguments.
    front: Program
    designs: list[Design]
    inner: Problem
    # Plans the kernel route for the inner matrix.
    plan_inner: Callable[[Problem], Route[Any]]

    @classmethod
    def of(
        cls, rest: Program, planner: RestPlanner, nnz: int, plan_inner: Callable[[Problem], Any]
    ) -> "DesignPlan | None":
        """Returns the plan, or None unless it suits a Hessian with `nnz` entries."""
        if rest.outputs[0].shape or not (designs := designs_in(rest)):
            return None
        (x, *others), products = rest.inputs, [design.op.outputs[0] for design in designs]
        back = rest.between([x, *products, *others], rest.outputs)

        def function(extended: jax.Array, *arguments: jax.Array) -> list[jax.Array]:
            return back(*unflatten(extended, [x, *products]), *arguments)

        extended = Var((x.size + sum(var.size for var in products),), x.dtype)
        try:
            inner = planner.together(trace(function, extended, *others), _WIDEST * extended.size)
        except TooDense:
            return None
        front = rest.between(rest.inputs, [*(d.op.inputs[d.side] for d in designs), *products])
        plan = cls(front, designs, inner.problem, plan_inner)
        sizes = (rows.size * cols.size for _, rows, cols in plan.blocks())
        return plan if sum(sizes) <= _MOST_GROWTH * nnz else None

    def blocks(self) -> Iterator[tuple[_Block, np.ndarray, np.ndarray]]:
        """Yields each block on or below the diagonal, with the variables of its two sides."""
        predictors, owner, observation = self._predictors()
        rows, cols = self.inner.structure.rows, self.inner.structure.cols
        entries = np.flatnonzero((owner[cols] >= 0) & (owner[rows] <= owner[cols]))
        keys = owner[rows[entries]] * len(predictors) + owner[cols[entries]]
        order = np.argsort(keys, kind="stable")
        starts = np.unique(keys[order], return_index=True)[1]
        for start, stop in pairwise([*starts, order.size]):
            own = entries[order[start:stop]]
            right, own_rows = predictors[owner[cols[own[0]]]], observation[rows[own]]
            if (left := owner[rows[own[0]]]) < 0:
                design, (variables, own_rows) = None, np.unique(own_rows, return_inverse=True)
            else:
                design, variables = predictors[left]
            batches = _in_batches(own, own_rows, observation[cols[own]])
            shape = variables.size, right.variables.size
            yield _Block(design, right.design, shape, batches), variables, right.variables

    def _predictors(self) -> tuple[list[_Predictor], np.ndarray, np.ndarray]:
        """Returns the predictors, and for each inner variable its predictor and its observation.

        An element of x has the predictor -1, and its own position as the observation.
        """
        n = self.front.inputs[0].size
        predictors, places = list[_Predictor](), [np.stack([np.full(n, -1), np.arange(n)])]
        for k, design in enumerate(self.designs):
            count, size = len(design.variables), design.op.outputs[0].size
            # The result of a `dot_general` has the axes of its first operand first.
            grid = np.indices((count, size // count))
            place = (grid if design.side else grid.swapaxes(1, 2)).reshape(2, -1)
            places.append(place + np.array([[len(predictors)], [0]]))
            predictors += [_Predictor(k, variables) for variables in design.variables]
        owner, observation = np.concatenate(places, axis=1)
        return predictors, owner, observation

    @property
    def price(self) -> float:
        """The estimated nanoseconds of the matrix products, which outweigh the inner kernels."""
        counts = (
            block.batches[0].size * (1 if block.left is None else rows.size) * cols.size
            for block, rows, cols in self.blocks()
        )
        return 1 + _MULTIPLY_ADD * sum(counts)

    def added_to(self, assembler: Assembler, dtype: np.dtype) -> "DesignTerms | None":
        """Adds the terms' entries to `assembler`, and returns the object that computes them."""
        n, structure, blocks = self.front.inputs[0].size, self.inner.structure, []
        direct = np.flatnonzero((structure.rows < n) & (structure.cols < n))
        # Each item has the rows, the columns, and the positions among the computed numbers.
        parts, start = [(structure.rows[direct], structure.cols[direct], direct)], structure.nnz
        for block, left, right in self.blocks():
            rows, cols = (grid.ravel() for grid in np.meshgrid(left, right, indexing="ij"))
            sources, start = start + np.arange(rows.size), start + rows.size
            blocks.append(block)
            parts += [(rows, cols, sources), (cols, rows, sources)][: 1 if left is right else 2]
        rows, cols, sources = (np.concatenate(a, dtype=np.int32) for a in zip(*parts, strict=True))
        kept = assembler.takes(rows, cols)
        if not kept.any():
            return None
        values = Var(sources[kept].shape, dtype)
        assembler.add_entries(values, rows[kept], cols[kept])
        return DesignTerms(self, values, self.plan_inner(self.inner), blocks, sources[kept])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DesignTerms:
    """Computes the entries of the terms with designs. It serves as a `Rest` does."""

    plan: DesignPlan = field(metadata=STATIC)
    # The input of the kernels' summation that takes the entries.
    values: Var = field(metadata=STATIC)
    route: Route[Any]
    blocks: list[_Block]
    # The position of each entry among the inner entries, followed by those of all blocks.
    sources: Array

    def evaluate(self, x: jax.Array, arguments: list[jax.Array], schedule: Schedule) -> jax.Array:
        """Returns the entries. `arguments` are the program's inputs other than x."""
        plan, arrays = self.plan, [*map(jnp.asarray, self.plan.front(x, *arguments))]
        designs = [d.matrix(array) for d, array in zip(plan.designs, arrays, strict=False)]
        extended = jnp.concatenate([x, *map(jnp.ravel, arrays[len(designs) :])])
        point = EvaluationPoint.on(
            exact_detection(plan.inner, "kernels").program, extended, arguments
        )
        inner, _ = replace(self.route, schedule=schedule).evaluate(plan.inner, point)
        blocks = (block.times_designs(inner, designs).ravel() for block in self.blocks)
        return take(jnp.concatenate([inner, *blocks]), self.sources)

    def describe(self, reason: str) -> str:
        """Returns the part of the engine's `repr`. The inner route gives its own `reason`."""
        return f"matrix products for a dense design, with {self.route.describe(self.plan.inner)}"
