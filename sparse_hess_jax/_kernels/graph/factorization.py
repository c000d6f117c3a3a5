"""Scalar code for the LU and Cholesky factorizations of a small matrix, and what follows from them.

Differentiating an elimination step by step would take code of the order of the cube of the size,
for each variable. So solutions, inverses and determinants carry their derivative rules from matrix
calculus, whose products stay loops. An `order` is how many derivatives those rules should cover.
Any further derivative passes through the elimination, which is as right, but longer.
"""

from collections.abc import Sequence
from functools import cached_property, partial, reduce

import numpy as np

from .builder import ExpressionGraph
from .elimination import dot as written_out_dot
from .nodes import Node
from .products import NodeMatrix, times_transpose, transposed

_INDEX = np.dtype(np.int32)


def cholesky(graph: ExpressionGraph, matrix: NodeMatrix) -> NodeMatrix:
    """Returns the lower factor, which is NaN throughout unless the matrix is positive definite."""
    lax, dtype = graph.lax, matrix[0][0].dtype
    zero, one, nan = (graph.constant(value, dtype) for value in (0, 1, np.nan))
    lower: NodeMatrix = []
    for i, row in enumerate(matrix):
        lower.append([])
        for j in range(i + 1):
            rest = (
                lax("sub", row[j], written_out_dot(graph, lower[i][:j], lower[j][:j]))
                if j
                else row[j]
            )
            lower[i].append(lax("sqrt", rest) if i == j else lax("div", rest, lower[j][j]))
    # A failure at any pivot reaches the last one.
    validity = graph.where(lax("gt", lower[-1][-1], zero), one, nan)
    padding = [zero] * len(matrix)
    return [[lax("mul", entry, validity) for entry in row] + padding[len(row) :] for row in lower]


