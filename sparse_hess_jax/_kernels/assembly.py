"""Plans how the terms' derivatives are added into the stored entries of the sparse matrix.

In `sum((x[1:] - x[:-1]) ** 2)`, each square is a *term*. A *kernel* is the scalar code that gives
the derivatives of all such terms. Its `Lanes` say where in x each term finds one of its variables,
such as `x[1:]`, and so they also give the row and the column of each derivative.

Each matrix entry that some term reaches gets an accumulator, called a *sum*. A *summand* is a
kernel together with the sums that it adds to, and the *summation* is the whole plan. The sums are
numbered in the order in which the kernels first reach them, so the additions run through memory
nearly in order. In a Hessian, an entry and its mirror image read one sum, and so are exactly equal.
Two numbers are reserved: the sum `ZERO` is never added to, and the sum `DROPPED` is never read.

A term's *place* is its sort key: a matrix row that it adds to, or that row's rank in a better
order. Sorting terms by place keeps the sums that they share in the cache.
"""

from collections.abc import Sequence

import numpy as np

from .._loops.host_loop import host_loop
from .._pattern.graph import find_in_row, graph_of, shared_with_mirror
from .._pattern.structure import Entries, Structure
from .._program.program import Var
from .graph.builder import ExpressionGraph
from .graph.nodes import ABSENT, VARIABLE, Lanes, Node
from .graph.summation import (
    DROPPED,
    FIRST_SUM,
    ZERO,
    Summand,
    Summation,
    copied,
    element,
    new_graph,
    permuted,
    scalar_if_uniform,
    summand_of_array,
)
from .locality import ranks_by_locality
from .unroll.kernel import Entry, Kernel

# Terms are looked up in blocks of this many, so that their matrix rows stay in the cache.
_TERMS_AT_ONCE = 128
# An entry of a symmetric matrix is looked up in the earlier of its two rows, unless that row is
# more than this many times as long as the other.
_MUCH_LONGER = 4
# Sort keys that are in order already are preferred by this factor, since they need no sorting.
_PRESORTED_BONUS = 2


