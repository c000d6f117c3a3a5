"""Differentiates a scalar graph, by default forward over reverse mode, as `jax.hessian` does.

Each primitive's derivative is JAX's own rule, traced on scalars and applied to the actual tangent.
So kinks and `where` guards behave as they do in JAX, and no table of derivatives is kept.

A Hessian takes two passes. The inner derivative is the gradient, in reverse mode. The outer
derivative differentiates that gradient, in either mode. In this file, `weighted` is a list of
(term, weight) pairs, which stands for the sum of each term times its weight.

A `WITH_RULE` node pairs a value with a custom derivative rule, which is linear in `TANGENT`
placeholders. A `RECOMPUTABLE` node pairs a read of data with a formula for the same value.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from operator import or_

from ..._program.derivatives import cotangent_program, tangent_program
from ..._program.program import Op, Program, Var
from .nodes import (
    RECOMPUTABLE,
    TANGENT,
    VARIABLE,
    WITH_RULE,
    ExpressionGraph,
    Node,
    parameters,
    topological_order,
)

# The node of each matrix entry, keyed by the leaves that stand for its row and its column.
DerivativeNodes = dict[tuple[Node, Node], Node]

# Primitives whose derivative is zero.
_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")
# These nodes pass the derivative of their one active operand on unchanged.
_PASSING = (WITH_RULE, TANGENT, RECOMPUTABLE)
# A cache of the derivative rules that have been traced.
_RULES: dict[Hashable, Program] = {}


def hessian(
    graph: ExpressionGraph, weighted: Sequence[tuple[Node, Node]], reverse: bool
) -> DerivativeNodes:
    """Returns one triangle of the weighted sum's Hessian, keyed by pairs of variables.

    `reverse` is the mode of the outer derivative. The modes agree where both are finite, but each
    has places where it multiplies zero by infinity and the other does not.
    """
    terms, slopes = [term for term, _ in weighted], pull_back(graph, weighted, _is_variable)
    variables = variables_of([*slopes.values()], reverse=False)
    variables = sorted({*variables, *slopes}, key=lambda node: node.number)
    # A custom rule may credit a derivative to another term, or to another node for the same element
    # of x. Only the sum over all terms is then symmetric, so each term gives its symmetric part.
    has_rules = any(node.name == WITH_RULE for node in _reached(terms, reverse=True))
    rank = {variable: k for k, variable in enumerate(variables)}
    rows = {variable: slopes[variable] for variable in variables if variable in slopes}
    outer = _by_rows if reverse else _by_columns
    entries = outer(graph, rows, variables, lambda r, c: has_rules or rank[r] >= rank[c])
    return _symmetric_part(graph, entries) if has_rules else entries


def jacobian(
    graph: ExpressionGraph,
    weighted: Sequence[tuple[Node, Node]],
    reverse: bool,
    is_wanted: Callable[[Node, Node], bool] = lambda row, column: True,
) -> DerivativeNodes:
    """Returns the entries of a vector function's Jacobian, keyed by (multiplier, variable).

    Each weight is linear in the multipliers, which stand for the rows of the Jacobian. So an entry
    is the weighted sum's mixed derivative with respect to a multiplier and a variable. `reverse` is
    the mode of the derivative with respect to the variables.
    """
    rows = pull_back(graph, [pair[::-1] for pair in weighted], is_multiplier)
    outer = _by_rows if reverse else _by_columns
    return outer(graph, rows, variables_of([*rows.values()], reverse=False), is_wanted)


def _by_rows(
    graph: ExpressionGraph,
    rows: Mapping[Node, Node],
    variables: Sequence[Node],
    is_wanted: Callable[[Node, Node], bool],
) -> DerivativeNodes:
    """Returns the wanted derivatives of the nodes in `rows`, by one reverse pass for each row."""
    entries: DerivativeNodes = {}
    for row, node in rows.items():
        columns = {column for column in variables if is_wanted(row, column)}
        seed = node, graph.constant(1, node.dtype)
        slopes = pull_back(graph, [seed], columns.__contains__, is_outer=True)
        entries |= {(row, column): slope for column, slope in slopes.items()}
    return entries


def _by_columns(
    graph: ExpressionGraph,
    rows: Mapping[Node, Node],
    variables: Sequence[Node],
    is_wanted: Callable[[Node, Node], bool],
) -> DerivativeNodes:
    """Returns the wanted derivatives of the nodes in `rows`, by one forward pass per variable."""
    # Bit k says that a node depends on variable k. Each pass visits only the nodes that depend on
    # its variable, so many small terms in one graph cost no more than they would apart.
    support = {variable: 1 << k for k, variable in enumerate(variables)}
    for node in _reached([*rows.values()], reverse=False):
        support[node] = reduce(
            or_, map(support.__getitem__, _edges(node, False)), support.get(node, 0)
        )
    entries: DerivativeNodes = {}
    for k, column in enumerate(variables):

        def moves(node: Node, k: int = k) -> bool:
            return bool(support[node] >> k & 1)

        moving = [row for row in rows if moves(rows[row]) and is_wanted(row, column)]
        slopes = derivatives(graph, [rows[row] for row in moving], column, moves)
        entries |= {
            (r, column): slope for r, slope in zip(moving, slopes, strict=True) if not slope.is_zero
        }
    return entries


def _symmetric_part(graph: ExpressionGraph, entries: DerivativeNodes) -> DerivativeNodes:
    """Returns one triangle of (A + A.T) / 2, where A is the matrix of the `entries`."""
    triangle: DerivativeNodes = {}
    for (row, column), entry in entries.items():
        mirror = entries.get((column, row)) or graph.constant(0, entry.dtype)
        if (column, row) not in triangle:
            mean = graph.lax(
                "mul", graph.lax("add", entry, mirror), graph.constant(0.5, entry.dtype)
            )
            triangle[row, column] = entry if mirror is entry else mean
    return triangle


def differentiated(roots: Sequence[Node]) -> list[Node]:
    """Returns the nodes through which a forward-mode derivative reaches the `roots`."""
    return _reached(roots, reverse=False)


def variables_of(roots: Sequence[Node], reverse: bool) -> list[Node]:
    """Returns the variables from which a derivative in the given mode reaches the `roots`."""
    return [node for node in _reached(roots, reverse) if node.name == VARIABLE]


def derivatives(
    graph: ExpressionGraph,
    roots: Sequence[Node],
    leaf: Node,
    moves: Callable[[Node], bool] | None = None,
) -> list[Node]:
    """Returns the derivative of each root with respect to `leaf`, by forward mode.

    `leaf` is a variable, or a tangent in which the roots are linear. For `moves`, see
    `push_forward`.
    """
    # The coefficient of a tangent is a value like any other, and will be differentiated.
    is_final = leaf.name == VARIABLE
    return push_forward(graph, roots, {leaf: graph.constant(1, leaf.dtype)}, is_final, moves)


def push_forward(
    graph: ExpressionGraph,
    roots: Sequence[Node],
    seeds: Mapping[Node, Node],
    is_final: bool,
    moves: Callable[[Node], bool] | None = None,
) -> list[Node]:
    """Returns the tangents of the `roots`, given the tangents of some leaves in `seeds`.

    `is_final` says that the results will not be differentiated again. `moves` tells whether a node
    depends on the seeds, so that the pass can skip the nodes that do not.
    """
    changes = dict(seeds)
    for node in topological_order(roots, lambda node: filter(moves, _edges(node, reverse=False))):
        moving = [k for k in _active(node, reverse=False) if node.operands[k] in changes]
        if not moving or node in seeds:
            continue
        operand_changes = [changes[node.operands[k]] for k in moving]
        if node.name in _PASSING:
            (change,) = operand_changes
        else:
            (change,) = graph.run(
                _rule(node, moving, reverse=False), [*node.operands, *operand_changes], is_final
            )
        if not change.is_zero:
            changes[node] = change
    return [changes.get(root) or graph.constant(0, root.dtype) for root in roots]


def _is_variable(node: Node) -> bool:
    return node.name == VARIABLE


def is_multiplier(node: Node) -> bool:
    """Returns whether `node` is a multiplier: a leaf that stands for a row of a Jacobian."""
    return node.name == TANGENT and not node.operands


def pull_back(
    graph: ExpressionGraph,
    weighted: Sequence[tuple[Node, Node]],
    is_wanted: Callable[[Node], bool],
    is_outer: bool = False,
) -> Mapping[Node, Node]:
    """Returns the weighted sum's gradient with respect to the wanted leaves, by reverse mode.

    `is_outer` marks the outer derivative, which is not differentiated again, and which treats
    custom rules as forward mode does.
    """
    nodes = _reached([term for term, _ in weighted], reverse=not is_outer)
    varying: set[Node] = set()
    for node in nodes:
        if is_wanted(node) or varying.intersection(_edges(node, reverse=not is_outer)):
            varying.add(node)
    cotangents: dict[Node, Node] = {}

    def receive(node: Node, share: Node) -> None:
        if node in varying and not share.is_zero:
            earlier = cotangents.get(node)
            cotangents[node] = graph.lax("add", earlier, share) if earlier else share

    for term, weight in weighted:
        receive(term, weight)
    for node in reversed(nodes):
        moving = [k for k in _active(node, not is_outer) if node.operands[k] in varying]
        if node not in cotangents or not moving:
            continue
        shares = [cotangents[node]]
        if node.name not in _PASSING:
            shares = graph.run(
                _rule(node, moving, reverse=True), [*node.operands, *shares], is_final=is_outer
            )
        for k, share in zip(moving, shares, strict=True):
            receive(node.operands[k], share)
    return {node: slope for node, slope in cotangents.items() if is_wanted(node)}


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
    if node.is_tangent and node.name != TANGENT:
        return [k for k, operand in enumerate(node.operands) if operand.is_tangent]
    return list(range(len(node.operands)))


def _edges(node: Node, reverse: bool) -> list[Node]:
    """Returns the operands through which a derivative passes."""
    return [node.operands[k] for k in _active(node, reverse)]


def _reached(roots: Sequence[Node], reverse: bool) -> list[Node]:
    """Returns the nodes through which a derivative reaches the `roots`, in topological order."""
    return topological_order(roots, partial(_edges, reverse=reverse))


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
