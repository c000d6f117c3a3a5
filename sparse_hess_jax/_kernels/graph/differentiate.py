"""Differentiates a scalar graph, in forward or in reverse mode.

Each primitive's derivative is JAX's own rule, traced on scalars and applied to the actual tangent.
So kinks and `where` guards behave as they do in JAX, and no table of derivatives is kept.

A `WITH_RULE` node pairs a value with a custom derivative rule, which is linear in `TANGENT`
placeholders. A `RECOMPUTABLE` node pairs a read of data with a formula for the same value.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence

from ..._program.derivatives import cotangent_program, tangent_program
from ..._program.program import Op, Program, Var
from .builder import ExpressionGraph, parameters
from .nodes import (
    CALL,
    DOT,
    RECOMPUTABLE,
    TANGENT,
    VARIABLE,
    VECTOR,
    WITH_RULE,
    Node,
    topological_order,
)
from .products import dot, vector

# Primitives whose derivative is zero.
_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")
# These nodes pass the derivative of their one active operand on unchanged.
_PASSING = (WITH_RULE, TANGENT, RECOMPUTABLE)
# A cache of the derivative rules that have been traced.
_RULES: dict[Hashable, Program] = {}


def reached(
    roots: Sequence[Node], reverse: bool, ends_at: Callable[[Node], bool] = lambda _: False
) -> list[Node]:
    """Returns the nodes through which a derivative reaches the `roots`, in topological order.

    The nodes for which `ends_at` is true count as leaves.
    """
    return topological_order(roots, lambda n: () if ends_at(n) else active_operands(n, reverse))


def is_multiplier(node: Node) -> bool:
    """Returns whether `node` is a multiplier: a leaf that stands for a row of a Jacobian."""
    return node.name == TANGENT and not node.operands


def derivatives(graph: ExpressionGraph, roots: Sequence[Node], leaf: Node) -> list[Node]:
    """Returns the derivative of each root with respect to `leaf`, by forward mode.

    `leaf` is a variable, or a tangent in which the roots are linear.
    """
    # The coefficient of a tangent is a value like any other, and will be differentiated.
    return push_forward(graph, roots, {leaf: graph.constant(1, leaf.dtype)}, leaf.name == VARIABLE)


def push_forward(
    graph: ExpressionGraph,
    roots: Sequence[Node],
    seeds: Mapping[Node, Node],
    is_final: bool,
    moves: Callable[[Node], bool] | None = None,
) -> list[Node]:
    """Returns the tangents of the `roots`, given the tangents of some nodes in `seeds`.

    `is_final` says that the results will not be differentiated again. `moves` tells whether a node
    depends on the seeds, so that the pass can skip the nodes that do not.
    """
    changes = dict(seeds)
    for node in topological_order(roots, lambda n: filter(moves, active_operands(n, False))):
        moving = [k for k in _active(node, reverse=False) if node.operands[k] in changes]
        if moving and node not in seeds:
            operand_changes = [changes[node.operands[k]] for k in moving]
            change = _tangent(graph, node, moving, operand_changes, is_final)
            if not change.is_zero:
                changes[node] = change
    return [changes.get(root) or graph.constant(0, root.dtype) for root in roots]


def _tangent(
    graph: ExpressionGraph, node: Node, moving: list[int], changes: list[Node], is_final: bool
) -> Node:
    """Returns the tangent of `node`, given the `changes` in the operands that are `moving`."""
    if node.name in _PASSING:
        return changes[0]
    pairs = zip(moving, changes, strict=True)
    if node.name == VECTOR:
        by_index, zero = dict(pairs), graph.constant(0, node.dtype)
        return vector(graph, [by_index.get(k, zero) for k in range(len(node.operands))])
    if node.name == DOT:
        return graph.sum((dot(graph, c, node.operands[1 - k]) for k, c in pairs), node.dtype)
    if node.name == CALL:
        slopes = [node.function.derivative(graph, node, k) for k in moving]
        changes = [graph.convert(change, node.dtype) for change in changes]
        return dot(graph, vector(graph, slopes), vector(graph, changes))
    return graph.run(_rule(node, moving, reverse=False), [*node.operands, *changes], is_final)[0]


def pull_back(
    graph: ExpressionGraph,
    weighted: Sequence[tuple[Node, Node]],
    is_wanted: Callable[[Node], bool],
    is_outer: bool = False,
) -> Mapping[Node, Node]:
    """Returns the gradient of a sum of (term, weight) products, by reverse mode.

    It is taken with respect to the wanted nodes, which count as leaves. `is_outer` marks the outer
    derivative of a Hessian, which is not differentiated again, and which treats custom rules as
    forward mode does.
    """
    nodes = reached([term for term, _ in weighted], not is_outer, ends_at=is_wanted)
    varying: set[Node] = set()
    for node in nodes:
        if is_wanted(node) or varying.intersection(active_operands(node, not is_outer)):
            varying.add(node)
    cotangents: dict[Node, Node] = {}
    # For each vector, the other vector and the cotangent of every dot product that it is part of.
    partners: dict[Node, list[tuple[Node, Node]]] = {}

    def receive(node: Node, share: Node) -> None:
        if node in varying and not share.is_zero:
            earlier = cotangents.get(node)
            cotangents[node] = graph.lax("add", earlier, share) if earlier else share

    for term, weight in weighted:
        receive(term, weight)
    for node in reversed(nodes):
        moving = [k for k in _active(node, not is_outer) if node.operands[k] in varying]
        if not moving or is_wanted(node) or (node not in cotangents and node not in partners):
            continue
        if node.name == DOT:
            for k in moving:
                partner = node.operands[1 - k], cotangents[node]
                partners.setdefault(node.operands[k], []).append(partner)
            continue
        if node.name == VECTOR:
            shares = _shares_of_elements(graph, partners[node], moving)
        else:
            shares = _shares(graph, node, moving, cotangents[node], is_outer)
        for k, share in zip(moving, shares, strict=True):
            receive(node.operands[k], share)
    return {node: slope for node, slope in cotangents.items() if is_wanted(node)}


def _shares(
    graph: ExpressionGraph, node: Node, moving: list[int], cotangent: Node, is_final: bool
) -> list[Node]:
    """Returns what the `cotangent` of `node` adds to those of its operands at `moving`."""
    if node.name in _PASSING:
        return [cotangent]
    if node.name == CALL:
        shares = (
            graph.lax("mul", node.function.derivative(graph, node, k), cotangent) for k in moving
        )
        return [
            graph.convert(s, node.operands[k].dtype) for k, s in zip(moving, shares, strict=True)
        ]
    return graph.run(_rule(node, moving, reverse=True), [*node.operands, cotangent], is_final)


def _shares_of_elements(
    graph: ExpressionGraph, partners: list[tuple[Node, Node]], moving: list[int]
) -> list[Node]:
    """Returns the cotangents of a vector's elements, as the product with the transposed matrix."""
    partners = sorted(partners, key=lambda partner: partner[0].number)
    weights = vector(graph, [cotangent for _, cotangent in partners])
    columns = (vector(graph, [row.operands[k] for row, _ in partners]) for k in moving)
    return [dot(graph, weights, column) for column in columns]


