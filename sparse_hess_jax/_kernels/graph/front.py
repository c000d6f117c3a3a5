"""Finds the linear map at the front of a wide term, so that only its small core is differentiated.

A hexahedron has 24 variables, but its material reads only the 9 components of a deformation
gradient, which are linear in them. The nodes that such a core reads are called the cut. With B the
derivative of the cut by the variables, and D the Hessian of the core, the term's Hessian is BᵀDB.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from .differentiate import active_operands
from .nodes import DOT, VARIABLE, VECTOR, Node, topological_order
from .products import length_of

# A term with no more variables than the first of these is differentiated by them. So is one with no
# more than a tetrahedron, unless a cut is this many times cheaper, as the residuals of `JᵀJ` are.
_NARROW, _TETRAHEDRON, _FAR_CHEAPER = 8, 12, 16
# The operations that are linear in all their varying operands together, and those that are linear
# if only one operand varies.
_SUMS = ("add", "sub", "neg", "select_n", "convert_element_type", VECTOR)
_PRODUCTS = ("mul", DOT)
# One operation leads to about this many in the derivatives, for each leaf that it depends on.
_GROWTH = 3
# A product inside a dot product costs about this much of an ordinary operation.
_PRODUCT_COST = 0.25


class Cut(NamedTuple):
    """The nodes by which a term is differentiated, and the estimated size of the derivatives."""

    nodes: list[Node]
    # The number of nodes that differentiation will make, and the time that they take, in
    # operations.
    size: int
    cost: float

    @property
    def is_at_variables(self) -> bool:
        return all(node.name == VARIABLE for node in self.nodes)


def cheapest_cut(roots: Sequence[Node]) -> Cut:
    """Returns the cut for which the derivatives of the `roots` should take the least time."""
    nodes = topological_order(roots, _read_by_derivatives)
    variables = [node for node in nodes if node.name == VARIABLE]
    supports = _supports(nodes, variables)
    cheapest = plain = _priced(variables, supports, supports)
    if len(variables) <= _NARROW:
        return cheapest
    levels = _levels(roots, supports)
    for level in range(1, max(levels.values()) + 1):
        front = {node for node, own_level in levels.items() if own_level <= level}
        core = _behind(front, roots)
        leaves = [node for node in core if node in front]
        cut = _priced(leaves, _supports(core, leaves), supports)
        cheapest = min(cheapest, cut, key=lambda candidate: candidate.cost)
    is_worth_it = len(variables) > _TETRAHEDRON or _FAR_CHEAPER * cheapest.cost < plain.cost
    return cheapest if is_worth_it else plain


def _behind(front: Collection[Node], roots: Sequence[Node]) -> list[Node]:
    """Returns the nodes that the derivatives of the `roots` read, with the `front` as leaves."""
    return topological_order(roots, lambda n: () if n in front else _read_by_derivatives(n))


def _read_by_derivatives(node: Node) -> Collection[Node]:
    """Returns the operands that a first or a second derivative may pass through."""
    if node.is_tangent:
        return node.operands
    return {*active_operands(node, reverse=True), *active_operands(node, reverse=False)}


def _supports(nodes: Sequence[Node], leaves: Sequence[Node]) -> dict[Node, int]:
    """Maps each node that depends on the `leaves` to a mask, whose bit k stands for leaf k."""
    bits, supports = {leaf: 1 << k for k, leaf in enumerate(leaves)}, dict[Node, int]()
    for node in nodes:
        of_operands = (supports.get(operand, 0) for operand in _read_by_derivatives(node))
        if support := bits.get(node) or reduce(or_, of_operands, 0):
            supports[node] = support
    return supports


def _priced(leaves: list[Node], by_leaves: dict[Node, int], by_variables: dict[Node, int]) -> Cut:
    """Returns the cut at `leaves`, given the supports of the core in terms of both."""
    size, cost = 0, 0.0
    for node, support in by_leaves.items():
        copies = _GROWTH * support.bit_count() * (node.name != VECTOR)
        size += copies
        cost += copies * (_PRODUCT_COST * length_of(node) if node.name == DOT else 1)
    if by_leaves is not by_variables:
        entries_of_map = sum(by_variables[leaf].bit_count() for leaf in leaves)
        cost += _PRODUCT_COST * entries_of_map * len(leaves)
    return Cut(leaves, size, cost)


def _levels(roots: Sequence[Node], supports: dict[Node, int]) -> dict[Node, int]:
    """Returns the nodes at which a cut can lie, each with its distance from the variables.

    They are the variables, and the finished linear combinations of variables: those that are more
    than a partial sum on the way to one other combination.
    """
    linear: dict[Node, list[Node]] = {}
    uses, finished = Counter[Node](), set(roots)
    for node in supports:
        operands = [operand for operand in _read_by_derivatives(node) if operand in supports]
        uses.update(operands)
        if _is_linear(node, supports) and all(operand in linear for operand in operands):
            linear[node] = operands
        if node not in linear or node.name == VECTOR:
            finished.update(operands)
    distances, levels = dict[Node, int](), dict[Node, int]()
    for node, operands in linear.items():
        is_combination = node.name != VECTOR and supports[node].bit_count() > 1
        counts = is_combination and (uses[node] > 1 or node in finished)
        distances[node] = max(map(distances.__getitem__, operands), default=0) + counts
        if counts or node.name == VARIABLE:
            levels[node] = distances[node]
    return levels


def _is_linear(node: Node, varying: Collection[Node]) -> bool:
    if node.is_tangent:
        return False
    if node.name in _PRODUCTS:
        return not all(operand in varying for operand in node.operands)
    if node.name == "div":
        return node.operands[1] not in varying
    return node.name == VARIABLE or node.name in _SUMS
