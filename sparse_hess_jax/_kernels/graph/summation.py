"""The summation, which is what every back end computes.

A summation runs scalar code for each of many terms, and adds the results into numbered sums. Each
element of its output then reads one sum. A Hessian's stored entries are one such summation, and so
is each of their derivatives.

The code reads an input array through a data leaf, whose `Lanes` hold one position for each term. A
table is a leaf with one known value for each term.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._program.program import Var
from .builder import ExpressionGraph, parameters
from .nodes import (
    CALL,
    CONSTANT,
    DATA,
    DOT,
    PARAMETER,
    RECOMPUTABLE,
    TABLE,
    TANGENT,
    VECTOR,
    WITH_RULE,
    Lanes,
    Node,
    topological_order,
    without_formulas,
)
from .products import length_of
from .stages import calls_among

# The first two sums are reserved. `ZERO` stays zero, and `DROPPED` takes the results that are to be
# discarded.
ZERO, DROPPED = range(2)
FIRST_SUM = 2
# This limit on a graph's nodes leaves room for several orders of derivatives of the largest
# kernels.
_MOST_NODES = 1_000_000


@dataclass(eq=False)
class Summand:
    """A group of terms that share their scalar code, and the sums that their results go to.

    The leaves of the code are data, tables and constants. Even x is read as data.
    """

    results: list[Node]
    # For each result, the sum that each term adds it to, or a scalar if all terms add to one sum.
    sums: list[np.ndarray]
    # A sort key for each term. Terms with close keys tend to add to the same sums.
    places: np.ndarray
    # `sums` and `places` list the terms in this order, and machine code runs them in this order
    # too. The leaves keep the terms' original order. None means that the two orders are the same.
    order: np.ndarray | None = None
    # A term runs the code this many times, as for the quadrature points of an element, and adds up
    # the results. The leaves list all terms for the first repeat, then for the second, and so on.
    repeats: int = 1

    @property
    def terms(self) -> int:
        return self.places.size

    def without_repeats(self) -> "Summand":
        """Returns the same summand with each repeat as a term of its own."""
        count = self.repeats
        if count == 1:
            return self
        order = np.arange(self.terms) if self.order is None else self.order
        order = (order[:, None] + self.terms * np.arange(count)).ravel().astype(np.uint32)
        sums = [sums.repeat(count) if sums.ndim else sums for sums in self.sums]
        return Summand(self.results, sums, self.places.repeat(count), order)

    def sums_by_term(self) -> list[np.ndarray]:
        """Returns `sums` with the terms in their original order, which the leaves use."""
        if self.order is None:
            return self.sums
        ranks = np.empty(self.terms, np.intp)
        ranks[self.order] = np.arange(self.terms)
        return [sums[ranks] if sums.ndim else sums for sums in self.sums]

    @cached_property
    def nodes(self) -> list[Node]:
        """All nodes that the results need, in topological order."""
        return topological_order(self.results, lambda node: node.operands)

    def work(self, per_leaf: int) -> int:
        """Returns the time of one term in operations, if reading a leaf takes `per_leaf`."""
        times = costs(self.nodes)
        return self.repeats * int(sum(times.get(node, per_leaf) for node in self.nodes))


@dataclass(eq=False)
class Summation:
    """A function from the `inputs` to a flat array, each element of which reads one sum."""

    inputs: list[Var]
    summands: list[Summand]
    # The number of sums, including the two reserved ones.
    count: int
    # The sum that each element of the result reads.
    sources: np.ndarray
    dtype: np.dtype


def new_graph() -> ExpressionGraph:
    return ExpressionGraph(_MOST_NODES)


def element(graph: ExpressionGraph, var: Var, lanes: Lanes) -> Node:
    """Returns the data leaf that reads the array `var` at each term's position in `lanes`."""
    return graph.node(DATA, (), var.dtype, (var, lanes), (var, lanes))


def everywhere(positions: np.ndarray, terms: int) -> Lanes:
    """Returns lanes with these `positions`, in which every term is present."""
    return Lanes(np.broadcast_to(positions, terms), np.broadcast_to(True, terms))