class Assembler:
    """Builds the summation that gives a Jacobian's stored entries, as a function of `x`."""

    def __init__(self, entries: Entries, x: Var, sorts_terms: bool) -> None:
        self._x, self._sorts_terms = x, sorts_terms
        # The whole pattern in CSR form. `_diagonal` holds the offset of each diagonal entry in it,
        # and only `HessianAssembler` fills it. A Hessian's pattern holds the whole diagonal.
        self._indptr, self._cols = entries.indptr, entries.cols
        self._diagonal = np.zeros(0, np.int32)
        # The number of each entry's sum, and the first number that is still free.
        self._sum_of, self._count = np.full(entries.nnz, ZERO, np.int32), FIRST_SUM
        self._summands: list[Summand] = []
        # Whether some term's entry lies outside the pattern. Only Hessians make use of this.
        self.has_dropped = False

    def add_kernel(self, kernel: Kernel) -> None:
        """Adds a kernel's code to the summation, with the sum that each term's entries go to."""
        graph = new_graph()

        def as_data(node: Node, _: object) -> Node | None:
            return element(graph, self._x, node.lanes) if node.name == VARIABLE else None

        copies = copied(kernel.nodes, graph, as_data)
        repeats, kernel = kernel.repeats, kernel.at_first_repeat()
        nodes = (graph.convert(copies[entry.node], self._x.dtype) for entry in kernel.entries)
        results = [
            self._value_to_add(graph, entry._replace(node=node), repeats)
            for entry, node in zip(kernel.entries, nodes, strict=True)
        ]
        distinct_lanes = _row_and_column_lanes(kernel)
        places, order = self._sorted(self._row_of_each_term(kernel))
        index_table = np.empty((len(distinct_lanes), kernel.terms), np.int32)
        for indices, lanes in zip(index_table, distinct_lanes, strict=True):
            indices[:] = lanes.positions
            indices[~lanes.present] = ABSENT
            indices[:] = permuted(indices, order)
        number = {lanes: k for k, lanes in enumerate(distinct_lanes)}
        pairs = np.array([[number[entry.row], number[entry.col]] for entry in kernel.entries])
        # An entry whose row and column are the same for all terms is looked up only once.
        is_shared = np.array([(row == row[0]).all() for row in index_table])[pairs].all(axis=1)
        shared_sums = iter(self._sums_at(index_table[:, :1].copy(), pairs[is_shared])[:, 0])
        per_term_sums = map(scalar_if_uniform, self._sums_at(index_table, pairs[~is_shared]))
        sums = [next(shared_sums if flag else per_term_sums) for flag in is_shared]
        self._summands.append(Summand(results, sums, places, order, repeats))

    def takes(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Returns which of these entries, found by probing, should be passed to `add_entries`.

        Those with no row or no column are left out, and so is the upper triangle of a Hessian.
        """
        return (rows != ABSENT) & (cols != ABSENT)

    def add_entries(self, values: Var, rows: np.ndarray, cols: np.ndarray) -> None:
        """Adds each element of `values` to the entry at its row and column. These may repeat."""
        places, order = self._sorted(rows)
        index_table = np.stack([permuted(rows, order), permuted(cols, order)])
        (sums,) = self._sums_at(index_table, np.array([[0, 1]]))
        self._summands.append(summand_of_array(values, sums, places, self._x.dtype, order))

    def summation(self, inputs: Sequence[Var]) -> Summation:
        """Returns the finished summation, as a function of the arrays in `inputs`."""
        inputs = list(dict.fromkeys(inputs))
        return Summation(inputs, self._summands, self._count, self._sources(), self._x.dtype)

    def _sorted(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Returns the terms' places, and the permutation that sorted them, if one was applied.

        `rows` holds a matrix row for each term. Sorting first keeps all later planning in the
        cache.
        """
        places = self._ranked(rows)
        if not self._sorts_terms or (places[1:] >= places[:-1]).all():
            return places, None
        # Sorting keys that join place and index is stable, and several times as fast as a stable
        # argsort. The place is in the high half of each key, and the index in the low half.
        keys = places.astype(np.int64) << 32 | np.arange(places.size)
        keys.sort()
        return (keys >> 32).astype(np.int32), keys.astype(np.uint32)

    def _value_to_add(self, graph: ExpressionGraph, entry: Entry, repeats: int) -> Node:
        """Returns the node whose value is added to the sum of `entry`."""
        return entry.node

    def _ranked(self, rows: np.ndarray) -> np.ndarray:
        """Returns the place of each row, which is its rank in the order used for sorting terms."""
        return rows

    def _row_of_each_term(self, kernel: Kernel) -> np.ndarray:
        """Returns a row for each term, near which the term's entries lie."""
        return _places(list(dict.fromkeys(entry.row for entry in kernel.entries)))

    def _sums_at(self, index_table: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Returns the sum for each pair and term, and numbers the sums that are new.

        Each row of `index_table` holds one matrix index for each term. Each of the `pairs` names
        the two rows of `index_table` that give an entry's row and column.
        """
        sums = np.empty((len(pairs), index_table.shape[1]), np.int32)
        self._count, has_dropped = _number_sums(
            self._indptr,
            self._cols,
            self._diagonal,
            index_table,
            pairs,
            self._sum_of,
            self._count,
            np.empty(_TERMS_AT_ONCE, np.int32),
            sums,
        )
        self.has_dropped |= has_dropped
        return sums

    def _sources(self) -> np.ndarray:
        """Returns the sum that each stored entry reads."""
        return self._sum_of


class HessianAssembler(Assembler):
    """Builds the summation for a Hessian.

    A kernel must list only one of the entries (a, b) and (b, a), which then stands for both.
    """

    def __init__(self, structure: Structure, x: Var, sorts_terms: bool) -> None:
        self._structure, self._graph = structure, graph_of(structure.pattern)
        super().__init__(Entries(structure.shape, *self._graph), x, sorts_terms)
        self._diagonal = np.flatnonzero(self._graph.rows == self._graph.indices).astype(np.int32)
        self._ranks = ranks_by_locality(self._graph) if sorts_terms else None

    def _value_to_add(self, graph: ExpressionGraph, entry: Entry, repeats: int) -> Node:
        row, col, node = entry
        # The entry (a, b) also stands for (b, a). In a term where a and b are the same element of
        # x, both land on the diagonal, so the value is added twice. An entry (a, a) has no mirror.
        is_doubled = (row.positions == col.positions) & row.present & col.present
        if row is col or not is_doubled.any():
            return node
        is_doubled = graph.table(np.tile(is_doubled, repeats))
        return graph.where(is_doubled, graph.lax("add", node, node), node)

    def takes(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return super().takes(rows, cols) & (rows >= cols)

    def _ranked(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._ranks is None else self._ranks[rows]

    def _row_of_each_term(self, kernel: Kernel) -> np.ndarray:
        return _places(_row_and_column_lanes(kernel))

    def _sources(self) -> np.ndarray:
        # Both triangles get the same sum, and then only the entries that are stored are kept.
        return self._structure.select(shared_with_mirror(self._graph, self._sum_of))


def _row_and_column_lanes(kernel: Kernel) -> list[Lanes]:
    """Returns the distinct `Lanes` that give the rows and columns of the kernel's entries."""
    return list(dict.fromkeys(lanes for row, col, _ in kernel.entries for lanes in (row, col)))


def _places(variables: Sequence[Lanes]) -> np.ndarray:
    """Returns a matrix row for each term, by which the terms are best sorted.

    The rows are the positions in one of the given `Lanes`: the one that tells most terms apart,
    with a bonus if its positions are sorted already.
    """

    def merit(places: np.ndarray) -> int:
        if (places[1:] >= places[:-1]).all():
            return _PRESORTED_BONUS * (1 + int(np.count_nonzero(np.diff(places))))
        is_taken = np.zeros(places.max() + 1, bool)
        is_taken[places] = True
        return int(np.count_nonzero(is_taken))

    def filled(lanes: Lanes) -> np.ndarray:
        """Returns the positions, where a term that lacks the variable takes the previous term's."""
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
    index_table: np.ndarray,
    pairs: np.ndarray,
    sum_of: np.ndarray,
    count: int,
    offsets: np.ndarray,
    sums: np.ndarray,
) -> tuple[int, bool]:
    """Fills `sums[k, t]` with the sum that term `t` adds its entry `k` to.

    That entry's row and column are `index_table[pairs[k], t]`, and are looked up in the CSR
    pattern. An entry that is reached for the first time gets the next free number, `count`, which
    is recorded in `sum_of`. Returns the new count, and whether any entry lay outside the pattern.
    `offsets` is a workspace.
    """
    has_dropped = False
    for start in range(0, index_table.shape[1], _TERMS_AT_ONCE):
        for t in range(offsets.size):
            offsets[t] = 0
        for k in range(len(pairs)):
            rows, cols = index_table[pairs[k, 0]], index_table[pairs[k, 1]]
            for t in range(start, min(start + _TERMS_AT_ONCE, rows.size)):
                i, j, sums[k, t] = rows[t], cols[t], DROPPED
                if min(i, j) == ABSENT or indptr[i] == indptr[i + 1]:
                    continue
                # An entry and its mirror image search the same row, and avoid a dense row if they
                # can.
                if diagonal.size:
                    i, j = min(i, j), max(i, j)
                    if indptr[i + 1] - indptr[i] > _MUCH_LONGER * (indptr[j + 1] - indptr[j]):
                        i, j = j, i
                # Two guesses come before the binary search. The first is right if the row holds all
                # columns between its diagonal and j. The second counts on from the offset in its
                # row at which this term's last such entry was found, which `offsets` remembers.
                first, last = indptr[i], indptr[i + 1] - 1
                p = max(first, min(diagonal[i] + j - i, last)) if diagonal.size else first
                if indices[p] != j:
                    p = min(first + offsets[t - start], last)
                    p = max(first, min(p + j - indices[p], last))
                    if indices[p] != j:
                        p = find_in_row(indptr, indices, i, j)
                    offsets[t - start] = max(p - first, 0)
                # If the pattern is valid, all that terms add to an entry outside it cancels.
                if p < 0:
                    has_dropped = True
                    continue
                if sum_of[p] == ZERO:
                    sum_of[p] = count
                    count += 1
                sums[k, t] = sum_of[p]
    return count, has_dropped