def _active(node: Node, reverse: bool) -> list[int]:
    """Returns the indices of the operands through which a derivative passes."""
    if node.name == WITH_RULE:
        # A reverse-only rule serves the inner derivative. The outer derivative differentiates the
        # value that this rule computed.
        is_reverse_only = node.detail
        if is_reverse_only and not reverse:
            return [0]
        return [1] if node.operands[1].is_tangent else []
    if node.name in _FLAT or node.is_zero or node.dtype.kind in "biu":
        return []
    if node.name == RECOMPUTABLE:
        return [0]
    if node.name == CALL:
        return node.function.active(node)
    if node.is_tangent and node.name != TANGENT:
        return [k for k, operand in enumerate(node.operands) if operand.is_tangent]
    return list(range(len(node.operands)))


def active_operands(node: Node, reverse: bool) -> list[Node]:
    """Returns the operands through which a derivative passes."""
    return [node.operands[k] for k in _active(node, reverse)]


def _rule(node: Node, moving: list[int], reverse: bool) -> Program:
    """Returns JAX's derivative rule for the node's primitive, as a program on scalars.

    In forward mode, the program maps the operands and the tangents of those at the indices `moving`
    to the result's tangent. In reverse mode, it maps the operands and the result's cotangent to the
    cotangents of the `moving` operands. It does not return the primal result.
    """
    dtypes = [operand.dtype for operand in node.operands]
    key = (node.name, parameters(node.detail), node.dtype, *dtypes, *moving, reverse)
    if key not in _RULES:
        op = Op(node.detail.eqn, [Var((), dtype) for dtype in dtypes], [Var((), node.dtype)])
        program = (cotangent_program if reverse else tangent_program)(op, moving)
        _RULES[key] = program.between(program.inputs, program.outputs[1:])
    return _RULES[key]
