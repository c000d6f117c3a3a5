"""Plans for the operations that only move a matrix's values, or add two matrices.

Each plan is a gather. A gather has no conflicts between threads, and gives the same bits on every
device.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.xla import opaque, take
from .structure import MatrixStructure, shared_structure, structure_at

# The source of an entry that is zero.
ABSENT = -1


class Gather(NamedTuple):
    """A map from one vector to another, which has the element at each of `sources`, or zero.

    `sources` is None if the map changes nothing.
    """

    sources: np.ndarray | None
    has_gaps: bool

    @staticmethod
    def of(sources: np.ndarray, size: int) -> "Gather":
        """Returns the gather from a vector of `size` elements."""
        if sources.size == size and np.array_equal(sources, np.arange(size)):
            return Gather(None, False)
        return Gather(sources.astype(np.int32, copy=False), bool((sources == ABSENT).any()))

    @staticmethod
    def into(targets: np.ndarray, size: int) -> "Gather":
        """Returns the gather that puts each element at its own one of `size` places."""
        sources = np.full(size, ABSENT, np.int32)
        sources[targets] = np.arange(targets.size, dtype=np.int32)
        return Gather.of(sources, targets.size)

    def __call__(self, values: jax.Array) -> jax.Array:
        return values if self.sources is None else _gather(values, self.sources, self.has_gaps)


@partial(jax.jit, static_argnums=2)
def _gather(values: jax.Array, sources: jax.Array, has_gaps: bool) -> jax.Array:
    if not values.size:
        return jnp.zeros(sources.shape, values.dtype)
    sources = opaque(sources)
    if not has_gaps:
        return take(values, sources)
    return jnp.where(sources == ABSENT, 0, take(values, jnp.maximum(sources, 0)))


Rearranged = tuple[MatrixStructure, Gather]


def plan_transpose(structure: MatrixStructure) -> Rearranged:
    return from_numbered(structure.numbered().T.tocsr(), structure.nnz)


def plan_submatrix(structure: MatrixStructure, rows: np.ndarray, cols: np.ndarray) -> Rearranged:
    return from_numbered(structure.numbered()[rows][:, cols], structure.nnz)


def plan_diagonal(structure: MatrixStructure) -> Gather:
    sources = np.full(min(structure.shape), ABSENT, np.int32)
    entries = np.flatnonzero(structure.rows == structure.cols)
    sources[structure.rows[entries]] = entries
    return Gather.of(sources, structure.nnz)


def plan_sum(
    first: MatrixStructure, second: MatrixStructure
) -> tuple[MatrixStructure, Gather, Gather]:
    """Returns the union of two structures, and the gather that spreads each one's values to it."""
    rows, cols = np.append(first.rows, second.rows), np.append(first.cols, second.cols)
    union, positions = structure_at(first.shape, rows, cols)
    one, two = np.split(positions, [first.nnz])
    return union, Gather.into(one, union.nnz), Gather.into(two, union.nnz)


def plan_blocks(grid: Sequence[Sequence[MatrixStructure | None]]) -> Rearranged:
    """Plans a block matrix. The gather takes the values of all blocks, joined row by row."""
    blocks = {(i, j): b for i, row in enumerate(grid) for j, b in enumerate(row) if b is not None}
    tops, lefts = _offsets(blocks, len(grid), 0), _offsets(blocks, len(grid[0]), 1)
    rows = np.concatenate([block.rows + tops[i] for (i, _), block in blocks.items()])
    cols = np.concatenate([block.cols + lefts[j] for (_, j), block in blocks.items()])
    whole, positions = structure_at((tops[-1], lefts[-1]), rows, cols)
    return whole, Gather.into(positions, whole.nnz)


def _offsets(blocks: dict[tuple[int, int], MatrixStructure], count: int, axis: int) -> Any:
    """Returns where each row (axis 0) or column (axis 1) of blocks starts, and the total size."""
    sizes = np.zeros(count, np.int64)
    first: dict[int, tuple[int, int]] = {}
    for place, block in blocks.items():
        other = first.setdefault(place[axis], place)
        if blocks[other].shape[axis] != block.shape[axis]:
            raise ValueError(
                f"The blocks {other} and {place} must have the same number of "
                f"{('rows', 'columns')[axis]}, but their shapes are {blocks[other].shape} and "
                f"{block.shape}. Check whether one needs .T."
            )
        sizes[place[axis]] = block.shape[axis]
    return np.append(0, np.cumsum(sizes))


def from_numbered(numbered: sp.csr_array, size: int) -> Rearranged:
    """Plans a matrix whose values say, counting from 1, which of `size` values each entry gets."""
    numbered.sort_indices()
    structure = shared_structure(numbered.shape, numbered.indptr, numbered.indices)
    return structure, Gather.of(numbered.data - 1, size)
