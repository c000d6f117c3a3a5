"""Adding the terms' second derivatives into one triangle, and reading both triangles from it.

The sums lie in the order in which the kernels first reach them, so each addition runs through
memory nearly in order. An entry and its mirror image read one sum, and so are exactly equal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.host_loop import host_loop
from ..._base.xla import Array, take
from ..._pattern.graph import find_in_row, graph_of, mirror
from ..._pattern.structure import Structure
from .kernel import Entry

# The first two sums: one that stays zero, and one for what is dropped.
_ZERO, _DROPPED = range(2)
# Each scatter is compiled apart, so short ones are joined up to this length.
_SHORTEST_SCATTER = 8_192


class Target(NamedTuple):
    """Where one entry of each term is added."""

    # A scalar if all terms add to one sum.
    sums: Array
    # An entry and its mirror image meet on the diagonal where a term reads a variable twice.
    is_doubled: Array | None


class SumPlanner:
    def __init__(self, structure: Structure) -> None:
        self._structure, self._graph = structure, graph_of(structure.pattern)
        self._sum_of = np.full(self._graph.indices.size, _ZERO, np.int32)
        self.count = _DROPPED + 1

    def target(self, entry: Entry) -> Target:
        row, col = entry.row, entry.col
        sums = self.sums_at(row.positions, col.positions, row.present & col.present)
        is_doubled = None if row is col else row.positions == col.positions
        return Target(
            sums[0] if (sums == sums[0]).all() else sums,
            is_doubled if is_doubled is not None and is_doubled.any() else None,
        )

    def sums_at(self, rows: np.ndarray, cols: np.ndarray, present: np.ndarray) -> np.ndarray:
        sums = np.empty(rows.size, np.int32)
        self.count = _number_sums(*self._graph, rows, cols, present, self._sum_of, self.count, sums)
        return sums

    def sources(self) -> np.ndarray:
        """The sum that each stored entry reads."""
        return self._structure.select(np.maximum(self._sum_of, self._sum_of[mirror(self._graph)]))


def add_terms(
    total: jax.Array,
    entries: Sequence[jax.Array],
    targets: Sequence[Target],
    terms: int,
    chosen: jax.Array | None,
) -> jax.Array:
    """`chosen` numbers the terms that `entries` hold, if not all. Those past the last are void."""

    def own(array: Array) -> jax.Array:
        return jnp.asarray(array) if chosen is None else take(jnp.asarray(array), within)

    length = terms if chosen is None else chosen.size
    within = jnp.arange(0) if chosen is None else jnp.minimum(chosen, terms - 1)
    places: list[jax.Array] = []
    values: list[jax.Array] = []
    for k, (entry, (sums, is_doubled)) in enumerate(zip(entries, targets, strict=True)):
        value = jnp.broadcast_to(entry.astype(total.dtype), length)
        if is_doubled is not None:
            value = jnp.where(own(is_doubled), 2 * value, value)
        if chosen is not None:
            value = jnp.where(chosen < terms, value, 0)
        places.append(own(sums) if sums.ndim else jnp.reshape(sums, 1))
        values.append(value if sums.ndim else value.sum(keepdims=True))
        if k == len(entries) - 1 or sum(map(len, values)) >= _SHORTEST_SCATTER:
            total = add_at(total, jnp.concatenate(places), jnp.concatenate(values))
            places, values = [], []
    return total


def add_at(total: jax.Array, sums: Array, values: jax.Array) -> jax.Array:
    return total.at[sums].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@host_loop
def _number_sums(
    indptr: np.ndarray,
    indices: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    present: np.ndarray,
    sum_of: np.ndarray,
    count: int,
    sums: np.ndarray,
) -> int:
    for t in range(rows.size):
        i, j = rows[t], cols[t]
        # Both orders search the same row, and that is the shorter.
        if (indptr[i + 1] - indptr[i], i) > (indptr[j + 1] - indptr[j], j):
            i, j = j, i
        p = find_in_row(indptr, indices, i, j)
        # Terms outside the pattern add up to zero, since the pattern is valid.
        if p < 0 or not present[t]:
            sums[t] = _DROPPED
            continue
        if sum_of[p] == _ZERO:
            sum_of[p] = count
            count += 1
        sums[t] = sum_of[p]
    return count
