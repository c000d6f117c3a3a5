"""Decides how the elements of an array are grouped into terms.

An axis of the array can lie in three places. Along most axes, each element belongs to another term.
An axis inside a term makes its elements the term's columns, which share their work in one piece of
code. Along a repeated axis, such as the quadrature points of a finite element, a term runs the same
code several times on the same variables, and adds up the results.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._program.program import Var
from ..graph.differentiate import is_multiplier, reached
from ..graph.nodes import DATA, TABLE, VARIABLE, CannotUnroll, Node, topological_order
from ..graph.summation import costs, new_graph
from .arrays import Arrays
from .expand import LONGEST_PRODUCT, LONGEST_SUM, MOST_COLUMNS
from .unroller import MOST_VARIABLES, Unroller, positions_in

# An axis of up to this length goes inside a term, unless it is repeated.
_SHORT_AXIS = 9
# Axes with lengths in this range are examined. Shorter ones count coordinates, and longer ones
# count terms.
_SHORTEST_EXAMINED, _LONGEST_EXAMINED = 4, LONGEST_PRODUCT
# Neighbours along an axis belong to one term if they share this many variables, or this many
# operations on them. Less is not worth longer code, or a loop.
_MANY_VARIABLES, _MUCH_WORK = 8, 16
_OUTSIDE, _INSIDE, _REPEATED = range(3)


class Layout(NamedTuple):
    """A table of flat positions, whose axes are the columns, and the repeats times the terms."""

    table: np.ndarray
    repeats: int


# Takes an array of terms and the array of their weights, and yields the layouts to try.
Layouts = Callable[[Arrays, Var, Var], Iterator[Layout]]


def layouts(arrays: Arrays, var: Var, weight: Var) -> Iterator[Layout]:
    """Yields ways to group an array of terms, from the most promising to the plainest."""
    shape = var.shape
    *others, longest = sorted(range(len(shape)), key=lambda a: (shape[a], -a)) or [0]
    others = [axis for axis in others if shape[axis] > 1]
    pulled = [var, weight] if weight in arrays.tangents else [var]
    places = {axis: _place(arrays, pulled, axis, longest) for axis in others}
    # A small mesh may have fewer elements than quadrature points.
    if others and _place(arrays, pulled, longest, others[-1]) != _OUTSIDE:
        other_way = sorted([*others, longest], key=lambda a: (shape[a], -a))
        for axis in reversed(others):
            if places[axis] == _OUTSIDE and shape[axis] >= _SHORTEST_EXAMINED:
                places = {a: _place(arrays, pulled, a, axis) for a in other_way if a != axis}
                break

    repeated = [axis for axis, place in places.items() if place == _REPEATED]
    inside = [axis for axis, place in places.items() if place == _INSIDE]
    short = [axis for axis in others if shape[axis] <= _SHORT_AXIS]
    if repeated or set(inside) - set(short):
        yield from _layout(
            shape, inside + [a for a in short if places.get(a) == _OUTSIDE], repeated
        )
    for count in range(len(short), -1, -1):
        yield from _layout(shape, short[:count], [])


def whole_layouts(is_written_out: bool, arrays: Arrays, var: Var, weight: Var) -> Iterator[Layout]:
    """Yields the one layout in which elements that may belong together are columns of one term.

    `graph/convex.py` then decides which do. Repeats would be projected one by one, so it has none.
    If the sum `is_written_out`, as by a Python loop, a small array lies inside a single term.
    """
    shape, axes = var.shape, range(len(var.shape))
    if is_written_out and var.size <= min(MOST_COLUMNS, _SHORT_AXIS ** len(shape)):
        yield from _layout(shape, axes, [])
        return
    # On a small mesh, the longest axis may count coordinates or quadrature points.
    is_small = max(shape, default=0) <= LONGEST_SUM
    of_terms = 0 if is_small else max(axes, key=shape.__getitem__)
    inside = [a for a in axes if a != of_terms and _is_shared_along(arrays, var, a, of_terms)]
    if math.prod(shape[axis] for axis in inside) > MOST_COLUMNS:
        inside = [axis for axis in inside if shape[axis] <= _SHORT_AXIS][:2]
    yield from _layout(shape, inside, [])


def _is_shared_along(arrays: Arrays, var: Var, axis: int, of_terms: int) -> bool:
    """Returns whether the elements along `axis` may be parts of one finite element."""
    if var.shape[axis] < _SHORTEST_EXAMINED:
        return True
    return _place(arrays, [var], axis, of_terms, many_variables=2) != _OUTSIDE


def _layout(
    shape: Sequence[int], inside: Sequence[int], repeated: Sequence[int]
) -> Iterator[Layout]:
    """Yields the layout with these axes, unless it has too many columns."""
    columns, moved = math.prod(shape[axis] for axis in inside), [*inside, *repeated]
    if columns <= MOST_COLUMNS:
        table = np.moveaxis(positions_in(shape), moved, range(len(moved)))
        yield Layout(table.reshape(columns, -1), math.prod(shape[axis] for axis in repeated))


def _place(
    arrays: Arrays,
    pulled: list[Var],
    axis: int,
    of_terms: int,
    many_variables: int = _MANY_VARIABLES,
) -> int:
    """Returns where `axis` should lie, judging by the code for three sample elements.

    The second sample is the neighbour of the first along `axis`. The third lies far from the first
    along the axis `of_terms`, and so tells a term's own variables from those that all terms share.
    """
    shape = pulled[0].shape
    if not _SHORTEST_EXAMINED <= shape[axis] <= _LONGEST_EXAMINED:
        return _OUTSIDE
    samples = np.tile([length // 2 for length in shape], (3, 1))
    samples[1, axis] -= 1
    samples[2, of_terms] = 0
    tiny = [a for a, length in enumerate(shape) if length < _SHORTEST_EXAMINED and a != of_terms]
    if math.prod(shape[a] for a in tiny) > MOST_COLUMNS:
        return _OUTSIDE
    unroller, roots = Unroller(arrays, new_graph(), len(samples), finds_formulas=False), []
    try:
        for array in pulled:
            unroller.variables_left = MOST_VARIABLES
            for index in np.ndindex(*(shape[a] for a in tiny)):
                samples[:, tiny] = index
                lanes = unroller.lanes(np.ravel_multi_index(tuple(samples.T), shape))
                roots.append(unroller.pull(array, lanes))
    except CannotUnroll:
        return _OUTSIDE

    nodes = topological_order(roots, lambda node: node.operands)
    differs, is_own = _differing(nodes, 1), _differing(nodes, 2)
    leaves = {node for node in is_own if node.name == VARIABLE or is_multiplier(node)}
    moving = {node for node in reached(roots, reverse=True) if node.operands} & is_own
    work, common_work = (sum(costs([*some]).values()) for some in (moving, moving - differs))
    common = leaves - differs
    is_alike = not any(node.name == VARIABLE or is_multiplier(node) for node in differs)
    if is_alike and 2 * common_work <= work:
        return _REPEATED if len(common) >= many_variables else _OUTSIDE
    shares_much = len(common) >= many_variables or common_work >= _MUCH_WORK
    return _INSIDE if shares_much and common else _OUTSIDE


def _differing(nodes: Sequence[Node], sample: int) -> set[Node]:
    """Returns the nodes whose value for that sample may differ from their value for the first."""
    differing: set[Node] = set()
    for node in nodes:
        if node.name in (VARIABLE, DATA, TABLE) or is_multiplier(node):
            by_sample = node.detail if node.name == TABLE else node.lanes.positions
            differs = by_sample[0] != by_sample[sample]
        else:
            differs = not differing.isdisjoint(node.operands)
        if differs:
            differing.add(node)
    return differing
