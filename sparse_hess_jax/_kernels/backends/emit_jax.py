"""Runs a summand, which is scalar code that a group of terms shares, as JAX code.

Each node of the scalar code becomes an operation on a vector with one element for each term. A
*lookup* is a constant array with one element for each term: either the positions at which the terms
read an input (their `Lanes`), or a table of known values.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import Array, opaque, take, unfused
from ..._program.program import Op, Var
from ..graph.nodes import CONSTANT, DATA, TABLE, Lanes
from ..graph.summation import Summand

# XLA takes these primitives to be cheap, and would compute them again in every loop that reads
# them. So their results are kept out of fusion.
_UNFUSED = ("sin", "cos")


class _Read(NamedTuple):
    """How to read a leaf's value for each term.

    The leaf is the `window` of the flattened `source`. Without a window, the lookup with the index
    `lookup` lists the positions. Without a source, that lookup is the value itself.
    """

    source: Var | None
    window: slice | int | None
    lookup: int


class _Instruction(NamedTuple):
    """One operation, with its result and its operands given as node numbers."""

    result: int
    op: Op
    operands: list[int]


class JaxKernel:
    """Computes a summand's results for all its terms, by vector operations.

    The kernel refers to nodes by number, and keeps no long array. It appends the index arrays and
    tables that it needs to the list `lookups`, which the caller passes to `run`.
    """

    def __init__(self, summand: Summand, lookups: list[np.ndarray]) -> None:
        self.terms = summand.terms
        self._reads: dict[int, _Read] = {}
        self._constants: dict[int, np.ndarray] = {}
        # The operations are grouped into stages. A stage's key is the number of `_UNFUSED`
        # operations on the longest path before it, and whether it consists of such operations.
        self._stages: dict[tuple[int, bool], list[_Instruction]] = defaultdict(list)
        lookup_of: dict[Lanes, int] = {}
        depth: dict[int, int] = defaultdict(int)
        for node in summand.nodes:
            k = node.number
            if node.name == CONSTANT:
                self._constants[k] = node.detail
            elif node.name == TABLE:
                self._reads[k] = _Read(None, None, len(lookups))
                lookups.append(node.detail)
            elif node.name == DATA:
                source, lanes = node.detail
                window = _window(lanes)
                if window is None and lanes not in lookup_of:
                    lookup_of[lanes] = len(lookups)
                    lookups.append(lanes.positions.astype(np.int32))
                self._reads[k] = _Read(source, window, lookup_of.get(lanes, -1))
            else:
                operands, is_unfused = [o.number for o in node.operands], node.name in _UNFUSED
                before = max(depth[operand] for operand in operands)
                depth[k] = before + is_unfused
                self._stages[before, is_unfused].append(_Instruction(k, node.detail, operands))
        # XLA would drop the addition of a zero that it can see, which changes the sign of a zero.
        added = (o for node in summand.nodes if node.name in ("add", "sub") for o in node.operands)
        self._added_zeros = {operand.number for operand in added if operand.equals(0)}
        self.results = [node.number for node in summand.results]
        # This estimates how many numbers one term keeps in memory at once.
        self.width = len(self._reads) + len(set(self.results))

    def run(
        self, arrays: Mapping[Var, jax.Array], lookups: Sequence[Array], chosen: jax.Array | None
    ) -> list[jax.Array]:
        """Returns each result as a vector over the terms, or as a scalar if they all share it.

        `chosen` holds the indices of the terms to compute. None means all terms.
        """
        sources = list(dict.fromkeys(leaf.source for leaf in self._reads.values() if leaf.source))

        def read(flat: list[jax.Array]) -> dict[int, jax.Array]:
            by_source = dict(zip(sources, flat, strict=True))
            leaves = {
                k: _read(leaf_read, by_source, lookups) for k, leaf_read in self._reads.items()
            }
            if chosen is None:
                return leaves
            return {k: take(leaf, chosen) if leaf.ndim else leaf for k, leaf in leaves.items()}

        values = unfused(read, [arrays[var].ravel() for var in sources])
        values |= {k: jnp.asarray(value) for k, value in self._constants.items()}
        values |= opaque({k: values[k] for k in self._added_zeros})
        for (_, is_unfused), steps in sorted(self._stages.items()):
            if is_unfused:
                operands = {k: values[k] for step in steps for k in step.operands}
                values |= unfused(partial(_computed, steps), operands)
            else:
                values |= _computed(steps, values)
        return [values[k] for k in self.results]


def _computed(steps: list[_Instruction], inputs: Mapping[int, jax.Array]) -> dict[int, jax.Array]:
    """Runs the `steps` on the `inputs`, and returns their results by node number."""
    values = dict(inputs)
    for result, op, numbers in steps:
        operands = [values[k] for k in numbers]
        if op.name in ("select_n", "clamp"):
            operands = list(jnp.broadcast_arrays(*operands))
        (values[result],) = op.bind(*operands)
    return {step.result: values[step.result] for step in steps}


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
