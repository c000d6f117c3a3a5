"""Forms the entries of Hessians in which each term's part is positive semidefinite.

A graph holds several *parts*, each a value and its weight, and those that belong together form one
term. A *block* is a set of a term's variables that its Hessian couples, and is projected whole.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import combinations
from operator import or_
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..._base.deferred import csgraph
from .builder import ExpressionGraph
from .differentiate import active_operands, reached
from .matrices import DerivativeNodes, hessian
from .nodes import VARIABLE, CannotUnroll, Lanes, Node
from .projection import STRENGTH, Projection
from .summation import element, everywhere

Part = tuple[Node, Node]
Item = TypeVar("Item")


class ConvexHessians:
    """Differentiates like `hessian` and projects the result. It lists the `blocks` that it met."""

    def __init__(self, reverse: bool, largest_block: int) -> None:
        self._reverse, self._largest = reverse, largest_block
        self.blocks: list[list[Lanes]] = []

    def __call__(self, graph: ExpressionGraph, arrays: Sequence[Sequence[Part]]) -> DerivativeNodes:
        total: DerivativeNodes = {}
        for term in _terms(arrays):
            entries = _without_repeats(graph, hessian(graph, term, self._reverse))
            for block in _components(_variables_of(entries), entries):
                if len(block) > self._largest:
                    raise CannotUnroll(f"its term couples more than {self._largest} variables")
                self.blocks.append([variable.lanes for variable in block])
                _add(graph, total, _projected(graph, entries, block))
        return total


def _terms(arrays: Sequence[Sequence[Part]]) -> list[list[Part]]:
    """Joins the parts that read the same variables, or that are pieces of one computation.

    Such pieces share a quantity that combines several variables, as a deformation gradient does,
    and one of them reads all the variables of the other.
    """
    # Bit k of a node's support says that it depends on the variable whose node has the number k.
    supports: dict[Node, int] = {}
    for node in reached([value for parts in arrays for value, _ in parts], reverse=True):
        of_operands = reduce(or_, map(supports.__getitem__, active_operands(node, True)), 0)
        supports[node] = 1 << node.number if node.name == VARIABLE else of_operands
    alike: dict[int, list[Part]] = defaultdict(list)
    of_single_parts = {supports[parts[0][0]] for parts in arrays if len(parts) == 1}
    for parts in arrays:
        # An array's columns count as one part if together they read what some single part does.
        whole = reduce(or_, (supports[value] for value, _ in parts))
        for part in parts:
            alike[whole if whole in of_single_parts else supports[part[0]]].append(part)
    readers: dict[Node, list[int]] = defaultdict(list)
    for support, group in alike.items():
        for node in reached([value for value, _ in group], reverse=True):
            if supports[node].bit_count() > 1:
                readers[node].append(support)
    sharing = (pair for some in set(map(tuple, readers.values())) for pair in combinations(some, 2))
    nested = [(a, b) for a, b in sharing if a | b in (a, b)]
    return [[p for key in keys for p in alike[key]] for keys in _components(list(alike), nested)]


def component_labels(rows: np.ndarray, cols: np.ndarray, size: int) -> np.ndarray:
    """Returns the connected component of each node in the graph with these edges."""
    adjacency = sp.coo_array((np.ones(rows.size, bool), (rows, cols)), (size, size))
    return csgraph.connected_components(adjacency, directed=False)[1].astype(np.int64)


def _components(items: Sequence[Item], links: Iterable[tuple[Item, Item]]) -> list[list[Item]]:
    """Returns the sets of `items` that the `links` connect, each in the order of `items`."""
    number = {item: k for k, item in enumerate(items)}
    rows, cols = np.array([(number[a], number[b]) for a, b in links], int).reshape(-1, 2).T
    groups: dict[int, list[Item]] = defaultdict(list)
    for item, label in zip(items, component_labels(rows, cols, len(items)), strict=True):
        groups[label].append(item)
    return list(groups.values())


def _variables_of(entries: DerivativeNodes) -> list[Node]:
    return sorted({variable for place in entries for variable in place}, key=lambda v: v.number)


def _entry(graph: ExpressionGraph, entries: DerivativeNodes, a: Node, b: Node) -> Node:
    """Returns an entry of the symmetric matrix, of which `entries` holds either triangle."""
    found = entries.get((a, b)) or entries.get((b, a))
    return graph.convert(found, a.dtype) if found else graph.constant(0, a.dtype)


def _add(graph: ExpressionGraph, total: DerivativeNodes, more: Iterable[tuple[Node, ...]]) -> None:
    """Adds values to a triangle. Each item of `more` holds a row, a column and a value."""
    for a, b, value in more:
        if not value.is_zero:
            place = (b, a) if (b, a) in total else (a, b)
            total[place] = graph.lax("add", _entry(graph, total, a, b), value)


def _without_repeats(graph: ExpressionGraph, entries: DerivativeNodes) -> DerivativeNodes:
    """Where two variables of a term are one element of x, moves the later row into the earlier."""
    variables, entries = _variables_of(entries), dict(entries)
    for k, later in enumerate(variables):
        is_left = later.lanes.present
        for earlier in variables[:k]:
            is_same = is_left & (earlier.lanes.positions == later.lanes.positions)
            is_same &= earlier.lanes.present
            if not is_same.any():
                continue
            is_left, mask, zero = (
                is_left & ~is_same,
                graph.table(is_same),
                graph.constant(0, later.dtype),
            )
            moved = []
            for other in variables:
                entry = _entry(graph, entries, later, other)
                if not entry.is_zero:
                    place = (later, other) if (later, other) in entries else (other, later)
                    entries[place] = graph.where(mask, zero, entry)
                    # The entry between the two lands on the diagonal, and so does its mirror image.
                    entry = graph.lax("add", entry, entry) if other is earlier else entry
                    target = earlier if other is later else other
                    moved.append((earlier, target, graph.where(mask, entry, zero)))
            _add(graph, entries, moved)
    return entries


def _projected(
    graph: ExpressionGraph, entries: DerivativeNodes, block: Sequence[Node]
) -> Iterator[tuple[Node, Node, Node]]:
    """Yields the row, the column and the projected value of each entry in a block's triangle."""
    places = [(a, b) for k, a in enumerate(block) for b in block[: k + 1]]
    matrix, dtype = [_entry(graph, entries, *place) for place in places], block[0].dtype
    key = STRENGTH, block[0].lanes.positions.size
    if key not in graph.notes:
        graph.notes[key] = element(graph, STRENGTH, everywhere(np.zeros((), np.int64), key[1]))
    strength = graph.convert(graph.notes[key], dtype)
    if len(block) == 1:
        (entry,), (zero, one) = matrix, (graph.constant(value, dtype) for value in (0, 1))
        raised = graph.lax("mul", graph.lax("sub", one, strength), entry)
        yield *places[0], graph.where(graph.lax("lt", entry, zero), raised, entry)
        return
    for k, place in enumerate(places):
        yield *place, graph.call(Projection(len(block)), k, [*matrix, strength], dtype)