def scalar_if_uniform(sums: np.ndarray) -> np.ndarray:
    """Returns a scalar if all terms add to the same sum, and else `sums` itself."""
    return sums[0] if (sums == sums[0]).all() else sums


def permuted(by_term: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Returns the terms' values in the given `order`. None keeps the original order."""
    return by_term if order is None else by_term.take(order)


def summand_of_array(
    var: Var, sums: np.ndarray, places: np.ndarray, dtype: np.dtype, order: np.ndarray | None = None
) -> Summand:
    """Returns a summand whose terms are the elements of `var`, each added to its sum in `sums`."""
    graph = new_graph()
    node = element(graph, var, everywhere(np.arange(var.size), var.size))
    return Summand([graph.convert(node, dtype)], [scalar_if_uniform(sums)], places, order)


def copied(
    nodes: Iterable[Node],
    graph: ExpressionGraph,
    substitute: Callable[[Node, Sequence[Node]], Node | None] = lambda *_: None,
) -> dict[Node, Node]:
    """Copies `nodes` into `graph` without their custom rules, and returns the copy of each.

    `substitute` is called with each node and the copies of its operands. If it returns a node, that
    node is used in place of a copy.
    """
    copies: dict[Node, Node] = {}
    for node in nodes:
        operands = [copies[operand] for operand in node.operands if operand in copies]
        if replacement := substitute(node, operands):
            copies[node] = replacement
        elif node.name == WITH_RULE:
            copies[node] = operands[0]
        elif node.name == CONSTANT:
            copies[node] = graph.constant(node.detail, node.dtype)
        elif node.name == DATA:
            copies[node] = element(graph, node.array, node.lanes)
        elif node.name == CALL:
            copies[node] = node.function.copy(graph, node, operands)
        else:
            copies[node] = rebuilt(graph, node, operands)
    return copies


def rebuilt(graph: ExpressionGraph, node: Node, operands: Sequence[Node]) -> Node:
    """Returns a node of `graph` that does to `operands` what `node` does to its own."""
    if node.name in (PARAMETER, CALL, WITH_RULE):
        key = node.detail
    elif node.name in (RECOMPUTABLE, TANGENT, VECTOR, DOT):
        key = None
    else:
        key = node if node.name == TABLE else parameters(node.detail)
    return graph.node(node.name, operands, node.dtype, node.detail, key)


def operations_in(nodes: Sequence[Node]) -> int:
    """Returns about how many operations a back end must compile for `nodes`."""
    plain = sum(bool(node.operands) and node.name not in (VECTOR, CALL) for node in nodes)
    return plain + sum(size for size, _ in _work_of_calls(nodes).values())


def costs(nodes: Sequence[Node]) -> dict[Node, float]:
    """Returns for each operation about how many ordinary operations take as long to run.

    The time of a call is given to its first result.
    """
    times: dict[Node, float] = {
        node: length_of(node) if node.name == DOT else node.name != CALL
        for node in nodes
        if node.operands
    }
    return times | {node: cost for node, (_, cost) in _work_of_calls(nodes).items()}


def _work_of_calls(nodes: Sequence[Node]) -> dict[Node, tuple[int, float]]:
    groups = calls_among(nodes)
    return {calls[0]: calls[0].function.work([call.key for call in calls]) for calls in groups}


def without_recomputation(summand: Summand) -> Summand:
    """Returns the summand with each `RECOMPUTABLE` node replaced by the read of its data array."""

    def data_read(node: Node, operands: Sequence[Node]) -> Node | None:
        return operands[0] if node.name == RECOMPUTABLE else None

    copies = copied(topological_order(summand.results, without_formulas), new_graph(), data_read)
    return replace(summand, results=[copies[node] for node in summand.results])


def invariant(nodes: Iterable[Node]) -> set[Node]:
    """Returns the nodes whose value is the same for all terms. Operands must be listed first."""
    shared: set[Node] = set()
    for node in nodes:
        if node.name == DATA:
            is_shared = node.lanes.is_shared
        else:
            is_shared = node.name not in (TABLE, PARAMETER) and shared.issuperset(node.operands)
        if is_shared:
            shared.add(node)
    return shared
