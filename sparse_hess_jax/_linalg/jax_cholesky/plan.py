"""Chooses the order for the factorization in JAX, and lays out its factor.

A supernode's *panel* holds its columns of the factor, row by row: first the square on its own
variables, and then the rows below. The *storage* is one vector with all padded panels, batch after
batch, and an *address* is a position in it. A *slot* is a position in a vector that has one element
for each column of those panels. A supernode's *update* is the square matrix that its elimination
subtracts from the rows below it, which lie in the panels of its ancestors.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._pattern.graph import AdjacencyGraph
from ..symbolic.elimination import inverse_permutation, shallow_eliminations
from ..symbolic.supernodes import Supernodes
from .schedule import BATCH_COST, Group, groups_of, levels_of

# Columns are merged as if a supernode took a fixed time, in nanoseconds, and both of these are
# tried. The first is the time on a CPU. The second gives a mesh fewer levels.
_NODE_TIMES = (30.0, 600.0)
# Addresses are 32-bit integers.
_MOST_NUMBERS = 2**31 - 2


class Batch(NamedTuple):
    """Supernodes that are factored together. Each table has a row for each of them."""

    width: int
    first_address: int
    first_slot: int
    # The slot of each row below the supernode. Padding has the number of all slots.
    rows: np.ndarray
    # The update's entry (i, j), for i >= j, has the address
    # `row_addresses[starts[j] + i] + columns[j]`.
    starts: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the stacked panels."""
        count, height = self.rows.shape
        return count, self.width + height, self.width


class Schedule(NamedTuple):
    """The supernodes of one order of elimination, and their batches."""

    supernodes: Supernodes
    groups: list[Group]

    @classmethod
    def cheapest(cls, graph: AdjacencyGraph, max_work: float) -> "Schedule | None":
        """Returns the best schedule, or None if every order exceeds `max_work` or the memory."""
        best, places = None, np.arange(graph.indices.size, dtype=np.int32)
        trees = (tree for tree in shallow_eliminations(graph, max_work) if tree.fits_in_memory)
        for tree, node_time in itertools.product(trees, _NODE_TIMES):
            supernodes = Supernodes.of(graph, tree, places, node_time)
            levels = levels_of(supernodes.nodes[:-1])
            if best and BATCH_COST * levels.max() > best.cost:
                continue
            found = cls(supernodes, groups_of(supernodes.nodes, levels))
            if found.numbers <= _MOST_NUMBERS and not (best and best.cost <= found.cost):
                best = found
        return best

    @property
    def cost(self) -> float:
        return sum(group.cost for group in self.groups)

    @property
    def numbers(self) -> int:
        """The size of the storage."""
        return sum(g.members.size * g.width * (g.width + g.height) for g in self.groups)


class Plan:
    """The index tables for factoring any matrix of one structure.

    `rows` and `cols` are those of the stored entries.
    """

    def __init__(self, schedule: Schedule, rows: np.ndarray, cols: np.ndarray) -> None:
        layout, order = _Layout(schedule), schedule.supernodes.order
        self.numbers, self.slot_count = schedule.numbers, layout.slot_count
        self.row_addresses, starts = layout.updates()
        self.batches = list(layout.batches(starts))
        ranks = inverse_permutation(order)
        # The slot of each variable, and the variable in each slot. Padding has the variable n.
        self.slots = layout.slots[ranks]
        self.variables = np.full(self.slot_count, order.size, np.int32)
        self.variables[self.slots] = np.arange(order.size)
        # The address of each stored entry, or of its mirror image if that is the lower one.
        i, j = ranks[rows], ranks[cols]
        self.addresses = layout.addresses(np.maximum(i, j), np.minimum(i, j))
        # The address of each slot's diagonal entry.
        self.pivots = np.concatenate([_diagonal_of(batch) for batch in self.batches])
        # For each variable, how many variables lie in the subtree of its supernode.
        self.subtree_sizes = schedule.supernodes.nodes["size"][layout.owner[ranks]]


class _Layout:
    """Finds addresses and slots. Rows and columns are numbered in the order of elimination."""

    def __init__(self, schedule: Schedule) -> None:
        self._groups, self._rows = schedule.groups, schedule.supernodes.rows
        self._nodes = nodes = schedule.supernodes.nodes[:-1]
        # For each supernode: its padded width, and its first address and slot.
        self._width, self._address, self._slot = np.empty((3, nodes.size), np.int32)
        address = slot = 0
        for members, width, height in self._groups:
            self._width[members], places = width, np.arange(members.size)
            self._address[members] = address + places * width * (width + height)
            self._slot[members] = slot + places * width
            address += members.size * width * (width + height)
            slot += members.size * width
        self.slot_count = slot
        # For each column: its supernode, its position in that, and its slot.
        self.owner = np.repeat(np.arange(nodes.size, dtype=np.int32), nodes["width"])
        self._within = np.arange(self.owner.size, dtype=np.int32) - nodes["first"][self.owner]
        self.slots = self._slot[self.owner] + self._within
        # The supernode that each element of `_rows` lies below, and a sorted key for the pair.
        self._above = np.repeat(np.arange(nodes.size), nodes["height"])
        self._keys = self._above << 32 | self._rows

    def addresses(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Returns the addresses of entries on or below the diagonal."""
        return self._row_addresses(rows, self.owner[cols]) + self._within[cols]

    def updates(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns `Plan.row_addresses`, and `Batch.starts` for each row below a supernode.

        The columns of an update that fall into one ancestor form a *run*, and share their rows.
        """
        owners, nodes = self.owner[self._rows], self._nodes[self._above]
        is_first = np.diff(self._above << 32 | owners, prepend=-1) != 0
        firsts = np.flatnonzero(is_first)
        skipped = firsts - nodes["rows"][firsts]
        lengths = nodes["height"][firsts] - skipped
        offsets = np.cumsum(lengths) - lengths
        listed = np.arange(lengths.sum()) + np.repeat(firsts - offsets, lengths)
        addresses = self._row_addresses(self._rows[listed], np.repeat(owners[firsts], lengths))
        return addresses, (offsets - skipped)[np.cumsum(is_first) - 1]

    def batches(self, starts: np.ndarray) -> Iterator[Batch]:
        for members, width, height in self._groups:
            nodes, places = self._nodes[members][:, None], np.arange(height)
            is_real = places < nodes["height"]
            listed = np.where(is_real, nodes["rows"] + places, 0)
            rows = self._rows[listed]
            yield Batch(
                width,
                int(self._address[members[0]]),
                int(self._slot[members[0]]),
                np.where(is_real, self.slots[rows], self.slot_count).astype(np.int32),
                starts[listed].astype(np.int32),
                self._within[rows],
            )

    def _row_addresses(self, rows: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Returns the address at which each row starts in the panel of its owner."""
        below = np.searchsorted(self._keys, owners.astype(np.int64) << 32 | rows)
        below += self._width[owners] - self._nodes["rows"][owners]
        places = np.where(self.owner[rows] == owners, self._within[rows], below)
        return (self._address[owners] + places * self._width[owners]).astype(np.int32)


def _diagonal_of(batch: Batch) -> np.ndarray:
    count, side, width = batch.shape
    within = np.arange(count)[:, None] * side * width + np.arange(width) * (width + 1)
    return (batch.first_address + within).astype(np.int32).ravel()
