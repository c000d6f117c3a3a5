"""Forms the entries of a term's Hessian or Jacobian, by default as `jax.hessian` does.

A Hessian takes two passes. The inner derivative is the gradient, in reverse mode. The outer
derivative differentiates that gradient, in either mode. In this file, `weighted` is a list of
(term, weight) pairs, which stands for the sum of each term times its weight.

A wide term is differentiated by the nodes of its cut, and not by its variables (see `front.py`).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import or_

from .builder import ExpressionGraph
from .differentiate import active_operands, is_multiplier, pull_back, push_forward, reached
from .front import Cut, cheapest_cut
from .nodes import VARIABLE, WITH_RULE, Node
from .products import NodeMatrix, dot, transposed, vector
from .ties import add_spectral_parts, has_limit, matrices_of, spectral_calls

# The node of each matrix entry, keyed by the leaves that stand for its row and its column.
DerivativeNodes = dict[tuple[Node, Node], Node]
# Takes the leaves that stand for a row and a column, and tells whether that entry is needed.
IsWanted = Callable[[Node, Node], bool]


def hessian(
    graph: ExpressionGraph, weighted: Sequence[tuple[Node, Node]], reverse: bool
) -> DerivativeNodes:
    """Returns one triangle of the weighted sum's Hessian, keyed by pairs of variables.

    `reverse` is the mode of the outer derivative. The modes agree where both are finite, but each
    has places where it multiplies zero by infinity and the other does not.
    """
    terms = [term for term, _ in weighted]
    cut = cheapest_cut(terms)
    rank = {leaf: k for k, leaf in enumerate(cut.nodes)}
    slopes = pull_back(graph, weighted, rank.__contains__)
    rows = {leaf: slopes[leaf] for leaf in cut.nodes if leaf in slopes}
    # A custom rule may credit a derivative to another term, or to another node for the same element
    # of x. Only the sum over all terms is then symmetric, so each term gives its symmetric part.
    has_rules = any(node.name == WITH_RULE for node in reached(terms, reverse=True))
    entries = _outer(graph, rows, cut, reverse, lambda r, c: has_rules or rank[r] >= rank[c])
    entries = _symmetric_part(graph, entries) if has_rules else entries
    if cut.is_at_variables:
        return entries
    entries |= {(column, row): entry for (row, column), entry in entries.items()}
    columns = _linear_map(graph, cut)
    half = _times_map(graph, entries, cut, columns, lambda r, c: True)
    flipped = {(variable, leaf): entry for (leaf, variable), entry in half.items()}
    return _times_map(graph, flipped, cut, columns, lambda r, c: r.number >= c.number)


def jacobian(
    graph: ExpressionGraph,
    weighted: Sequence[tuple[Node, Node]],
    reverse: bool,
    is_wanted: IsWanted = lambda row, column: True,
) -> DerivativeNodes:
    """Returns the entries of a vector function's Jacobian, keyed by (multiplier, variable).

    Each weight is linear in the multipliers, which stand for the rows of the Jacobian. So an entry
    is the weighted sum's mixed derivative with respect to a multiplier and a variable. `reverse` is
    the mode of the derivative with respect to the variables.
    """
    rows = pull_back(graph, [pair[::-1] for pair in weighted], is_multiplier)
    cut = cheapest_cut([*rows.values()])
    if cut.is_at_variables:
        return _outer(graph, rows, cut, reverse, is_wanted)
    entries = _outer(graph, rows, cut, reverse, lambda r, c: True)
    return _times_map(graph, entries, cut, _linear_map(graph, cut), is_wanted)


def _outer(
    graph: ExpressionGraph, rows: Mapping[Node, Node], cut: Cut, reverse: bool, is_wanted: IsWanted
) -> DerivativeNodes:
    """Returns the wanted derivatives of the nodes in `rows` by the nodes of the `cut`."""
    leaves = set(cut.nodes)
    nodes = reached([*rows.values()], reverse=False, ends_at=leaves.__contains__)
    calls = spectral_calls(nodes)
    if reverse and not calls:
        return {
            (row, column): slope
            for row, node in rows.items()
            for column, slope in _gradient(graph, node, leaves.__contains__).items()
            if is_wanted(row, column)
        }
    # Bit k says that a node depends on leaf k. Each pass visits only the nodes that depend on its
    # leaf, so many small terms in one graph cost no more than they would apart. The passes hold
    # eigenvalues and singular values fixed, whose part is added afterwards.
    support = {leaf: 1 << k for k, leaf in enumerate(cut.nodes)}
    for node in nodes:
        operands = () if has_limit(node) else active_operands(node, reverse=False)
        if node not in leaves:
            support[node] = reduce(or_, map(support.__getitem__, operands), 0)
    slopes, wanted, matrices = dict[Node, dict[Node, Node]](), [], matrices_of(calls)
    for k, column in enumerate(cut.nodes):

        def moves(node: Node, k: int = k) -> bool:
            return bool(support.get(node, 0) >> k & 1)

        own = [row for row in rows if (calls or moves(rows[row])) and is_wanted(row, column)]
        roots, seeds = [*(rows[row] for row in own), *matrices], {column: _one(graph, column)}
        changes = push_forward(graph, [*filter(moves, roots)], seeds, True, moves)
        slopes[column] = dict.fromkeys(roots, graph.constant(0, column.dtype))
        slopes[column].update(zip(filter(moves, roots), changes, strict=True))
        wanted += [(row, column) for row in own]
    add_spectral_parts(graph, calls, slopes)
    entries = {(row, column): slopes[column][rows[row]] for row, column in wanted}
    return {place: entry for place, entry in entries.items() if not entry.is_zero}


def _one(graph: ExpressionGraph, like: Node) -> Node:
    return graph.constant(1, like.dtype)


def _gradient(
    graph: ExpressionGraph, node: Node, is_leaf: Callable[[Node], bool]
) -> Mapping[Node, Node]:
    return pull_back(graph, [(node, _one(graph, node))], is_leaf, is_outer=True)


def _linear_map(graph: ExpressionGraph, cut: Cut) -> dict[Node, Node]:
    """Returns, for each variable, the vector of the derivatives of the cut's nodes by it."""
    gradients = [_gradient(graph, leaf, lambda node: node.name == VARIABLE) for leaf in cut.nodes]
    variables = sorted({v for gradient in gradients for v in gradient}, key=lambda v: v.number)
    rows = [_filled(graph, gradient, variables, cut) for gradient in gradients]
    return {v: vector(graph, column) for v, column in zip(variables, transposed(rows), strict=True)}


