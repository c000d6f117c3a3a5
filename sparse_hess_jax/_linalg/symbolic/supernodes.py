"""The symbolic plan of a multifrontal factorization (Duff and Reid 1983; Liu 1992).

A supernode is `width` consecutive columns of the factor with the same `height` rows below them. Its
*panel* holds those columns, row by row. Its *update* is the square matrix that its elimination adds
to the rows below, and is added into its parent as soon as the supernode is done. Its *front* is the
square on its columns and rows, which the selected inverse and the LDL' factorization work in.
Children come before their parents.
"""

from typing import NamedTuple

import numpy as np

from ..._loops.host_loop import host_loop
from ..._loops.marks import inlined
from ..._native import abi
from ..._pattern.graph import AdjacencyGraph, mirror
from .elimination import EliminationTree, inverse_permutation

# The record of one supernode. `first` is its first column, and `size` counts the columns of its
# subtree, so a leaf has `size == width`. The last five fields are offsets: of its rows, its entries
# of the matrix, its panel, its update and its front.
NODE = abi.struct(
    "first:i4 width:i4 height:i4 parent:i4 size:i4 is_first_child:i4 "
    "rows entries panel update front"
)

# Times in nanoseconds, fitted to the benchmarks: per supernode, per element of an update, per
# element of a panel, per operation in plain loops, per operation in matrix products, and for the
# overhead of one supernode's products.
_NODE, _UPDATE, _PANEL, _BY_LOOPS, _BY_PRODUCTS, _CALLS = 30.0, 0.6, 2.5, 0.3, 0.025, 1_500.0
# Loops over at most this many columns are unrolled, which makes them twice as fast.
WIDEST_UNROLLED = 4
# The cursors of a supernode in `_list_rows`: its last listed row plus one, and its numbers of rows
# and of entries so far.
_NEXT_ROW, _ROW_COUNT, _ENTRY_COUNT = range(3)


@inlined
def _operations(width: float, height: float) -> float:
    """Returns the approximate number of operations that eliminate one supernode."""
    return width * (height * (height + width) + width * width / 3)


@inlined
def is_for_products(width: int, height: int) -> bool:
    """Returns whether matrix products should beat plain loops on a supernode of this shape."""
    return (_BY_LOOPS - _BY_PRODUCTS) * _operations(float(width), float(height)) > _CALLS


@inlined
def _nanoseconds(width: float, height: float) -> float:
    """Returns the modelled time to eliminate one supernode, without its fixed part."""
    count = _operations(width, height)
    arithmetic = min(_BY_LOOPS * count, _CALLS + _BY_PRODUCTS * count)
    if width <= WIDEST_UNROLLED:
        arithmetic = _BY_LOOPS / 2 * count
    return _UPDATE * height * height + _PANEL * width * (width + height) + arithmetic


@inlined
def elimination_nanoseconds(width: int, height: int) -> float:
    return _NODE + _nanoseconds(float(width), float(height))


