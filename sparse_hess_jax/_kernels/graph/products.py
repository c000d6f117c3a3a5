"""Dot products as single nodes, so that a matrix product takes one node for each of its results.

A `VECTOR` node lists some numbers, and a `DOT` node multiplies two vectors. The rows and columns of
a matrix product are shared by many dot products, which a back end then runs as one loop.
"""

from collections import Counter
from collections.abc import Collection, Sequence

from .builder import ExpressionGraph
from .nodes import DOT, VECTOR, Node

NodeMatrix = list[list[Node]]


def vector(graph: ExpressionGraph, elements: Sequence[Node]) -> Node:
    """Returns the node that lists `elements`, which must have one dtype."""
    nonzeros = sum(1 << k for k, element in enumerate(elements) if not element.is_zero)
    return graph.node(VECTOR, elements, elements[0].dtype, nonzeros, None)


def dot(graph: ExpressionGraph, left: Node, right: Node) -> Node:
    """Returns the dot product of two vectors, without the products that have a zero factor."""
    nonzeros = left.detail & right.detail
    if nonzeros.bit_count() < max(2, len(left.operands)):
        kept = [k for k in range(nonzeros.bit_length()) if nonzeros >> k & 1]
        if not kept:
            return graph.constant(0, left.dtype)
        if len(kept) == 1:
            return graph.lax("mul", left.operands[kept[0]], right.operands[kept[0]])
        left, right = (vector(graph, [side.operands[k] for k in kept]) for side in (left, right))
    ordered = (left, right) if left.number < right.number else (right, left)
    return graph.node(DOT, ordered, left.dtype, None, None)


def times_transpose(graph: ExpressionGraph, left: NodeMatrix, right: NodeMatrix) -> NodeMatrix:
    """Returns `left @ right.T`, whose entries are the dot products of the two matrices' rows."""
    columns = [vector(graph, row) for row in right]
    rows = (vector(graph, row) for row in left)
    return [[dot(graph, row, column) for column in columns] for row in rows]


def transposed(matrix: Sequence[Sequence[Node]]) -> NodeMatrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def length_of(product: Node) -> int:
    """Returns how many products a `DOT` node adds up."""
    return len(product.operands[0].operands)


def oriented(products: Sequence[Node], preferred: Collection[Node]) -> list[tuple[Node, Node]]:
    """Returns the two vectors of each dot product, the one that is used more often second.

    A vector in `preferred`, such as a row of weights that all terms share, comes second regardless.
    """
    uses = Counter(side for product in products for side in product.operands)
    pairs = []
    for left, right in (product.operands for product in products):
        is_swapped = (left in preferred, uses[left]) > (right in preferred, uses[right])
        pairs.append((right, left) if is_swapped else (left, right))
    return pairs
