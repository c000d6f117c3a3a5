"""Groups a function's terms into kernels, and sets aside those that cannot be unrolled.

The function is a weighted sum of the elements of a few arrays, the arrays of terms. A kernel is the
scalar code for the derivatives of one term, and is run for many terms at once. Arrays with equally
many terms share a kernel. One term of a kernel may cover several elements of an array, along its
short axes (see `layouts.py`). "The rest" are the terms that could not be unrolled. They are probed:
their entries are read from products with the matrix.
"""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._base.log import logger, stage
from ..._detection.detect import Shortcut
from ..._program.program import Program, Var
from ..graph.builder import ExpressionGraph
from ..graph.convex import ConvexHessians
from ..graph.differentiate import reached
from ..graph.front import cheapest_cut
from ..graph.listing import listing
from ..graph.matrices import DerivativeNodes, hessian
from ..graph.nodes import (
    ABSENT,
    CALL,
    DATA,
    TANGENT,
    VARIABLE,
    CannotUnroll,
    Lanes,
    Node,
    topological_order,
    without_formulas,
    without_rules,
)
from ..graph.projection import STRENGTH
from ..graph.spectral import Decomposition
from ..graph.summation import operations_in
from . import rules  # noqa: F401
from .arrays import Arrays
from .concatenations import with_pieces_apart
from .designs import designs_in
from .expand import LONGEST_SUM, by_elements, expand, keeps_pattern
from .layouts import Layout, Layouts, layouts, whole_layouts
from .pattern import TermCode, detection_shortcut
from .refusal import SPLIT, explained, refusal
from .tail import LinearTail
from .unroller import MOST_VARIABLES, TooManyVariables, Unroller
from .whole_terms import summed_arrays

# A graph may have this many nodes for each operation that the back end allows, since it also holds
# the nodes that differentiation made but did not need.
_NODES_PER_OPERATION = 4
# Fewer terms than this on one dense block are probed so quickly that a long kernel would never
# repay its compilation.
_FEW_TERMS = 1_000
# The limit on operations for `convex=`. It is the same for all back ends, so that each device
# projects the same blocks.
_MOST_CONVEX_OPERATIONS = 40_000


# Takes a graph and, for each array, pairs of a term and its weight. Returns the derivatives' nodes.
Differentiate = Callable[[ExpressionGraph, Sequence[Sequence[tuple[Node, Node]]]], DerivativeNodes]


def of_the_sum(differentiate: Callable[..., DerivativeNodes], reverse: bool) -> Differentiate:
    """Adapts a function such as `hessian`, which takes the pairs of all arrays in one list."""
    return lambda graph, arrays: differentiate(graph, [*chain(*arrays)], reverse=reverse)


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
    # How often a term runs the code. All lanes then list the terms once for each repeat.
    repeats: int = 1

    @cached_property
    def operations(self) -> int:
        return operations_in(self.plain_nodes)

    @property
    def takes_limits(self) -> bool:
        """Whether the kernel gives limits at tied eigenvalues, which probing could not."""
        return any(n.name == CALL and isinstance(n.function, Decomposition) for n in self.nodes)

    def at_first_repeat(self) -> "Kernel":
        """Returns a kernel whose rows and columns are listed only once for each term."""
        distinct = {lanes for entry in self.entries for lanes in entry[:2]}
        cut = {n: Lanes(n.positions[: self.terms], n.present[: self.terms]) for n in distinct}
        entries = [Entry(cut[row], cut[col], node) for row, col, node in self.entries]
        return Kernel(self.terms, entries, self.nodes)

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
    # For `convex=`, tables whose rows list the variables that are projected together, or `ABSENT`.
    blocks: Sequence[np.ndarray] = ()

    @property
    def takes_limits(self) -> bool:
        return any(kernel.takes_limits for kernel in self.kernels)

    @classmethod
    def nothing_of(cls, program: Program, reason: str) -> "Unrolled":
        """Returns the result in which all terms are left over."""
        return cls([], Program(program.inputs, [], []), program, reason)


