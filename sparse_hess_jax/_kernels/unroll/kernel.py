"""Groups a function's terms into kernels, and sets aside those that cannot be unrolled.

The function is a weighted sum of the elements of a few arrays, the arrays of terms. A kernel is the
scalar code for the derivatives of one term, and is run for many terms at once. Arrays with equally
many terms share a kernel. One term of a kernel may cover several elements of an array, along its
short axes. These elements are called the term's columns. "The rest" are the terms that could not be
unrolled. They are probed: their entries are read from products with the matrix.
"""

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
    CannotUnroll,
    ExpressionGraph,
    Lanes,
    Node,
    topological_order,
    without_formulas,
    without_rules,
)
from . import rules  # noqa: F401
from .arrays import Arrays
from .expand import MOST_COLUMNS, expand
from .pattern import TermCode, detection_shortcut
from .tail import LinearTail
from .unroller import TooManyVariables, Unroller, positions_in, refusal

# The most variables in one term, and the most operations in all kernels together. A term's Hessian
# grows with the square of its variables, and XLA takes about two milliseconds to compile each
# operation.
MOST_VARIABLES = 32
MOST_OPERATIONS = 12_000
# The most nodes in one graph, which also holds nodes that differentiation made but did not need.
_MOST_NODES = 4 * MOST_OPERATIONS
# An axis of up to this length, such as a finite element's quadrature points, goes inside a term.
_SHORT_AXIS = 9
# One operation of a term leads to about this many in the Hessian, for each variable that it depends
# on.
_GROWTH = 3


# Takes a graph and pairs of a term and its weight, and returns the nodes of the derivatives.
Differentiate = Callable[[ExpressionGraph, Sequence[tuple[Node, Node]]], DerivativeNodes]


class Entry(NamedTuple):
    """One derivative that a kernel computes, with its row and column for each term."""

    row: Lanes
    col: Lanes
    node: Node


@dataclass(eq=False)
class Kernel:
    """The scalar code that computes the matrix entries of `terms` terms."""

    terms: int
    entries: list[Entry]
    # All nodes that the entries need, each after its operands.
    nodes: list[Node]

    @property
    def operations(self) -> int:
        return sum(bool(node.operands) for node in self.plain_nodes)

    @cached_property
    def plain_nodes(self) -> list[Node]:
        """The nodes that are needed if all data are read from arrays, and none are recomputed."""
        roots = (entry.node for entry in self.entries)
        return topological_order(
            roots, lambda node: without_formulas(node)[: len(without_rules(node))]
        )


class Unrolled(NamedTuple):
    """The result of unrolling: the kernels, their data, and the terms that are left over."""

    kernels: list[Kernel]
    # Computes the arrays that the kernels read as data, from the original program's inputs.
    data: Program
    # The program of the rest, and why the first of its terms was refused.
    rest: Program | None
    reason: str
    # The scalar code of each array of terms. For an objective, `shortcut` lets detection read the
    # pattern from that code.
    code: Mapping[Var, TermCode] = {}
    shortcut: Shortcut | None = None


@stage("unrolling and differentiating the terms")
def unroll_objective(program: Program, pinned: Mapping[int, np.ndarray], reverse: bool) -> Unrolled:
    """Returns the kernels for the Hessian of a scalar program by its first input.

    `pinned` maps the index of an input to its fixed values. `reverse` says whether the outer
    derivative is taken in reverse mode.
    """
    tail = LinearTail.of(expand(program, program.inputs[:1]))
    inputs = tail.program.inputs
    weights = tail.weights().applied_to(inputs)
    arrays = Arrays(Program(inputs, tail.program.ops + weights.ops, []), pinned)
    weighted = zip(tail.terms, weights.outputs, strict=True)
    unrolled = unroll_terms(arrays, weighted, partial(hessian, reverse=reverse), tail.only)
    return unrolled._replace(shortcut=detection_shortcut(tail, arrays, unrolled.code, set(pinned)))


