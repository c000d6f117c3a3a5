"""Adding the terms' second derivatives into one triangle, and reading both triangles from it.

The sums lie in the order in which the kernels first reach them, so each addition runs through
memory nearly in order. An entry and its mirror image read one sum, and so are exactly equal.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.host_loop import host_loop
from ..._pattern.graph import find_in_row, graph_of, mirror
from ..._pattern.structure import Structure
from ..._program.program import Var
from .graph import VARIABLE, Node
from .kernel import Kernel
from .locality import ranks_by_locality
from .summation import (
    DROPPED,
    FIRST_SUM,
    ZERO,
    Summand,
    Summation,
    copied,
    copy_of,
    element,
    new_graph,
    one_if_equal,
)
from .unroll import Lanes


class Assembler:
    """Builds the summation that gives a structure's entries, as a function of `x`."""

    def __init__(self, structure: Structure, x: Var, is_native: bool) -> None:
        self._structure, self._graph, self._x = structure, graph_of(structure.pattern), x
        self._sum_of = np.full(self._graph.indices.size, ZERO, np.int32)
        self._count = FIRST_SUM
        self._summands: list[Summand] = []
        self._ranks = ranks_by_locality(self._graph) if is_native else None

    def add_kernel(self, kernel: Kernel) -> None:
        graph = new_graph()

        def as_data(node: Node, _: object) -> Node | None:
            return element(graph, self._x, node.detail) if node.name == VARIABLE else None

        copies, results, sums = copied(kernel.nodes, graph, as_data), [], []
        for row, col, node in kernel.entries:
            result = graph.convert(copies[node], self._x.dtype)
            present = row.present & col.present
            # An entry and its mirror image meet on the diagonal if a term reads a variable twice.
            if row is not col and (is_doubled := present & (row.positions == col.positions)).any():
                twice = graph.lax("add", result, result)
                result = graph.where(graph.table(is_doubled), twice, result)
            results.append(result)
            sums.append(one_if_equal(self._sums_at(row.positions, col.positions, present)))
        variables = dict.fromkeys(lanes for entry in kernel.entries for lanes in entry[:2])
        self._summands.append(Summand(results, sums, self._ranked(_places(list(variables)))))

    def add_triangle(self, values: Var, triangle: Structure) -> None:
        rows, cols = triangle.rows.astype(np.int64), triangle.cols.astype(np.int64)
        sums = self._sums_at(rows, cols, np.ones(rows.size, bool))
        self._summands.append(copy_of(values, sums, self._ranked(triangle.rows), self._x.dtype))

    def summation(self, inputs: Sequence[Var]) -> Summation:
        sources = np.maximum(self._sum_of, self._sum_of[mirror(self._graph)])
        return Summation(
            list(dict.fromkeys(inputs)),
            self._summands,
            self._count,
            self._structure.select(sources),
            self._x.dtype,
        )

    def _ranked(self, variables: np.ndarray) -> np.ndarray:
        return variables if self._ranks is None else self._ranks[variables]

    def _sums_at(self, rows: np.ndarray, cols: np.ndarray, present: np.ndarray) -> np.ndarray:
        sums = np.empty(rows.size, np.int32)
        self._count = _number_sums(
            *self._graph, rows, cols, present, self._sum_of, self._count, sums
        )
        return sums


def _places(variables: Sequence[Lanes]) -> np.ndarray:
    """The variable that tells the terms apart best, unless one nearly as good is in order."""

    def merit(places: np.ndarray) -> int:
        is_in_order = (places[1:] >= places[:-1]).all()
        distinct = 1 + int(np.count_nonzero(np.diff(places if is_in_order else np.sort(places))))
        return 2 * distinct if is_in_order else distinct

    def filled(lanes: Lanes) -> np.ndarray:
        """A term that lacks the variable stays beside the one before it."""
        positions = lanes.positions.astype(np.int32)
        if lanes.present.all():
            return positions
        return positions[np.maximum.accumulate(np.arange(positions.size) * lanes.present)]

    return max(map(filled, variables), key=merit)


@host_loop
def _number_sums(
    indptr: np.ndarray,
    indices: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    present: np.ndarray,
    sum_of: np.ndarray,
    count: int,
    sums: np.ndarray,
) -> int:
    for t in range(rows.size):
        i, j = rows[t], cols[t]
        # Both orders search the same row, and that is the shorter.
        if (indptr[i + 1] - indptr[i], i) > (indptr[j + 1] - indptr[j], j):
            i, j = j, i
        p = find_in_row(indptr, indices, i, j)
        # Terms outside the pattern add up to zero, since the pattern is valid.
        if p < 0 or not present[t]:
            sums[t] = DROPPED
            continue
        if sum_of[p] == ZERO:
            sum_of[p] = count
            count += 1
        sums[t] = sum_of[p]
    return count
