"""From an objective to its kernels: which terms go together, and which cannot be unrolled."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._base.log import logger, stage
from ..._detection.detect import Shortcut
from ..._program.program import Program, Var
from ..graph.differentiate import DerivativeNodes, hessian, variables_of
from ..graph.listing import listing
from ..graph.nodes import (
    DATA,
    TANGENT,
    VARIABLE,
    CannotUnroll,
    ExpressionGraph,
    Lanes,
    Node,
    in_order,
    without_rules,
    without_shortcuts,
)
from . import rules  # noqa: F401
from .arrays import Arrays
from .expand import MOST_COLUMNS, expand
from .pattern import TermCode, shortcut
from .tail import LinearTail
from .unroller import TooManyVariables, Unroller, positions_in, refusal

# A term's Hessian grows with the square of its variables, and XLA's time to compile with the
# operations of all kernels: about two milliseconds for each.
MOST_VARIABLES = 32
MOST_OPERATIONS = 12_000
# A graph also holds what differentiation made and then did not need.
_MOST_NODES = 4 * MOST_OPERATIONS
# A short axis of an array of terms, such as an element's quadrature points, goes inside a kernel.
_SHORT_AXIS = 9
# An operation leads to about this many in the Hessian, for each variable that it depends on.
_GROWTH = 3


# From each term and its weight.
Differentiate = Callable[[ExpressionGraph, Sequence[tuple[Node, Node]]], DerivativeNodes]


class Entry(NamedTuple):
    """For each term, a derivative, and its row and column."""

    row: Lanes
    col: Lanes
    node: Node


@dataclass(eq=False)
class Kernel:
    terms: int
    entries: list[Entry]
    # All that the entries need, each after its operands.
    nodes: list[Node]

    @property
    def operations(self) -> int:
        return sum(bool(node.operands) for node in self.plain_nodes)

    @cached_property
    def plain_nodes(self) -> list[Node]:
        """Those that are needed if no shortcut is taken."""
        roots = (entry.node for entry in self.entries)
        return in_order(roots, lambda node: without_shortcuts(node)[: len(without_rules(node))])


class Unrolled(NamedTuple):
    kernels: list[Kernel]
    # From the program's inputs to the arrays that the kernels read as data.
    data: Program
    # The program of the terms that are left to be probed, and why the first was.
    rest: Program | None
    reason: str
    # The code of each array of terms, and the quick way to an objective's pattern that it gives.
    code: Mapping[Var, TermCode] = {}
    shortcut: Shortcut | None = None


@stage("unrolling and differentiating the terms")
def unroll_objective(program: Program, pinned: Mapping[int, np.ndarray], reverse: bool) -> Unrolled:
    """`reverse` is the mode of the outer derivative."""
    tail = LinearTail.of(expand(program, program.inputs[:1]))
    inputs = tail.program.inputs
    weights = tail.weights().applied_to(inputs)
    arrays = Arrays(Program(inputs, tail.program.ops + weights.ops, []), pinned)
    weighted = zip(tail.terms, weights.outputs, strict=True)
    unrolled = unroll_terms(arrays, weighted, partial(hessian, reverse=reverse), tail.only)
    return unrolled._replace(shortcut=shortcut(tail, arrays, unrolled.code, set(pinned)))


def unroll_terms(
    arrays: Arrays,
    terms_and_weights: Iterable[tuple[Var, Var]],
    differentiate: Differentiate,
    only: Callable[[Collection[Var]], Program],
) -> Unrolled:
    """`only` makes the program of some arrays of terms."""
    unrollers: dict[int, Unroller] = {}
    groups: dict[int, dict[Var, list[tuple[Node, Node]]]] = {}
    refused: dict[Var, str] = {}
    code: dict[Var, TermCode] = {}

    def add(var: Var, weight: Var, table: np.ndarray) -> None:
        terms = table.shape[1]
        if terms not in unrollers:
            unrollers[terms] = Unroller(arrays, ExpressionGraph(_MOST_NODES), terms)
        unroller = unrollers[terms]
        lanes = list(map(unroller.lanes, table))

        def pulled(array: Var, excess: str) -> list[Node]:
            unroller.variables_left = MOST_VARIABLES
            try:
                nodes = [unroller.pull(array, own) for own in lanes]
                _check_size(arrays, var, nodes)
            except TooManyVariables:
                reason = excess.format(MOST_VARIABLES)
                raise refusal(arrays.producer[var], reason) from None
            return nodes

        values = pulled(var, "its term reads more than {} variables")
        weights = pulled(weight, "its term reaches more than {} results")
        groups.setdefault(terms, {})[var] = list(zip(values, weights, strict=True))
        if not unroller.graph.has_cancelled:
            code[var] = TermCode(values, weights, table)

    for var, weight in terms_and_weights:
        for table in _layouts(var.shape) if var.size and var.inexact else ():
            try:
                add(var, weight, table)
            except CannotUnroll as error:
                refused[var] = str(error)
            else:
                refused.pop(var, None)
                break

    kernels, room = [], MOST_OPERATIONS
    for terms in sorted(groups, reverse=True):
        weighted = [pair for pairs in groups[terms].values() for pair in pairs]
        try:
            kernel = _kernel(differentiate(unrollers[terms].graph, weighted), terms, room)
        except CannotUnroll as error:
            refused |= {v: str(refusal(arrays.producer[v], str(error))) for v in groups[terms]}
            continue
        room -= kernel.operations
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug(
                "the kernel of %s terms:\n%s", terms, listing(kernel.nodes, kernel.entries)
            )
        kernels += [kernel] if kernel.entries else []

    read = (node.detail[0] for kernel in kernels for node in kernel.nodes if node.name == DATA)
    data = arrays.computing(list(dict.fromkeys(read)))
    rest = only(refused) if refused else None
    return Unrolled(kernels, data, rest, next(iter(refused.values()), ""), code)


def _layouts(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """An array's positions as one row for each column of a kernel, with ever fewer rows."""
    by_length = sorted(range(len(shape)), key=lambda axis: (shape[axis], -axis))[:-1]
    inside = [axis for axis in by_length if 1 < shape[axis] <= _SHORT_AXIS]
    for count in range(len(inside), -1, -1):
        columns = math.prod(shape[axis] for axis in inside[:count])
        if columns <= MOST_COLUMNS:
            yield np.moveaxis(positions_in(shape), inside[:count], range(count)).reshape(
                columns, -1
            )


def _check_size(arrays: Arrays, var: Var, roots: list[Node]) -> None:
    """An estimate, which spares the differentiation of a hopeless term."""
    variables = len(variables_of(roots, reverse=True))
    if variables > MOST_VARIABLES:
        raise TooManyVariables
    operations = sum(bool(node.operands) for node in in_order(roots, without_shortcuts))
    if _GROWTH * operations * variables > _MOST_NODES:
        raise refusal(arrays.producer[var], "its term takes too many operations")


def lanes_of(leaf: Node) -> Lanes:
    """Of a variable or a multiplier."""
    return leaf.detail if leaf.name == VARIABLE else leaf.detail[1]


def _kernel(found: DerivativeNodes, terms: int, room: int) -> Kernel:
    entries = [Entry(lanes_of(row), lanes_of(col), node) for (row, col), node in found.items()]
    nodes = in_order((entry.node for entry in entries), without_rules)
    if any(node.name == TANGENT for node in nodes):
        raise CannotUnroll("a derivative rule is not linear")
    kernel = Kernel(terms, entries, nodes)
    if kernel.operations > room:
        raise CannotUnroll(f"the kernels would pass {MOST_OPERATIONS:,} operations")
    return kernel
