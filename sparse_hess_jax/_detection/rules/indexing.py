"""Detection rules for operations that move elements.

Moving elements moves their labels. A label is a node of the dependency graph, or FIXED or ZERO for
an element that does not vary (see `tape.py`). Where an index is unknown, any element along its axis
may be meant, so that axis is summed over.
"""

import numpy as np

from ..._program.constants import has_numpy_dtype
from ..._program.moves import MOVES, Windows, dynamic_slice_window, move, read_at
from ..._program.program import Op
from ..tape import FIXED, ZERO
from ..walk import HOLE, AbstractValue, Walk, computed_from, rule


@rule(*MOVES, always=True)
def rearrange(
    walk: Walk, op: Op, *operands: AbstractValue
) -> list[AbstractValue] | list[np.ndarray] | None:
    """Moves the operands' labels as `op` moves elements, or the known parts of integer arrays."""
    if len(operands) == len(op.outputs) > 1:
        return list(operands)
    if all(o.labels is None and o.known is None for o in operands) or not has_numpy_dtype(
        op.inputs[0]
    ):
        return None
    if op.outputs[0].inexact:
        labels = [walk.labels(operand) for operand in operands]
        joins_broadcasts = len(labels) > 1 and not any(any(array.strides[:1]) for array in labels)
        return [_as_broadcast(moved) if joins_broadcasts else moved for moved in move(op, labels)]
    if op.outputs[0].dtype.kind != "i":
        return None
    # Partly known indices are kept, with `HOLE` for each unknown element. In
    # `a[arange(n), argmax(b)]` the known column of indices keeps the rows apart.
    parts = [
        o.known.array.astype(np.int64) if o.known else np.full(o.shape, HOLE) for o in operands
    ]
    results = [computed_from(operands, array, operands) for array in move(op, parts)]
    return [result.with_known_fields(has_holes=True) for result in results]


def _as_broadcast(labels: np.ndarray) -> np.ndarray:
    """Returns `labels` as a broadcast of one row if all rows are equal.

    The tape then records only that row. Rows are equal after a gather by unknown indices.
    """
    is_repeated = labels.ndim and (labels == labels[:1]).all()
    return np.broadcast_to(labels[:1], labels.shape) if is_repeated else labels


def _read_indices(
    walk: Walk, windows: Windows, value: AbstractValue
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Returns the indices with zeros in their unknown columns, and the axes that those index."""
    indices = walk.read(value)
    if indices is None:
        walk.findings.notes.add(
            "Some indices are not known before the call, so any element may be meant. If they "
            "are arguments, pass them as integer arrays and prepare outside jit. If they are "
            "drawn with a key that never changes, close over it."
        )
        return np.zeros(value.shape, int), windows.indexed_axes
    if value.is_known:
        return indices, ()
    is_unknown = (indices == HOLE).any(axis=tuple(range(indices.ndim - 1)))
    axes = tuple(np.array(windows.indexed_axes, int)[is_unknown].tolist())
    return np.where(is_unknown, 0, indices), axes


def _depend_on_whole_axes(
    walk: Walk, labels: np.ndarray, axes: tuple[int, ...], shape: tuple[int, ...]
) -> np.ndarray:
    """Returns labels of `shape` in which each element depends on all `labels` along `axes`."""
    return np.broadcast_to(walk.tape.sum(labels, axes), shape) if axes else labels


@rule("gather", always=True)
def gather(walk: Walk, op: Op, operand: AbstractValue, index: AbstractValue) -> np.ndarray | None:
    if operand.labels is None:
        return None
    if index.known and index.known.sources & walk.ignored:
        return np.array(ZERO, np.int32)
    windows = Windows.of(op)
    indices, unknown_axes = _read_indices(walk, windows, index)
    labels = _depend_on_whole_axes(walk, operand.labels, unknown_axes, operand.shape)
    fill = ZERO if op.params["fill_value"] == 0 else FIXED
    result = read_at(labels, windows.positions(indices), fill)
    return _as_broadcast(np.maximum(result, fill)) if unknown_axes else result


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
@rule("scatter", "scatter-add", always=True)
def scatter(
    walk: Walk, op: Op, operand: AbstractValue, index: AbstractValue, updates: AbstractValue
) -> np.ndarray | None:
    if not op.outputs[0].inexact or not (operand.varies or updates.varies or operand.known):
        return None
    tape, windows, old = walk.tape, Windows.of(op), walk.labels(operand)
    indices, unknown_axes = _read_indices(walk, windows, index)
    positions = windows.positions(indices)
    inside = positions >= 0
    arriving = tape.sum_by(positions[inside], walk.labels(updates)[inside], old.size)
    arriving = _depend_on_whole_axes(walk, arriving.reshape(old.shape), unknown_axes, old.shape)
    written = np.zeros(old.size, bool)
    written[positions[inside]] = True
    hit = written.reshape(old.shape).any(axis=unknown_axes, keepdims=True)

    applies_function = op.name == "scatter" and op.params["update_jaxpr"] is not None
    if op.name == "scatter-mul" or applies_function:
        return np.where(hit, tape.curve(tape.add(old, arriving)), old)
    if op.name == "scatter" and not unknown_axes:
        return np.where(hit, arriving, old)
    return tape.add(old, arriving)


def _read_starts(
    walk: Walk, starts: tuple[AbstractValue, ...]
) -> tuple[list[int], tuple[int, ...]]:
    """Returns a slice's starts, with 0 for each unknown start, and the axes of unknown starts."""
    known_starts = [walk.read(start) if start.is_known else None for start in starts]
    unknown_axes = tuple(axis for axis, start in enumerate(known_starts) if start is None)
    return [0 if start is None else int(start) for start in known_starts], unknown_axes


@rule("dynamic_slice", always=True)
def dynamic_slice(
    walk: Walk, op: Op, operand: AbstractValue, *starts: AbstractValue
) -> np.ndarray | None:
    if operand.labels is None:
        return None
    shape = op.outputs[0].shape
    firsts, unknown_axes = _read_starts(walk, starts)
    # A window as long as its axis cannot move.
    unknown_axes = tuple(axis for axis in unknown_axes if shape[axis] < operand.shape[axis])
    return _depend_on_whole_axes(walk, operand.labels, unknown_axes, operand.shape)[
        dynamic_slice_window(firsts, shape, operand.shape)
    ]


@rule("dynamic_update_slice")
def dynamic_update(
    walk: Walk, op: Op, operand: AbstractValue, update: AbstractValue, *starts: AbstractValue
) -> np.ndarray:
    firsts, unknown_axes = _read_starts(walk, starts)
    unknown_axes = tuple(axis for axis in unknown_axes if update.shape[axis] < operand.shape[axis])
    sizes = tuple(operand.shape[k] if k in unknown_axes else n for k, n in enumerate(update.shape))
    window, result = dynamic_slice_window(firsts, sizes, operand.shape), walk.labels(operand).copy()
    arriving = _depend_on_whole_axes(walk, walk.labels(update), unknown_axes, sizes)
    result[window] = walk.tape.add(result[window], arriving) if unknown_axes else arriving
    return result