def unroll_terms(
    arrays: Arrays,
    terms_and_weights: Iterable[tuple[Var, Var]],
    differentiate: Differentiate,
    only: Callable[[Collection[Var]], Program],
) -> Unrolled:
    """Unrolls and differentiates arrays of terms, each given with the array of its weights.

    `only` returns the function's program restricted to some arrays of terms. It is called with the
    arrays that could not be unrolled.
    """
    unrollers: dict[int, Unroller] = {}
    groups: dict[int, dict[Var, list[tuple[Node, Node]]]] = {}
    refused: dict[Var, str] = {}
    code: dict[Var, TermCode] = {}

    def add(var: Var, weight: Var, table: np.ndarray) -> None:
        """Unrolls one array of terms, in the layout `table` that `_layouts` gave."""
        terms = table.shape[1]
        if terms not in unrollers:
            unrollers[terms] = Unroller(arrays, ExpressionGraph(_MOST_NODES), terms)
        unroller = unrollers[terms]
        lanes = list(map(unroller.lanes, table))

        def pulled(array: Var, message: str) -> list[Node]:
            unroller.variables_left = MOST_VARIABLES
            try:
                nodes = [unroller.pull(array, column) for column in lanes]
                _check_size(arrays, var, nodes)
            except TooManyVariables:
                reason = message.format(MOST_VARIABLES)
                raise refusal(arrays.producer[var], reason) from None
            return nodes

        values = pulled(var, "its term reads more than {} variables")
        weights = pulled(weight, "its term reaches more than {} results")
        groups.setdefault(terms, {})[var] = list(zip(values, weights, strict=True))
        # Detection does not see constants cancel, so such code could give a different pattern.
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

    kernels, operations_left = [], MOST_OPERATIONS
    for terms in sorted(groups, reverse=True):
        weighted = [pair for pairs in groups[terms].values() for pair in pairs]
        try:
            kernel = _kernel(
                differentiate(unrollers[terms].graph, weighted), terms, operations_left
            )
        except CannotUnroll as error:
            refused |= {v: str(refusal(arrays.producer[v], str(error))) for v in groups[terms]}
            continue
        operations_left -= kernel.operations
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug(
                "the kernel of %s terms:\n%s", terms, listing(kernel.nodes, kernel.entries)
            )
        kernels += [kernel] if kernel.entries else []

    data_arrays = (node.array for kernel in kernels for node in kernel.nodes if node.name == DATA)
    data = arrays.computing(list(dict.fromkeys(data_arrays)))
    rest = only(refused) if refused else None
    return Unrolled(kernels, data, rest, next(iter(refused.values()), ""), code)


def _layouts(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yields ways to group an array's elements into terms, from the most columns to the fewest.

    Each is a table of flat positions, of shape (columns, terms). The longest axis never goes inside
    a term.
    """
    by_length = sorted(range(len(shape)), key=lambda axis: (shape[axis], -axis))[:-1]
    inside = [axis for axis in by_length if 1 < shape[axis] <= _SHORT_AXIS]
    for count in range(len(inside), -1, -1):
        columns = math.prod(shape[axis] for axis in inside[:count])
        if columns <= MOST_COLUMNS:
            yield np.moveaxis(positions_in(shape), inside[:count], range(count)).reshape(
                columns, -1
            )


def _check_size(arrays: Arrays, var: Var, roots: list[Node]) -> None:
    """Raises if a term has too many variables, or its derivatives are likely to be too large.

    The estimate saves differentiating a term that would be refused afterwards.
    """
    variables = len(variables_of(roots, reverse=True))
    if variables > MOST_VARIABLES:
        raise TooManyVariables
    operations = sum(bool(node.operands) for node in topological_order(roots, without_formulas))
    if _GROWTH * operations * variables > _MOST_NODES:
        raise refusal(arrays.producer[var], "its term takes too many operations")


def lanes_of(leaf: Node) -> Lanes:
    """Returns the lanes of a leaf that is a variable or a Jacobian's row multiplier."""
    return leaf.lanes


def _kernel(derivatives: DerivativeNodes, terms: int, budget: int) -> Kernel:
    """Returns the kernel for these derivatives, or raises if it takes over `budget` operations."""
    entries = [
        Entry(lanes_of(row), lanes_of(col), node) for (row, col), node in derivatives.items()
    ]
    nodes = topological_order((entry.node for entry in entries), without_rules)
    if any(node.name == TANGENT for node in nodes):
        raise CannotUnroll("a derivative rule is not linear")
    kernel = Kernel(terms, entries, nodes)
    if kernel.operations > budget:
        raise CannotUnroll(f"the kernels would pass {MOST_OPERATIONS:,} operations")
    return kernel