@stage("unrolling and differentiating the terms")
def unroll_objective(
    program: Program, pinned: Mapping[int, np.ndarray], reverse: bool, most_operations: int
) -> Unrolled:
    """Returns the kernels for the Hessian of a scalar program by its first input.

    `pinned` maps the index of an input to its fixed values. `reverse` says whether the outer
    derivative is taken in reverse mode. `most_operations` bounds the size of all kernels together.
    """
    tail = LinearTail.of(with_pieces_apart(by_elements(expand(program, program.inputs[:1]))))
    differentiate = of_the_sum(hessian, reverse)
    return _unroll_tail(program, tail, pinned, differentiate, most_operations, layouts)


@stage("unrolling and differentiating the terms")
def unroll_convex(program: Program, pinned: Mapping[int, np.ndarray], reverse: bool) -> Unrolled:
    """Like `unroll_objective`, but projects each term's Hessian. It unrolls all terms or none."""
    tail, differentiate = summed_arrays(program), ConvexHessians(reverse, MOST_VARIABLES)
    whole = partial(whole_layouts, sum(var.size == 1 for var in tail.terms) > 1)
    unrolled = _unroll_tail(program, tail, pinned, differentiate, _MOST_CONVEX_OPERATIONS, whole)
    if unrolled.rest:
        return Unrolled.nothing_of(program, unrolled.reason)
    tables = [
        np.column_stack([np.where(lanes.present, lanes.positions, ABSENT) for lanes in block])
        for block in differentiate.blocks
    ]
    return unrolled._replace(blocks=tables)


def _unroll_tail(
    program: Program,
    tail: LinearTail,
    pinned: Mapping[int, np.ndarray],
    differentiate: Differentiate,
    most_operations: int,
    layouts_of: Layouts,
) -> Unrolled:
    inputs = tail.program.inputs
    weights = tail.weights().applied_to(inputs)
    arrays = Arrays(Program(inputs, tail.program.ops + weights.ops, []), pinned)
    weighted = zip(tail.terms, weights.outputs, strict=True)
    # The terms that read a dense design are set aside for matrix products.
    wide = {
        var: f"a dense design at {design.op.location}"
        for design in designs_in(tail.program)
        for var in tail.program.downstream(design.op.outputs).intersection(tail.terms)
    }
    unrolled = unroll_terms(
        arrays, weighted, differentiate, tail.only, most_operations, wide, layouts_of
    )
    if not keeps_pattern(program):
        return unrolled
    return unrolled._replace(shortcut=detection_shortcut(tail, arrays, unrolled.code, set(pinned)))