class Lu:
    """The factorization of a square matrix with partial pivoting, as LAPACK computes it."""

    def __init__(self, graph: ExpressionGraph, matrix: NodeMatrix) -> None:
        self._graph, self._matrix, self._dtype = graph, matrix, matrix[0][0].dtype
        self._inverses: dict[int, NodeMatrix] = {}
        lax, size = graph.lax, len(matrix)
        # Both triangular factors, and for each step the row that it exchanged with its own.
        self.factors, self.pivots = [list(row) for row in matrix], list[Node]()
        rows = self.factors
        for k in range(size):
            pivot, largest = graph.constant(k, _INDEX), lax("abs", rows[k][k])
            for i in range(k + 1, size):
                is_larger = lax("gt", lax("abs", rows[i][k]), largest)
                pivot = graph.where(is_larger, graph.constant(i, _INDEX), pivot)
                largest = graph.where(is_larger, lax("abs", rows[i][k]), largest)
            self.pivots.append(pivot)
            self._exchange(rows, k)
            is_singular = lax("eq", rows[k][k], graph.constant(0, self._dtype))
            divisor = graph.where(is_singular, graph.constant(1, self._dtype), rows[k][k])
            for row in rows[k + 1 :]:
                row[k] = lax("div", row[k], divisor)
                for j in range(k + 1, size):
                    row[j] = lax("sub", row[j], lax("mul", row[k], rows[k][j]))

    @classmethod
    def of(cls, graph: ExpressionGraph, matrix: NodeMatrix) -> "Lu":
        """Returns the factorization, which is derived only once for each matrix."""
        key = cls, *map(tuple, matrix)
        if key not in graph.notes:
            graph.notes[key] = cls(graph, matrix)
        return graph.notes[key]

    def _exchange(self, rows: NodeMatrix, k: int) -> None:
        graph, own = self._graph, rows[k]
        for i in range(k + 1, len(rows)):
            is_pivot = graph.lax("eq", self.pivots[k], graph.constant(i, _INDEX))
            choose = partial(graph.where, is_pivot)
            rows[k], rows[i] = [*map(choose, rows[i], rows[k])], [*map(choose, own, rows[i])]

    def _permuted(self, column: Sequence[Node]) -> list[Node]:
        rows = [[element] for element in column]
        for k in range(len(rows)):
            self._exchange(rows, k)
        return [element for (element,) in rows]

    @cached_property
    def permutation(self) -> list[Node]:
        """For each row of the factors, the row of the matrix that it came from."""
        return self._permuted([self._graph.constant(k, _INDEX) for k in range(len(self.pivots))])

    def _substituted(self, right_side: Sequence[Node]) -> list[Node]:
        lax, x, size = self._graph.lax, self._permuted(right_side), len(right_side)
        for i in range(size):
            for j in range(i):
                x[i] = lax("sub", x[i], lax("mul", self.factors[i][j], x[j]))
        for i in reversed(range(size)):
            for j in range(i + 1, size):
                x[i] = lax("sub", x[i], lax("mul", self.factors[i][j], x[j]))
            x[i] = lax("div", x[i], self.factors[i][i])
        return x

    @cached_property
    def _change(self) -> NodeMatrix:
        return [[*map(self._graph.tangent, row)] for row in self._matrix]

    def _times(self, matrix: NodeMatrix, column: Sequence[Node]) -> list[Node]:
        return times_transpose(self._graph, [list(column)], matrix)[0]

    def _with_rules(self, values: Sequence[Node], changes: Sequence[Node]) -> list[Node]:
        pairs = zip(values, changes, strict=True)
        return [self._graph.with_rule(*pair, reverse_only=False) for pair in pairs]

    def inverse(self, order: int) -> NodeMatrix:
        if order not in self._inverses:
            constant, size = (
                partial(self._graph.constant, dtype=self._dtype),
                range(len(self.pivots)),
            )
            units = ([constant(i == j) for i in size] for j in size)
            self._inverses[order] = transposed([self.solve(unit, order) for unit in units])
        return self._inverses[order]

    def solve(self, right_side: Sequence[Node], order: int) -> list[Node]:
        """Returns x with `matrix @ x = right_side`. Its change is `A⁻¹ (db - dA x)`."""
        graph = self._graph
        if any(element.is_tangent for element in right_side):
            return self._times(self.inverse(order), right_side)
        if not order:
            return self._substituted(right_side)
        x = self.solve(right_side, order - 1)
        pairs = zip(right_side, self._times(self._change, x), strict=True)
        residual = [graph.lax("sub", graph.tangent(b), moved) for b, moved in pairs]
        return self._with_rules(x, self._times(self.inverse(order - 1), residual))

    @cached_property
    def _parity(self) -> Node:
        """1 for an even number of exchanges, and -1 for an odd one."""
        graph, result = self._graph, self._graph.constant(1, self._dtype)
        for k, pivot in enumerate(self.pivots):
            stays = graph.lax("eq", pivot, graph.constant(k, _INDEX))
            result = graph.where(stays, result, graph.lax("neg", result))
        return result

    def _of_diagonal(self, *names: str) -> list[Node]:
        """Returns the upper factor's diagonal, after the `jax.lax` functions of these names."""
        diagonal = (row[k] for k, row in enumerate(self.factors))
        return [reduce(lambda x, name: self._graph.lax(name, x), names, d) for d in diagonal]

    def _relative_change(self, order: int) -> Node:
        """Returns the change in the logarithm of the determinant, which is `trace(A⁻¹ dA)`."""
        inverse = [entry for row in transposed(self.inverse(order)) for entry in row]
        return self._times([[entry for row in self._change for entry in row]], inverse)[0]

    def sign(self) -> Node:
        return reduce(partial(self._graph.lax, "mul"), self._of_diagonal("sign"), self._parity)

    def log_determinant(self, order: int) -> Node:
        value = self._graph.sum(self._of_diagonal("abs", "log"), self._dtype)
        return self._with_rules([value], [self._relative_change(order - 1)])[0]

    def determinant(self, order: int) -> Node:
        if not order:
            return reduce(partial(self._graph.lax, "mul"), self._of_diagonal(), self._parity)
        value = self.determinant(order - 1)
        change = self._graph.lax("mul", value, self._relative_change(order - 1))
        return self._with_rules([value], [change])[0]
