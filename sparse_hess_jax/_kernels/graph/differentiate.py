"""Derivatives of a scalar graph: by default forward over reverse mode, as in `jax.hessian`.

Each primitive's derivative is JAX's own rule, traced on scalars and applied to the actual tangent.
So kinks and `where` guards behave as they do there, and no table of derivatives is kept.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from operator import or_

from ..._program.derivatives import cotangent_program, tangent_program
from ..._program.program import Op, Program, Var
from .nodes import (
    SHORTCUT,
    TANGENT,
    VARIABLE,
    WITH_RULE,
    ExpressionGraph,
    Node,
    in_order,
    parameters,
)

DerivativeNodes = dict[tuple[Node, Node], Node]

_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")
# Their one active operand's change is their own.
_PASSING = (WITH_RULE, TANGENT, SHORTCUT)
_RULES: dict[Hashable, Program] = {}


def hessian(
    graph: ExpressionGraph, weighted: Sequence[tuple[Node, Node]], reverse: bool
) -> DerivativeNodes:
    """One triangle of the Hessian of a sum of terms times their weights, by pairs of variables.

    `reverse` is the mode of the outer derivative. The modes agree where both are finite, but each
    has places where it multiplies zero by infinity and the other does not.
    """
    terms, slopes = [term for term, _ in weighted], pull_back(graph, weighted, _is_variable)
    variables = variables_of([*slopes.values()], reverse=False)
    variables = sorted({*variables, *slopes}, key=lambda node: node.number)
    # A custom rule may credit a change to another term, or to another name for the same element.
    # Only the sum over all terms is then symmetric, so each term gives its symmetric part.
    has_rules = any(node.name == WITH_RULE for node in _reached(terms, reverse=True))
    place = {variable: k for k, variable in enumerate(variables)}
    rows = {variable: slopes[variable] for variable in variables if variable in slopes}
    outer = _by_rows if reverse else _by_columns
    entries = outer(graph, rows, variables, lambda r, c: has_rules or place[r] >= place[c])
    return _symmetric_part(graph, entries) if has_rules else entries


def jacobian(
    graph: ExpressionGraph,
    weighted: Sequence[tuple[Node, Node]],
    reverse: bool,
    is_wanted: Callable[[Node, Node], bool] = lambda row, column: True,
) -> DerivativeNodes:
    """Each weight is linear in some multipliers. The entries are by one of those and a variable."""
    rows = pull_back(graph, [pair[::-1] for pair in weighted], is_multiplier)
    outer = _by_rows if reverse else _by_columns
    return outer(graph, rows, variables_of([*rows.values()], reverse=False), is_wanted)


def _by_rows(
    graph: ExpressionGraph,
    rows: Mapping[Node, Node],
    variables: Sequence[Node],
    is_wanted: Callable[[Node, Node], bool],
) -> DerivativeNodes:
    entries: DerivativeNodes = {}
    for row, node in rows.items():
        columns = {column for column in variables if is_wanted(row, column)}
        seed = node, graph.constant(1, node.dtype)
        found = pull_back(graph, [seed], columns.__contains__, is_outer=True)
        entries |= {(row, column): slope for column, slope in found.items()}
    return entries


def _by_columns(
    graph: ExpressionGraph,
    rows: Mapping[Node, Node],
    variables: Sequence[Node],
    is_wanted: Callable[[Node, Node], bool],
) -> DerivativeNodes:
    # Bit k says that a node depends on variable k. Many small terms then cost their sum.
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
        found = derivatives(graph, [rows[row] for row in moving], column, moves)
        entries |= {(r, column): d for r, d in zip(moving, found, strict=True) if not d.is_zero}
    return entries


def _symmetric_part(graph: ExpressionGraph, entries: DerivativeNodes) -> DerivativeNodes:
    triangle: DerivativeNodes = {}
    for (row, column), entry in entries.items():
        other = entries.get((column, row)) or graph.constant(0, entry.dtype)
        if (column, row) not in triangle:
            mean = graph.lax(
                "mul", graph.lax("add", entry, other), graph.constant(0.5, entry.dtype)
            )
            triangle[row, column] = entry if other is entry else mean
    return triangle


def differentiated(roots: Sequence[Node]) -> list[Node]:
    """The nodes whose changes reach the roots."""
    return _reached(roots, reverse=False)


def variables_of(roots: Sequence[Node], reverse: bool) -> list[Node]:
    return [node for node in _reached(roots, reverse) if node.name == VARIABLE]


def derivatives(
    graph: ExpressionGraph,
    roots: Sequence[Node],
    leaf: Node,
    moves: Callable[[Node], bool] | None = None,
) -> list[Node]:
    """Forward mode, by one variable, or by one tangent in which the roots are linear."""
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
    """The changes in the roots, from those in some leaves."""
    changes = dict(seeds)
    for node in in_order(roots, lambda node: filter(moves, _edges(node, reverse=False))):
        moving = [k for k in _active(node, reverse=False) if node.operands[k] in changes]
        if not moving or node in seeds:
            continue
        given = [changes[node.operands[k]] for k in moving]
        if node.name in _PASSING:
            (change,) = given
        else:
            (change,) = graph.run(
                _rule(node, moving, reverse=False), [*node.operands, *given], is_final
            )
        if not change.is_zero:
            changes[node] = change
    return [changes.get(root) or graph.constant(0, root.dtype) for root in roots]


def _is_variable(node: Node) -> bool:
    return node.name == VARIABLE


def is_multiplier(node: Node) -> bool:
    return node.name == TANGENT and not node.operands


def pull_back(
    graph: ExpressionGraph,
    weighted: Sequence[tuple[Node, Node]],
    is_wanted: Callable[[Node], bool],
    is_outer: bool = False,
) -> Mapping[Node, Node]:
    """Reverse mode: the gradient of a sum of terms times their weights, by the wanted leaves.

    An outer derivative is the last one, and meets custom rules as forward mode does.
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
    """The operands through which a derivative passes."""
    if node.name == WITH_RULE:
        # The outer derivative meets the value that the inner one's rule computed.
        if node.detail and not reverse:
            return [0]
        return [1] if node.operands[1].is_tangent else []
    if node.name in _FLAT or node.is_zero or node.dtype.kind in "biu":
        return []
    if node.name == SHORTCUT:
        return [0]
    if node.is_tangent and node.name != TANGENT:
        return [k for k, operand in enumerate(node.operands) if operand.is_tangent]
    return list(range(len(node.operands)))


def _edges(node: Node, reverse: bool) -> list[Node]:
    return [node.operands[k] for k in _active(node, reverse)]


def _reached(roots: Sequence[Node], reverse: bool) -> list[Node]:
    return in_order(roots, partial(_edges, reverse=reverse))


def _rule(node: Node, moving: list[int], reverse: bool) -> Program:
    """From the operands and the given changes to the changes that follow, and no values."""
    dtypes = [operand.dtype for operand in node.operands]
    key = (node.name, parameters(node.detail), node.dtype, *dtypes, *moving, reverse)
    if key not in _RULES:
        op = Op(node.detail.eqn, [Var((), dtype) for dtype in dtypes], [Var((), node.dtype)])
        program = (cotangent_program if reverse else tangent_program)(op, moving)
        _RULES[key] = program.between(program.inputs, program.outputs[1:])
    return _RULES[key]
