"""Runs a group of dot products in JAX as one array operation, with a row for each result.

Such a group is called a *product* here. Its rows are often all read by the next product. They are
then gathered from its array at once, since XLA would handle each row that is cut out on its own.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.device import platform
from ..._base.xla import opaque, take, unfused
from ..graph.nodes import Node
from ..graph.products import length_of, oriented

# Dot products of up to this length are written out, which lets XLA fuse them with their readers.
_LONGEST_ON_A_CPU, _LONGEST_ON_A_GPU = 4, 12
# A launch on a GPU has at most about a hundred operands and results. So a group with more
# multiplications than this would take many launches if it was written out.
_MOST_ON_A_GPU = 1_200


class Row(NamedTuple):
    """The place of a node's value: the key of a product's array among the values, and its row."""

    key: int
    index_in_array: int


def is_written_out(group: Sequence[Node]) -> bool:
    """Returns whether these dot products run as single multiplications and additions."""
    length = length_of(group[0])
    if platform() == "cpu":
        return length <= _LONGEST_ON_A_CPU
    return length <= _LONGEST_ON_A_GPU and len(group) * length <= _MOST_ON_A_GPU


class Stack:
    """Joins the values of some nodes into an array with a row for each.

    The array's second axis runs over the terms. It is absent if all terms share all the values.
    """

    def __init__(self, nodes: Sequence[Node], rows: Mapping[Node, Row]) -> None:
        self._lone = [node.number for node in nodes if node not in rows]
        taken: dict[int, list[int]] = {}
        for key, index in (rows[node] for node in nodes if node in rows):
            taken.setdefault(key, []).append(index)
        self._taken = {key: np.array(indices, np.int32) for key, indices in taken.items()}
        ranks = {key: rank for rank, key in enumerate(taken, 1)}
        by_piece = np.argsort([ranks[rows[n].key] if n in rows else 0 for n in nodes], stable=True)
        self._order = np.argsort(by_piece).astype(np.int32)

    @property
    def reads_products(self) -> bool:
        return bool(self._taken)

    def __call__(self, values: Mapping[int, Any], is_stored: bool = False) -> jax.Array:
        """With `is_stored`, the values that are not rows are held in memory before the joining."""
        lone = [values[k] for k in self._lone]
        lone = jnp.broadcast_arrays(*(opaque(lone) if is_stored else lone))
        pieces = [jnp.stack(lone)] if lone else []
        pieces += (_rows_of(values[key], indices) for key, indices in self._taken.items())
        if terms := max(piece.shape[1:] for piece in pieces):
            pieces = [jnp.broadcast_to(p.reshape(len(p), -1), (len(p), *terms)) for p in pieces]
        return _rows_of(jnp.concatenate(pieces), self._order)


class Product:
    """Computes some dot products, and adds them and their array to the values."""

    def __init__(self, group: Sequence[Node], shared: Collection[Node], rows: dict[Node, Row]):
        """`rows` holds the results of the earlier products, and gains those of this one."""
        sides = list(zip(*oriented(group, shared), strict=True))
        vectors = [{v: k for k, v in enumerate(dict.fromkeys(side))} for side in sides]
        self._stacks = [Stack([n for v in side for n in v.operands], rows) for side in vectors]
        self._left, self._right = (
            np.array([places[v] for v in side], np.int32)
            for places, side in zip(vectors, sides, strict=True)
        )
        self._length, self._results = length_of(group[0]), [node.number for node in group]
        # No node has a negative number.
        self._key = ~group[0].number
        rows.update({node: Row(self._key, k) for k, node in enumerate(group)})

    def __call__(self, values: dict[int, Any]) -> None:
        stacks = (stack(values) for stack in self._stacks)
        a, b = (rows.reshape(-1, self._length, *rows.shape[1:]) for rows in stacks)
        i, j = self._left, self._right
        if b.ndim == 2:
            every = jnp.tensordot(b, a, (1, 1), precision=jax.lax.Precision.HIGHEST)
            array = _rows_of(every.reshape(-1, *a.shape[2:]), j * len(a) + i)
            results = [every[pair] for pair in zip(j.tolist(), i.tolist(), strict=True)]
        else:
            array = unfused(lambda a, b: (a[i] * b[j]).sum(axis=1), jnp.atleast_3d(a), b)
            results = list(array)
        values.update(zip([self._key, *self._results], [array, *results], strict=True))


def _rows_of(array: jax.Array, indices: np.ndarray) -> jax.Array:
    if np.array_equal(indices, np.arange(len(array))):
        return array
    return take(array, indices)
