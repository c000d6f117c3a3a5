"""Unrolling rules for the indexed operations that are more than copies by known indices.

A rule returns the scalar code for the result `var` at `lanes`, which hold one position for each
term. It yields an operand and lanes, and is sent the graph node for those elements.

An index that is not known until run time, such as a class label or a pivot, can be unrolled if it
has few possible values. The code then tries each value, and selects.
"""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from ...._program.moves import Windows
from ...._program.program import Op, Var
from ...graph.nodes import Lanes, Node
from ..arrays import flat_take
from ..expand import LONGEST_SUM
from ..refusal import FIXED_INDICES, refusal
from ..unroller import Pull, Unroller, positions_in, rule
from .arithmetic import check_length

NOT_KNOWN = "its indices may change from call to call"
_PADDED_ROWS = "fix the indices, or give each sum a padded row of its own and sum along that axis"
# The value that is tried for each component of an index vector that is not known.
Trial = dict[int, int]


@rule("scatter-add", "scatter-sub")
def accumulate(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a scatter-add or scatter-sub as the operand's element and the updates to it."""
    (operand, _, updates), graph = op.inputs, unroller.graph
    name, added = op.name.removeprefix("scatter-"), list[tuple[Trial, np.ndarray]]()
    for trial, targets in _trials(unroller, op):
        order = np.argsort(targets, axis=None, kind="stable")
        ends = [lanes.positions, lanes.positions + 1]
        first, stop = np.searchsorted(targets.ravel()[order], ends)
        length = int((stop - first).max())
        if trial and len(added) + length > LONGEST_SUM:
            raise refusal(op, NOT_KNOWN, _PADDED_ROWS)
        check_length(op, max(length, 1))
        for k in range(length):
            positions = order[np.minimum(first + k, order.size - 1)]
            added.append((trial, np.where(first + k < stop, positions, -1)))
    total = yield operand, lanes
    # Adding a negative zero changes nothing, and neither does subtracting a positive one.
    nothing = -0.0 if name == "add" else 0.0
    for trial, positions in added:
        node = yield from unroller.where_present(updates, positions, lanes, nothing)
        if trial:
            matches = yield from _matches(unroller, op, trial, np.maximum(positions, 0), lanes)
            node = graph.where(matches, node, graph.constant(nothing, var.dtype))
        total = graph.lax(name, total, node, drops_zeros=False)
    return total


@rule("gather")
def choose(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a gather whose indices are not known until run time."""
    (operand, index), graph = op.inputs, unroller.graph
    if unroller.arrays.is_known(index):
        raise refusal(op, "an index is out of bounds", "index with mode='clip' or mode='fill'")
    result = graph.constant(0 if Windows.of(op).clamps else op.params["fill_value"], var.dtype)
    for trial, sources in _trials(unroller, op):
        positions = flat_take(sources, lanes.positions)
        is_selected = yield from _matches(unroller, op, trial, lanes.positions, lanes)
        if (positions < 0).any():
            is_selected = graph.lax("bitwise_and", graph.table(positions >= 0), is_selected)
        node = yield from unroller.where_present(operand, positions, lanes)
        result = graph.where(is_selected, node, result)
    return result


def _trials(unroller: Unroller, op: Op) -> Iterator[tuple[Trial, np.ndarray]]:
    """Yields each possible value of the unknown indices, with the positions that it would give."""
    index, windows = op.inputs[1], Windows.of(op)
    if unroller.arrays.is_known(index):
        yield {}, windows.positions(unroller.arrays.value(index))
        return
    columns = [_known_column(unroller, index, k) for k in range(index.shape[-1])]
    counts = {k: _count(windows, k) for k, column in enumerate(columns) if column is None}
    if math.prod(counts.values()) > LONGEST_SUM:
        raise refusal(op, NOT_KNOWN, FIXED_INDICES if op.name == "gather" else _PADDED_ROWS)
    for values in product(*map(range, counts.values())):
        trial = dict(zip(counts, values, strict=True))
        filled = [
            np.full(index.shape[:-1], trial[k]) if known is None else known
            for k, known in enumerate(columns)
        ]
        yield trial, windows.positions(np.stack(filled, axis=-1))


def _count(windows: Windows, k: int) -> int:
    """Returns how many values component `k` of an index vector can take within bounds."""
    axis = windows.indexed_axes[k]
    return windows.shape[axis] - windows.sizes[axis] + 1


def _matches(unroller: Unroller, op: Op, trial: Trial, positions: np.ndarray, lanes: Lanes) -> Pull:
    """Returns whether the gathered or scattered elements at `positions` have the tried indices."""
    index, windows, graph = op.inputs[1], Windows.of(op), unroller.graph
    moved = op.outputs[0] if op.name == "gather" else op.inputs[2]
    rows = np.expand_dims(positions_in(index.shape[:-1]), windows.window_axes)
    first = flat_take(np.broadcast_to(rows, moved.shape), positions) * index.shape[-1]
    result: Node | None = None
    for k, value in trial.items():
        node = yield index, unroller.lanes(first + k, lanes.present)
        if windows.clamps:
            low, high = (graph.constant(end, index.dtype) for end in (0, _count(windows, k) - 1))
            node = graph.lax("clamp", low, node, high)
        is_equal = graph.lax("eq", node, graph.constant(value, index.dtype))
        result = graph.lax("bitwise_and", result, is_equal) if result else is_equal
    return result or graph.constant(True, np.dtype(bool))


def _known_column(unroller: Unroller, index: Var, k: int) -> np.ndarray | None:
    """Returns component `k` of a gather's index vectors, or None if it is not known yet."""
    arrays, positions = unroller.arrays, positions_in(index.shape)[..., k]
    column = np.zeros(positions.size, np.int64)
    for source, inside, source_positions in arrays.origins(index, positions.ravel()):
        if not arrays.is_known(source):
            return None
        column[inside] = arrays.value(source).ravel()[source_positions[inside]]
    return column.reshape(positions.shape)
