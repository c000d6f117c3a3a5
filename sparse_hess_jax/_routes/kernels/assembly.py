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

# Stands for a variable that a term does not read.
_ABSENT = -1
# The rows of this many terms stay in the cache while all their entries are looked up.
_TERMS_AT_ONCE = 128
_MUCH_LONGER = 4


class Assembler:
    """Builds the summation that gives a structure's entries, as a function of `x`."""

    def __init__(self, structure: Structure, x: Var, is_native: bool) -> None:
        self._structure, self._graph, self._x = structure, graph_of(structure.pattern), x
        self._sum_of = np.full(self._graph.indices.size, ZERO, np.int32)
        self._diagonal = np.flatnonzero(self._graph.rows == self._graph.indices).astype(np.int32)
        self._count = FIRST_SUM
        self._summands: list[Summand] = []
        self._ranks = ranks_by_locality(self._graph) if is_native else None

    def add_kernel(self, kernel: Kernel) -> None:
        graph = new_graph()

        def as_data(node: Node, _: object) -> Node | None:
            return element(graph, self._x, node.detail) if node.name == VARIABLE else None

        copies, results = copied(kernel.nodes, graph, as_data), []
        for row, col, node in kernel.entries:
            result = graph.convert(copies[node], self._x.dtype)
            # An entry and its mirror image meet on the diagonal if a term reads a variable twice.
            is_doubled = (row.positions == col.positions) & row.present & col.present
            if row is not col and is_doubled.any():
                twice = graph.lax("add", result, result)
                result = graph.where(graph.table(is_doubled), twice, result)
            results.append(result)
        variables = list(dict.fromkeys(lanes for entry in kernel.entries for lanes in entry[:2]))
        table = np.empty((len(variables), kernel.terms), np.int32)
        for own, lanes in zip(table, variables, strict=True):
            own[:] = lanes.positions
            own[~lanes.present] = _ABSENT
        pairs = np.array([[variables.index(own) for own in entry[:2]] for entry in kernel.entries])
        is_shared = np.array([(own == own[0]).all() for own in table])[pairs].all(axis=1)
        single = iter(self._sums_at(table[:, :1].copy(), pairs[is_shared])[:, 0])
        several = map(one_if_equal, self._sums_at(table, pairs[~is_shared]))
        sums = [next(single if flag else several) for flag in is_shared]
        self._summands.append(Summand(results, sums, self._ranked(_places(variables))))

    def add_triangle(self, values: Var, triangle: Structure) -> None:
        (sums,) = self._sums_at(np.stack([triangle.rows, triangle.cols]), np.array([[0, 1]]))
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

    def _sums_at(self, variables: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """For each pair of rows of `variables`, the sum of each term."""
        sums = np.empty((len(pairs), variables.shape[1]), np.int32)
        self._count = _number_sums(
            *self._graph, self._diagonal, variables, pairs, self._sum_of, self._count, sums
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
    diagonal: np.ndarray,
    variables: np.ndarray,
    pairs: np.ndarray,
    sum_of: np.ndarray,
    count: int,
    sums: np.ndarray,
) -> int:
    for start in range(0, variables.shape[1], _TERMS_AT_ONCE):
        offsets = np.zeros(_TERMS_AT_ONCE, np.int32)
        for k in range(len(pairs)):
            rows, cols = variables[pairs[k, 0]], variables[pairs[k, 1]]
            for t in range(start, min(start + _TERMS_AT_ONCE, rows.size)):
                i, j, sums[k, t] = min(rows[t], cols[t]), max(rows[t], cols[t]), DROPPED
                if i == _ABSENT:
                    continue
                # Both orders search the same row, which is not a dense one if that can be helped.
                if indptr[i + 1] - indptr[i] > _MUCH_LONGER * (indptr[j + 1] - indptr[j]):
                    i, j = j, i
                # A term's entries lie in runs of columns: about the diagonal, and elsewhere at the
                # same offset in several rows.
                first, last = indptr[i], indptr[i + 1] - 1
                p = max(first, min(diagonal[i] + j - i, last))
                if indices[p] != j:
                    p = min(first + offsets[t - start], last)
                    p = max(first, min(p + j - indices[p], last))
                    if indices[p] != j:
                        p = find_in_row(indptr, indices, i, j)
                    offsets[t - start] = max(p - first, 0)
                # Terms outside the pattern add up to zero, since the pattern is valid.
                if p < 0:
                    continue
                if sum_of[p] == ZERO:
                    sum_of[p] = count
                    count += 1
                sums[k, t] = sum_of[p]
    return count