def unroll_terms(
    arrays: Arrays,
    terms_and_weights: Iterable[tuple[Var, Var]],
    differentiate: Differentiate,
    only: Callable[[Collection[Var]], Program],
    most_operations: int,
    set_aside: Mapping[Var, str] | None = None,
    layouts_of: Layouts = layouts,
) -> Unrolled:
    """Unrolls and differentiates arrays of terms, each given with the array of its weights.

    `only` returns the function's program restricted to some arrays of terms. It is called with the
    arrays that could not be unrolled, or that are `set_aside` for some reason.
    """
    # These two are keyed by the number of terms and of repeats.
    unrollers: dict[tuple[int, int], Unroller] = {}
    groups: dict[tuple[int, int], dict[Var, list[tuple[Node, Node]]]] = {}
    refused = dict(set_aside or {})
    code: dict[Var, TermCode] = {}
    most_nodes = _NODES_PER_OPERATION * most_operations

    def add(var: Var, weight: Var, layout: Layout) -> None:
        """Unrolls one array of terms."""
        table, repeats = layout
        counts = table.shape[1] // repeats, repeats
        if counts not in unrollers:
            unrollers[counts] = Unroller(arrays, ExpressionGraph(most_nodes), table.shape[1])
        unroller = unrollers[counts]
        lanes = list(map(unroller.lanes, table))

        def pulled(array: Var, message: str) -> list[Node]:
            unroller.variables_left = MOST_VARIABLES
            try:
                nodes = [unroller.pull(array, column) for column in lanes]
                _check_size(nodes, most_nodes)
            except TooManyVariables:
                reason = message.format(MOST_VARIABLES)
                raise refusal(arrays.producer[var], reason, SPLIT) from None
            return nodes

        values = pulled(var, "its term reads more than {} variables")
        if repeats == 1 and counts[0] < _FEW_TERMS and _shared_variables(values) > LONGEST_SUM:
            raise refusal(arrays.producer[var], "its few terms share many variables", SPLIT)
        weights = pulled(weight, "its term reaches more than {} results")
        groups.setdefault(counts, {})[var] = list(zip(values, weights, strict=True))
        # Detection does not see constants cancel, so such code could give a different pattern.
        if not unroller.graph.has_cancelled:
            code[var] = TermCode(values, weights, table)

    for var, weight in terms_and_weights:
        is_tried = var.size and var.inexact and var not in refused
        for layout in layouts_of(arrays, var, weight) if is_tried else ():
            try:
                add(var, weight, layout)
            except CannotUnroll as error:
                refused[var] = explained(error, arrays.producer[var])
            else:
                refused.pop(var, None)
                break

    kernels, operations_left = [], most_operations
    for counts in sorted(groups, reverse=True):
        weighted = list(groups[counts].values())
        try:
            kernel = _kernel(differentiate(unrollers[counts].graph, weighted), *counts)
            if kernel.operations > operations_left:
                raise CannotUnroll(f"the kernels would pass {most_operations:,} operations")
        except CannotUnroll as error:
            refused |= {v: explained(error, arrays.producer[v]) for v in groups[counts]}
            continue
        operations_left -= kernel.operations
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug(
                "the kernel of %s terms:\n%s", kernel.terms, listing(kernel.nodes, kernel.entries)
            )
        kernels += [kernel] if kernel.entries else []

    for reason in dict.fromkeys(refused.values()):
        logger.info("some terms were not unrolled, for %s", reason)
    data_arrays = (node.array for kernel in kernels for node in kernel.nodes if node.name == DATA)
    data = arrays.computing([var for var in dict.fromkeys(data_arrays) if var is not STRENGTH])
    rest = only(refused) if refused else None
    return Unrolled(kernels, data, rest, next(iter(refused.values()), ""), code)


def _check_size(roots: list[Node], most_nodes: int) -> None:
    """Raises if a term has too many variables, or its derivatives are likely to be too large.

    The estimate saves differentiating a term that would be refused afterwards.
    """
    if sum(node.name == VARIABLE for node in reached(roots, reverse=True)) > MOST_VARIABLES:
        raise TooManyVariables
    if cheapest_cut(roots).size > most_nodes:
        raise CannotUnroll("its term takes too many operations")


def _shared_variables(roots: list[Node]) -> int:
    """Returns how many variables all the terms read."""
    return sum(n.name == VARIABLE and n.lanes.is_shared for n in reached(roots, reverse=True))


def _kernel(derivatives: DerivativeNodes, terms: int, repeats: int) -> Kernel:
    """Returns the kernel for these derivatives, whose lanes cover all repeats of all terms."""
    entries = [Entry(row.lanes, col.lanes, node) for (row, col), node in derivatives.items()]
    nodes = topological_order((entry.node for entry in entries), without_rules)
    if any(node.name == TANGENT for node in nodes):
        raise CannotUnroll("a derivative rule is not linear")
    # The layout was judged by a sample. Repeats must add to the same entries in every term.
    distinct = {lanes for entry in entries for lanes in entry[:2]} if repeats > 1 else ()
    by_repeat = (a.reshape(repeats, -1) for n in distinct for a in (n.positions, n.present))
    if all((array == array[0]).all() for array in by_repeat):
        return Kernel(terms, entries, nodes, repeats)
    return Kernel(terms * repeats, entries, nodes)
