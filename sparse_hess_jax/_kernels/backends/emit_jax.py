"""Runs a summand, which is scalar code that a group of terms shares, as JAX code.

Each node of the scalar code becomes an operation on a vector with one element for each term. A
*lookup* is a constant array with one element for each term: either the positions at which the terms
read an input (their `Lanes`), or a table of known values.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import Array, take, unfused
from ..._program.program import Var
from ..graph.nodes import DATA, TABLE, Lanes
from ..graph.summation import Summand
from .jax_steps import Steps


class _Read(NamedTuple):
    """How to read a leaf's value for each term.

    The leaf is the `window` of the flattened `source`. Without a window, the lookup with the index
    `lookup` lists the positions. Without a source, that lookup is the value itself.
    """

    source: Var | None
    window: slice | int | None
    lookup: int


class JaxKernel:
    """Computes a summand's results for all its terms, by vector operations.

    The kernel refers to nodes by number, and keeps no long array. It appends the index arrays and
    tables that it needs to the list `lookups`, which the caller passes to `run`.
    """

    def __init__(self, summand: Summand, lookups: list[np.ndarray]) -> None:
        self.terms, self._repeats = summand.terms, summand.repeats
        self._reads: dict[int, _Read] = {}
        lookup_of: dict[Lanes, int] = {}
        for node in summand.nodes:
            if node.name == TABLE:
                self._reads[node.number] = _Read(None, None, len(lookups))
                lookups.append(node.detail)
            elif node.name == DATA:
                source, lanes = node.detail
                window = _window(lanes)
                if window is None and lanes not in lookup_of:
                    lookup_of[lanes] = len(lookups)
                    lookups.append(lanes.positions.astype(np.int32))
                self._reads[node.number] = _Read(source, window, lookup_of.get(lanes, -1))
        self._steps = Steps(summand.nodes, summand.results)
        self.results = [node.number for node in summand.results]
        # This estimates how many numbers one term keeps in memory at once.
        self.width = (len(self._reads) + len(set(self.results))) * self._repeats

    def run(
        self, arrays: Mapping[Var, jax.Array], lookups: Sequence[Array], chosen: jax.Array | None
    ) -> list[jax.Array]:
        """Returns each result as a vector over the terms, or as a scalar if they all share it.

        `chosen` holds the indices of the terms to compute. None means all terms.
        """
        if self._repeats > 1:
            return list(self.stacked(arrays, lookups, chosen))
        values = self._values(arrays, lookups, chosen)
        return [values[k] for k in self.results]

    @property
    def is_stacked(self) -> bool:
        """Whether results are computed as rows of an array, so that `stacked` is the cheaper."""
        return self._repeats > 1 or self._steps.stack.reads_products

    def stacked(
        self,
        arrays: Mapping[Var, jax.Array],
        lookups: Sequence[Array],
        chosen: jax.Array | None,
        is_stored: bool = False,
    ) -> jax.Array:
        """Returns the results of `run` as one array. `Stack` explains it and `is_stored`."""
        rows = self._steps.stack(self._values(arrays, lookups, chosen), is_stored)
        if self._repeats == 1 or rows.ndim == 1:
            return self._repeats * rows
        return unfused(lambda rows: rows.reshape(len(rows), self._repeats, -1).sum(axis=1), rows)

    def _values(
        self, arrays: Mapping[Var, jax.Array], lookups: Sequence[Array], chosen: jax.Array | None
    ) -> dict[int, jax.Array]:
        sources = list(dict.fromkeys(leaf.source for leaf in self._reads.values() if leaf.source))
        repeats = self._repeats
        if chosen is not None and repeats > 1:
            chosen = (
                chosen + self.terms * jnp.arange(repeats, dtype=chosen.dtype)[:, None]
            ).ravel()

        def read(flat: list[jax.Array]) -> dict[int, jax.Array]:
            by_source = dict(zip(sources, flat, strict=True))
            leaves = {
                k: _read(leaf_read, by_source, lookups) for k, leaf_read in self._reads.items()
            }
            if chosen is None:
                return leaves
            return {k: take(leaf, chosen) if leaf.ndim else leaf for k, leaf in leaves.items()}

        return self._steps(unfused(read, [arrays[var].ravel() for var in sources]))


def _window(lanes: Lanes) -> slice | int | None:
    """Returns an int or a slice that selects the positions, or None if they need an index array."""
    first, steps = int(lanes.positions[0]), np.diff(lanes.positions)
    if lanes.is_shared:
        return first
    is_even = steps[0] > 0 and (steps == steps[0]).all()
    return slice(first, int(lanes.positions[-1]) + 1, int(steps[0])) if is_even else None


def _read(leaf_read: _Read, flat: Mapping[Var, jax.Array], lookups: Sequence[Array]) -> jax.Array:
    """Returns a leaf's value for each term, from the flattened inputs and the lookups."""
    if leaf_read.source is None:
        return jnp.asarray(lookups[leaf_read.lookup])
    array, window = flat[leaf_read.source], leaf_read.window
    if isinstance(window, slice):
        return jax.lax.slice_in_dim(array, window.start, window.stop, window.step)
    return take(array, lookups[leaf_read.lookup]) if window is None else array[window]