def _times_map(
    graph: ExpressionGraph,
    entries: DerivativeNodes,
    cut: Cut,
    columns: Mapping[Node, Node],
    is_wanted: IsWanted,
) -> DerivativeNodes:
    """Turns `entries` whose columns are the cut's nodes into those whose columns are variables."""
    by_row: dict[Node, dict[Node, Node]] = {}
    for (row, leaf), entry in entries.items():
        by_row.setdefault(row, {})[leaf] = entry
    matrix: NodeMatrix = [_filled(graph, row, cut.nodes, cut) for row in by_row.values()]
    products = {
        (row, variable): dot(graph, left, right)
        for row, left in zip(by_row, (vector(graph, row) for row in matrix), strict=True)
        for variable, right in columns.items()
        if left.detail & right.detail and is_wanted(row, variable)
    }
    return {place: entry for place, entry in products.items() if not entry.is_zero}


def _filled(
    graph: ExpressionGraph, sparse: Mapping[Node, Node], keys: Sequence[Node], cut: Cut
) -> list[Node]:
    """Returns the node for each key, or zero if it has none, in the widest dtype of the cut."""
    dtype = max((leaf.dtype for leaf in cut.nodes), key=lambda dtype: dtype.itemsize)
    zero = graph.constant(0, dtype)
    return [graph.convert(sparse.get(key, zero), dtype) for key in keys]


def _symmetric_part(graph: ExpressionGraph, entries: DerivativeNodes) -> DerivativeNodes:
    """Returns one triangle of (A + A.T) / 2, where A is the matrix of the `entries`."""
    triangle: DerivativeNodes = {}
    for (row, column), entry in entries.items():
        mirror = entries.get((column, row)) or graph.constant(0, entry.dtype)
        if (column, row) not in triangle:
            total = graph.lax("add", entry, graph.convert(mirror, entry.dtype))
            mean = graph.lax("mul", total, graph.constant(0.5, entry.dtype))
            triangle[row, column] = entry if mirror is entry else mean
    return triangle