class Supernodes(NamedTuple):
    """The index arrays and workspace sizes for factoring any matrix of one structure."""

    # One `NODE` for each supernode, and a last one that holds the end offsets of the rows, entries
    # and panels.
    nodes: np.ndarray
    # The variable of each column.
    order: np.ndarray
    # The rows below each supernode, and their positions among its parent's columns and rows.
    rows: np.ndarray
    in_parent: np.ndarray
    # For each entry (i, j) below the diagonal: its index in the stored values, the index of (j, i),
    # and its position in its panel. If one triangle is stored, the first two are the same array.
    sources: np.ndarray
    mirrors: np.ndarray
    targets: np.ndarray
    # For each column, the index of its diagonal entry in the stored values.
    on_diagonal: np.ndarray
    # The workspace that the updates need and that the fronts need, in numbers.
    update_room: int
    front_room: int
    # The approximate operation count and the modelled time of one factorization.
    work: float
    nanoseconds: float

    @classmethod
    def of(
        cls,
        graph: AdjacencyGraph,
        tree: EliminationTree,
        places: np.ndarray,
        per_node: float = _NODE,
    ) -> "Supernodes":
        """Builds the plan. `places` gives the index in the stored values of each graph entry.

        `per_node` is the fixed time of a supernode. A larger one merges more columns.
        """
        width, size = np.ones((2, graph.n), np.int32)
        top, rank, cursor, left = np.empty((4, graph.n), np.int32)
        nanoseconds = _amalgamate(
            per_node, tree.parent, tree.counts, width, size, top, rank, cursor, left
        )
        old_columns = inverse_permutation(rank)
        order, tops = tree.order[old_columns], old_columns[top[old_columns] == old_columns]
        owner = np.repeat(np.arange(tops.size, dtype=np.int32), width[tops])

        nodes = np.zeros(tops.size + 1, NODE)
        records = nodes[:-1]
        records["width"], records["height"] = width[tops], tree.counts[tops]
        records["size"] = size[tops]
        records["first"] = rank[tops] + 1 - records["width"]
        records["parent"] = np.where(tree.parent[tops] < 0, -1, owner[rank[tree.parent[tops]]])
        start = rank[tops] - records["size"]
        records["is_first_child"] = (records["parent"] >= 0) & (start == start[records["parent"]])
        sides = records["width"].astype(np.int64) + records["height"]
        nodes["rows"][1:] = np.cumsum(records["height"], dtype=np.int64)
        nodes["panel"][1:] = np.cumsum(records["width"] * sides)

        ranks = inverse_permutation(order)
        columns = ranks[graph.indices]
        below = owner[columns[columns < ranks[graph.rows]]]
        nodes["entries"][1:] = np.cumsum(np.bincount(below, minlength=tops.size))
        rows, in_parent = np.empty((2, nodes["rows"][-1]), np.int32)
        entries, targets = np.empty((2, below.size), np.int32)
        diagonal, cursors = np.empty(graph.n, np.int32), np.zeros((tops.size, 3), np.int32)
        _list_rows(
            graph.indptr, columns, order, owner, nodes, cursors, rows, entries, targets, diagonal
        )
        _relate_to_parents(nodes, rows, in_parent)
        sources, mirrors = places[entries], places[mirror(graph)[entries]]
        return cls(
            nodes,
            order,
            rows,
            in_parent,
            sources,
            sources if np.array_equal(sources, mirrors) else mirrors,
            targets,
            places[diagonal],
            *assign_workspace(records),
            tree.work,
            nanoseconds,
        )


@host_loop
def _amalgamate(
    per_node: float,
    parent: np.ndarray,
    counts: np.ndarray,
    width: np.ndarray,
    size: np.ndarray,
    top: np.ndarray,
    rank: np.ndarray,
    cursor: np.ndarray,
    left: np.ndarray,
) -> float:
    """Merges columns into supernodes, and returns the modelled time of the factorization.

    A supernode joins its parent's if that saves time, even if explicit zeros must then be stored.
    Each supernode is identified by its last column, its *top*, at which `width` and `size` are
    filled in. `top` receives the top of each column, and `rank` a new numbering in which every
    supernode and every subtree is contiguous. `cursor` is workspace.
    """
    total = 0.0
    for j in range(parent.size):
        p, top[j], alone = parent[j], j, per_node + _nanoseconds(float(width[j]), float(counts[j]))
        if p >= 0:
            size[p] += size[j]
            before, height = float(width[p]), float(counts[p])
            if _nanoseconds(before + width[j], height) <= alone + _nanoseconds(before, height):
                top[j] = p
                width[p] += width[j]
        total += alone if top[j] == j else 0.0
    # The numbers are handed out from the end. For a top column, `cursor` is where the subtree of
    # its next child ends, and `left` is where its columns that have no number yet end.
    roots = parent.size
    for j in range(parent.size - 1, -1, -1):
        if top[j] == j:
            if parent[j] < 0:
                end, roots = roots, roots - size[j]
            else:
                end = cursor[top[parent[j]]]
                cursor[top[parent[j]]] -= size[j]
            left[j], cursor[j] = end, end - width[j]
        top[j] = top[top[j]]
        left[top[j]] -= 1
        rank[j] = left[top[j]]
    return total


