"""Unrolling rules for the indexed operations that are more than copies by known indices.

A rule returns the scalar code for the result `var` at `lanes`, which hold one position for each
term. It yields an operand and lanes, and is sent the graph node for those elements.
"""

import math
from itertools import product

import numpy as np

from ...._program.moves import Windows
from ...._program.program import Op, Var
from ...graph.nodes import Lanes
from ..arrays import flat_take
from ..expand import LONGEST_SUM
from ..unroller import Pull, Unroller, positions_in, refusal, rule
from .arithmetic import check_length

_NOT_KNOWN = "its indices may change from call to call"


@rule("scatter-add", "scatter-sub")
def accumulate(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a scatter-add or scatter-sub as the operand's element and the updates to it."""
    operand, indices, updates = op.inputs
    if not unroller.arrays.is_known(indices):
        raise refusal(op, _NOT_KNOWN)
    targets = Windows.of(op).positions(unroller.arrays.value(indices)).ravel()
    order = np.argsort(targets, kind="stable")
    first, stop = np.searchsorted(targets[order], [lanes.positions, lanes.positions + 1])
    length = int((stop - first).max())
    check_length(op, max(length, 1))
    total, name = (yield operand, lanes), op.name.removeprefix("scatter-")
    # Adding a negative zero changes nothing, and neither does subtracting a positive one.
    nothing = -0.0 if name == "add" else 0.0
    for k in range(length):
        positions = np.where(first + k < stop, order[np.minimum(first + k, order.size - 1)], -1)
        node = yield from unroller.where_present(updates, positions, lanes, nothing)
        total = unroller.graph.lax(name, total, node, drops_zeros=False)
    return total


@rule("gather")
def choose(unroller: Unroller, op: Op, var: Var, lanes: Lanes) -> Pull:
    """Unrolls a gather whose indices are not known until run time, such as class labels.

    The code reads the element for each of the few values that an index can take, and selects one.
    """
    (operand, index), windows, graph = op.inputs, Windows.of(op), unroller.graph
    if unroller.arrays.is_known(index):
        raise refusal(op, "an index is out of bounds")
    columns = [_known_column(unroller, index, k) for k in range(index.shape[-1])]
    choice_counts = [operand.shape[axis] - windows.sizes[axis] + 1 for axis in windows.indexed_axes]
    free = [k for k, column in enumerate(columns) if column is None]
    if math.prod(choice_counts[k] for k in free) > LONGEST_SUM:
        raise refusal(op, _NOT_KNOWN)

    rows = np.expand_dims(positions_in(index.shape[:-1]), windows.window_axes)
    first = flat_take(np.broadcast_to(rows, var.shape), lanes.positions) * len(columns)
    chosen = {}
    for k in free:
        node = yield index, unroller.lanes(first + k, lanes.present)
        low = graph.constant(0, index.dtype)
        high = graph.constant(choice_counts[k] - 1, index.dtype)
        chosen[k] = graph.lax("clamp", low, node, high) if windows.clamps else node

    result = graph.constant(0 if windows.clamps else op.params["fill_value"], var.dtype)
    for values in product(*(range(choice_counts[k]) for k in free)):
        trial = dict(zip(free, values, strict=True))
        filled = [
            np.full(index.shape[:-1], trial[k]) if known is None else known
            for k, known in enumerate(columns)
        ]
        positions = flat_take(windows.positions(np.stack(filled, axis=-1)), lanes.positions)
        is_selected = graph.table(positions >= 0)
        for k, value in trial.items():
            matches = graph.lax("eq", chosen[k], graph.constant(value, index.dtype))
            is_selected = (
                matches
                if is_selected.equals(True)
                else graph.lax("bitwise_and", is_selected, matches)
            )
        node = yield from unroller.where_present(operand, positions, lanes)
        result = graph.where(is_selected, node, result)
    return result


def _known_column(unroller: Unroller, index: Var, k: int) -> np.ndarray | None:
    """Returns component `k` of a gather's index vectors, or None if it is not known yet."""
    arrays, positions = unroller.arrays, positions_in(index.shape)[..., k]
    column = np.zeros(positions.size, np.int64)
    for source, inside, source_positions in arrays.origins(index, positions.ravel()):
        if not arrays.is_known(source):
            return None
        column[inside] = arrays.value(source).ravel()[source_positions[inside]]
    return column.reshape(positions.shape)
