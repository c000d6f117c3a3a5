"""What both emitters compute: scalar code for each term, whose results are added into sums.

A Hessian is one such summation, and so is each of its derivatives.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._program.program import Var
from .nodes import (
    CONSTANT,
    DATA,
    SHORTCUT,
    TABLE,
    WITH_RULE,
    ExpressionGraph,
    Lanes,
    Node,
    in_order,
    parameters,
    without_shortcuts,
)

# The first two sums: one that stays zero, and one for what is dropped.
ZERO, DROPPED = range(2)
FIRST_SUM = 2
# Several orders of derivatives of the largest kernels.
_MOST_NODES = 1_000_000


@dataclass(eq=False)
class Summand:
    """Terms that share their code. Its leaves are data, tables and constants."""

    results: list[Node]
    # For each result, the sum that each term adds it to; a scalar if they all add to one.
    sums: list[np.ndarray]
    # A number for each term, such that terms with close numbers add to the same sums.
    places: np.ndarray
    # `sums` and `places` list the terms in this order, in which machine code takes them too. The
    # leaves list them in their own, which None stands for.
    order: np.ndarray | None = None

    @property
    def terms(self) -> int:
        return self.places.size

    def sums_by_term(self) -> list[np.ndarray]:
        """In the order of the leaves."""
        if self.order is None:
            return self.sums
        ranks = np.empty(self.terms, np.intp)
        ranks[self.order] = np.arange(self.terms)
        return [sums[ranks] if sums.ndim else sums for sums in self.sums]

    @cached_property
    def nodes(self) -> list[Node]:
        return in_order(self.results, lambda node: node.operands)


@dataclass(eq=False)
class Summation:
    inputs: list[Var]
    summands: list[Summand]
    count: int
    # The sum that each element of the result reads.
    sources: np.ndarray
    dtype: np.dtype


def new_graph() -> ExpressionGraph:
    return ExpressionGraph(_MOST_NODES)


def element(graph: ExpressionGraph, var: Var, lanes: Lanes) -> Node:
    return graph.node(DATA, (), var.dtype, (var, lanes), (var, lanes))


def everywhere(positions: np.ndarray, terms: int) -> Lanes:
    return Lanes(np.broadcast_to(positions, terms), np.broadcast_to(True, terms))


def one_if_equal(sums: np.ndarray) -> np.ndarray:
    return sums[0] if (sums == sums[0]).all() else sums


def listed(by_term: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return by_term if order is None else by_term.take(order)


def copy_of(
    var: Var, sums: np.ndarray, places: np.ndarray, dtype: np.dtype, order: np.ndarray | None = None
) -> Summand:
    """Each element of `var` is a term."""
    graph = new_graph()
    node = element(graph, var, everywhere(np.arange(var.size), var.size))
    return Summand([graph.convert(node, dtype)], [one_if_equal(sums)], places, order)


def copied(
    nodes: Iterable[Node],
    graph: ExpressionGraph,
    substitute: Callable[[Node, Sequence[Node]], Node | None] = lambda *_: None,
) -> dict[Node, Node]:
    """In another graph, without custom rules. `substitute` sees each node and its new operands."""
    copies: dict[Node, Node] = {}
    for node in nodes:
        operands = [copies[operand] for operand in node.operands if operand in copies]
        if other := substitute(node, operands):
            copies[node] = other
        elif node.name == WITH_RULE:
            copies[node] = operands[0]
        elif node.name == CONSTANT:
            copies[node] = graph.constant(node.detail, node.dtype)
        elif node.name == DATA:
            copies[node] = element(graph, *node.detail)
        elif node.name == SHORTCUT:
            copies[node] = graph.node(SHORTCUT, operands, node.dtype, None, None)
        else:
            key = node if node.name == TABLE else parameters(node.detail)
            copies[node] = graph.node(node.name, operands, node.dtype, node.detail, key)
    return copies


def with_data(summand: Summand) -> Summand:
    """It takes no shortcut."""
    nodes = in_order(summand.results, without_shortcuts)
    copies = copied(nodes, new_graph(), lambda n, given: given[0] if n.name == SHORTCUT else None)
    return replace(summand, results=[copies[node] for node in summand.results])


def invariant(nodes: Iterable[Node]) -> set[Node]:
    """Those that are the same for all terms."""
    found: set[Node] = set()
    for node in nodes:
        if node.name == DATA:
            is_shared = node.detail[1].is_shared
        else:
            is_shared = node.name != TABLE and found.issuperset(node.operands)
        if is_shared:
            found.add(node)
    return found