@host_loop
def _list_rows(
    indptr: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    owner: np.ndarray,
    nodes: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    targets: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Fills in each supernode's `rows`, its matrix `entries` and their `targets` in its panel.

    `columns` holds the factor's column for each entry of the graph, and `owner` the supernode of
    each column. `entries` and `diagonal` receive positions in the graph. `cursors` is workspace.
    """
    for i in range(order.size):
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = columns[p]
            if j == i:
                diagonal[i] = p
            if j >= i:
                continue
            s = s_of_j = owner[j]
            while s != owner[i] and cursors[s, _NEXT_ROW] != i + 1:
                rows[nodes[s].rows + cursors[s, _ROW_COUNT]] = i
                cursors[s, _NEXT_ROW], cursors[s, _ROW_COUNT] = i + 1, cursors[s, _ROW_COUNT] + 1
                s = nodes[s].parent
            node = nodes[s_of_j]
            row = (
                i - node.first
                if s_of_j == owner[i]
                else node.width + cursors[s_of_j, _ROW_COUNT] - 1
            )
            k = node.entries + cursors[s_of_j, _ENTRY_COUNT]
            entries[k], targets[k] = p, row * node.width + j - node.first
            cursors[s_of_j, _ENTRY_COUNT] += 1


@host_loop
def _relate_to_parents(nodes: np.ndarray, rows: np.ndarray, in_parent: np.ndarray) -> None:
    """Fills `in_parent` with the position of each row among the parent's columns and rows."""
    for s in range(nodes.size - 1):
        parent, low = nodes[nodes[s].parent], 0
        for k in range(nodes[s].rows, nodes[s + 1].rows):
            if rows[k] < parent.first + parent.width:
                in_parent[k] = rows[k] - parent.first
                continue
            # Bisection spares a small child from scanning all the rows of a tall parent.
            high = low if rows[parent.rows + low] == rows[k] else parent.height - 1
            while low < high:
                middle = (low + high) >> 1
                low, high = (
                    (middle + 1, high) if rows[parent.rows + middle] < rows[k] else (low, middle)
                )
            in_parent[k] = parent.width + low
            low += 1


def assign_workspace(nodes: np.ndarray) -> tuple[int, int]:
    """Assigns offsets to the updates and the fronts, and returns the size of each workspace."""
    return _stack(nodes, np.zeros(nodes.size, np.int32), np.zeros((3, 2), np.int64))


@host_loop
def _stack(nodes: np.ndarray, side: np.ndarray, heights: np.ndarray) -> tuple[int, int]:
    """Does the work of `assign_workspace`.

    The levels of the tree alternate between two stacks, so that a parent's block can be allocated
    while its child's is in use. `side` receives the stack of each supernode. `heights` is a
    workspace of zeros, with three rows and a column for each stack.
    """
    tops, update_peaks, front_peaks = heights[0], heights[1], heights[2]
    for s in range(nodes.size - 1, -1, -1):
        node = nodes[s]
        side[s] = stack = 1 - side[node.parent] if node.parent >= 0 else 0
        node.front = tops[stack]
        tops[stack] += (node.width + node.height) ** 2
        front_peaks[stack] = max(front_peaks[stack], tops[stack])
        if node.is_first_child:
            tops[1 - stack] = nodes[node.parent].front
        if node.size == node.width:
            tops[stack] = node.front
    for s in range(nodes.size):
        node, stack = nodes[s], side[s]
        if node.size == node.width:
            node.update = tops[stack]
            update_peaks[stack] = max(update_peaks[stack], tops[stack] + node.height**2)
        if node.is_first_child:
            nodes[node.parent].update = tops[1 - stack]
            tops[1 - stack] += nodes[node.parent].height ** 2
            update_peaks[1 - stack] = max(update_peaks[1 - stack], tops[1 - stack])
        tops[stack] = node.update
    for s in range(nodes.size):
        nodes[s].update += side[s] * update_peaks[0]
        nodes[s].front += side[s] * front_peaks[0]
    return update_peaks[0] + update_peaks[1], front_peaks[0] + front_peaks[1]
