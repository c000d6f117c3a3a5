"""Groups supernodes into batches, each of which is factored by a few dense operations.

A supernode is `width` consecutive columns of the factor with the same `height` rows below them. Its
*level* is the length of the longest path from it down to a leaf, so the supernodes of one level are
independent. Those in a batch are padded to the same shape.
"""

from typing import NamedTuple

import numpy as np

from ..._loops.host_loop import host_loop

# Costs are counted in numbers that pass through memory. A batch costs this many for its launches
# and its compilation, and one such number costs as much as this many operations in a product.
BATCH_COST, _OPERATIONS_PER_NUMBER = 3e6, 60.0
# To save one batch, padding may add at most this share to the cost of all supernodes, or else this
# small cost. Otherwise a small matrix would be mostly padding, which `vmap` would multiply.
_MOST_PADDING_SHARE, _NEGLIGIBLE_PADDING = 0.05, 3e4
# Shapes whose sides differ by less than this factor start out in one batch.
_SIMILAR_SIDES = 1.3


class Group(NamedTuple):
    """The supernodes of one batch, and the shape to which they are padded."""

    members: np.ndarray
    width: int
    height: int

    @property
    def cost(self) -> float:
        return BATCH_COST + self.members.size * float(_cost(self.width, self.height))


def levels_of(nodes: np.ndarray) -> np.ndarray:
    levels = np.zeros(nodes.size, np.int32)
    _fill_levels(nodes["parent"], levels)
    return levels


def groups_of(nodes: np.ndarray, levels: np.ndarray) -> list[Group]:
    """Returns the batches in an order in which children come before their parents."""
    by_level = np.split(np.argsort(levels, kind="stable"), np.cumsum(np.bincount(levels))[:-1])
    unpadded = _cost(nodes["width"], nodes["height"]).sum()
    allowed = np.clip(_MOST_PADDING_SHARE * unpadded, _NEGLIGIBLE_PADDING, BATCH_COST)
    return [group for members in by_level for group in _grouped(nodes, members, allowed)]


def _cost(width: np.ndarray | int, height: np.ndarray | int) -> np.ndarray:
    """Returns the cost of one supernode, whose panel is read and written and whose update added."""
    width, height = np.asarray(width, float), np.asarray(height, float)
    operations = width * (2 * height**2 + width * height + 4 / 3 * width**2)
    return 2 * width * (width + height) + height**2 + operations / _OPERATIONS_PER_NUMBER


def _grouped(nodes: np.ndarray, members: np.ndarray, allowed: float) -> list[Group]:
    """Splits one level into batches. Two are joined if the cost of their padding is `allowed`."""
    sides = np.stack([nodes["width"][members], nodes["height"][members]])
    classes = np.ceil(np.log1p(sides) / np.log(_SIMILAR_SIDES)).astype(np.int64)
    _, labels = np.unique(classes[0] << 32 | classes[1], return_inverse=True)
    counts = np.bincount(labels)
    shapes, joined_to = np.zeros((2, counts.size), np.int32), np.arange(counts.size)
    for side, largest in zip(sides, shapes, strict=True):
        np.maximum.at(largest, labels, side)
    while True:
        own, joint = counts * _cost(*shapes), np.maximum(shapes[:, :, None], shapes[:, None])
        padding = (counts[:, None] + counts) * _cost(*joint) - own[:, None] - own
        padding[np.tril(np.ones_like(padding, bool)) | (counts[:, None] * counts == 0)] = np.inf
        a, b = np.unravel_index(padding.argmin(), padding.shape)
        if padding[a, b] > allowed:
            break
        shapes[:, a], counts[a], counts[b] = joint[:, a, b], counts[a] + counts[b], 0
        joined_to[joined_to == b] = a
    labels = joined_to[labels]
    return [Group(members[labels == k], *map(int, shapes[:, k])) for k in np.flatnonzero(counts)]


@host_loop
def _fill_levels(parent: np.ndarray, levels: np.ndarray) -> None:
    for s in range(parent.size):
        if parent[s] >= 0:
            levels[parent[s]] = max(levels[parent[s]], levels[s] + 1)
