"""Scalar code that solves a small linear system, with derivatives as accurate as JAX's."""

from collections.abc import Sequence
from functools import partial

from .builder import ExpressionGraph
from .nodes import Node
from .products import NodeMatrix


def solve(graph: ExpressionGraph, matrix: NodeMatrix, right_side: Sequence[Node]) -> list[Node]:
    """Returns the nodes of the solution of `matrix @ x = right_side`.

    The derivatives of a quotient hold powers of its divisor. The derivatives of Cramer's rule, or
    of a plain elimination, therefore overflow long before the solution does, and they magnify the
    error of a small pivot. So both sides are first multiplied by the inverse matrix, taken as a
    constant. That changes neither the solution nor any of its derivatives, and it leaves a matrix
    that is the identity up to rounding, whatever the units of the rows and columns.
    """
    size, dtype = len(matrix), matrix[0][0].dtype
    frozen = [[graph.lax("stop_gradient", entry) for entry in row] for row in matrix]
    identity = [[graph.constant(i == j, dtype) for j in range(size)] for i in range(size)]
    inverse = _eliminate(graph, frozen, identity, pivots=True)
    columns = list(zip(*matrix, strict=True))
    product = [[dot(graph, row, column) for column in columns] for row in inverse]
    sides = [[dot(graph, row, right_side)] for row in inverse]
    return [element for (element,) in _eliminate(graph, product, sides, pivots=False)]


def dot(graph: ExpressionGraph, left: Sequence[Node], right: Sequence[Node]) -> Node:
    products = (graph.lax("mul", a, b) for a, b in zip(left, right, strict=True))
    return graph.sum(products, left[0].dtype)


def _eliminate(
    graph: ExpressionGraph, matrix: NodeMatrix, sides: NodeMatrix, pivots: bool
) -> NodeMatrix:
    """Solves `matrix @ X = sides` by Gaussian elimination, with partial pivoting if `pivots`."""
    size, rows = len(matrix), [[*a, *b] for a, b in zip(matrix, sides, strict=True)]

    def subtract(row: list[Node], factor: Node, other: list[Node]) -> list[Node]:
        pairs = zip(row, other, strict=True)
        return [
            graph.lax("sub", entry, graph.lax("mul", factor, other_entry))
            for entry, other_entry in pairs
        ]

    for k in range(size):
        for i in range(k + 1, size):
            if pivots and not rows[i][k].is_zero:
                magnitudes = (graph.lax("abs", rows[which][k]) for which in (i, k))
                swap = partial(graph.where, graph.lax("gt", *magnitudes))
                rows[k], rows[i] = [*map(swap, rows[i], rows[k])], [*map(swap, rows[k], rows[i])]
        for i in range(k + 1, size):
            rows[i] = subtract(rows[i], graph.lax("div", rows[i][k], rows[k][k]), rows[k])

    solved: dict[int, list[Node]] = {}
    for k in reversed(range(size)):
        residual = rows[k][size:]
        for j, known in solved.items():
            residual = subtract(residual, rows[k][j], known)
        solved[k] = [graph.lax("div", element, rows[k][k]) for element in residual]
    return [solved[k] for k in range(size)]
