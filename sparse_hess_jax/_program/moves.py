"""NumPy versions of the operations that only move elements, such as slices and gathers.

Running them on constants gives values. Running them on labels, which are integers that stand for
the operands' elements, tells where each element of the result came from.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.lax import GatherScatterMode

from .program import Op

AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array)


def _broadcast(op: Op, array: np.ndarray) -> np.ndarray:
    shape = op.outputs[0].shape
    sizes = dict(zip(op.params["broadcast_dimensions"], array.shape, strict=True))
    array = array.transpose(np.argsort(op.params["broadcast_dimensions"]))
    return np.broadcast_to(array.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _reshape(op: Op, array: np.ndarray) -> np.ndarray:
    order = op.params.get("dimensions") if op.name == "reshape" else None
    return (array if order is None else array.transpose(order)).reshape(op.outputs[0].shape)


def _slice(op: Op, array: np.ndarray) -> np.ndarray:
    strides = op.params["strides"] or (1,) * array.ndim
    return array[tuple(map(slice, op.params["start_indices"], op.params["limit_indices"], strides))]


def pad(array: np.ndarray, fill: Any, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Pads as `lax.pad` does, by (low, high, interior) for each axis. Negative padding crops."""
    shape, inside, kept = [], [], []
    for size, (low, high, interior) in zip(array.shape, config, strict=True):
        span = max(0, size + (size - 1) * interior)
        shape.append(max(low, 0) + span + max(high, 0))
        inside.append(slice(max(low, 0), max(low, 0) + span, interior + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(inside)] = array
    return padded[tuple(kept)]


# The primitives whose moves depend on no index operand. Each function takes the operation and its
# operands, and returns one array or a list of arrays.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "transpose": lambda op, array: array.transpose(op.params["permutation"]),
    "rev": lambda op, array: np.flip(array, op.params["dimensions"]),
    "pad": lambda op, array, fill: pad(array, fill, op.params["padding_config"]),
    "concatenate": lambda op, *arrays: np.concatenate(arrays, op.params["dimension"]),
    "stack": lambda op, *arrays: np.stack(arrays, op.params["axis"]),
    "unstack": lambda op, array: list(np.moveaxis(array, op.params["axis"], 0)),
    "split": lambda op, a: np.split(a, np.cumsum(op.params["sizes"])[:-1], op.params["axis"]),
    "tile": lambda op, array: np.tile(array, op.params["reps"]),
}
MOVES |= dict.fromkeys(
    (
        "copy",
        "device_put",
        "name",
        "optimization_barrier",
        "pvary",
        "reshard",
        "sharding_constraint",
        "stage",
    ),
    lambda op, *arrays: list(arrays),
)


def move(op: Op, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns the list of results of an operation in `MOVES`."""
    result = MOVES[op.name](op, *arrays)
    return [np.asarray(array) for array in (result if isinstance(result, list) else [result])]


def stack_of_rows(array: AnyArray, batch: Sequence[int], summed: Sequence[int]) -> AnyArray:
    """Reshapes an operand of `dot_general` to three axes: batch, free and summed."""
    axes, shape = as_stack_of_rows(array.shape, batch, summed)
    return array.transpose(axes).reshape(shape)


def as_stack_of_rows(
    shape: Sequence[int], batch: Sequence[int], summed: Sequence[int]
) -> tuple[tuple[int, ...], list[int]]:
    """Returns the order of axes and the new shape that `stack_of_rows` gives to this shape."""
    free = [axis for axis in range(len(shape)) if axis not in (*batch, *summed)]
    lengths = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return (*batch, *free, *summed), lengths


def summed_length(op: Op) -> int:
    """Returns how many products a `dot_general` adds into each element of its result."""
    (summed, _), _ = op.params["dimension_numbers"]
    return math.prod(op.inputs[0].shape[axis] for axis in summed)


def dynamic_slice_window(
    starts: Sequence[Any], sizes: Sequence[int], shape: Sequence[int]
) -> tuple[slice, ...]:
    """Returns the window of a dynamic slice, shifted to lie inside an array of `shape`."""
    firsts = [
        min(max(int(s), 0), n - size) for s, size, n in zip(starts, sizes, shape, strict=True)
    ]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


class Windows(NamedTuple):
    """A gather or a scatter, described as windows into its first operand."""

    # The shape of the operand, and the size of a window along each of its axes.
    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    # The axes of the gathered result, or of the scattered updates, that run within a window.
    window_axes: tuple[int, ...]
    # The operand's collapsed and batch axes, which have no counterpart among `window_axes`.
    dropped_axes: tuple[int, ...]
    # The operand's axis for each component of an index vector.
    indexed_axes: tuple[int, ...]
    # Pairs of a batch axis of the operand and the matching axis of the indices.
    batch_axes: tuple[tuple[int, int], ...]
    # Whether a window that is out of bounds is shifted inside. Otherwise it is dropped.
    clamps: bool

    @classmethod
    def of(cls, op: Op) -> "Windows":
        window_axes, collapsed, indexed, batch, index_batch = op.params["dimension_numbers"]
        shape, dropped, mode = op.inputs[0].shape, (*collapsed, *batch), op.params["mode"]
        if op.name == "gather":
            sizes, clamps = op.params["slice_sizes"], mode != GatherScatterMode.FILL_OR_DROP
        else:
            lengths = (op.inputs[2].shape[axis] for axis in window_axes)
            sizes = tuple(1 if axis in dropped else next(lengths) for axis in range(len(shape)))
            clamps = mode == GatherScatterMode.CLIP
        pairs = tuple(zip(batch, index_batch, strict=True))
        return cls(shape, sizes, window_axes, dropped, indexed, pairs, clamps)

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """Returns each gathered or scattered element's flat position in the operand.

        The position is -1 if the element's window is out of bounds and is not clamped.
        """
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        start = np.zeros(indices.shape[:-1], np.int64)
        outside = np.zeros(start.shape, bool)
        for column, axis in enumerate(self.indexed_axes):
            index = indices[..., column]
            if index.dtype == np.uint64:
                # The largest unsigned indices would turn negative as int64.
                index = np.minimum(index, np.iinfo(np.int64).max)
            index = index.astype(np.int64, copy=False)
            clamped = np.clip(index, 0, self.shape[axis] - self.sizes[axis])
            outside |= clamped != index
            start += clamped * strides[axis]
        for axis, index_axis in self.batch_axes:
            start += np.indices(start.shape, sparse=True)[index_axis] * strides[axis]
        offsets = np.zeros((), np.int64)
        for axis, size in enumerate(self.sizes):
            if axis not in self.dropped_axes:
                offsets = np.add.outer(offsets, np.arange(size) * strides[axis])
        positions = np.asarray(np.add.outer(start, offsets))
        if not self.clamps:
            positions[outside] = -1
        return np.moveaxis(positions, range(start.ndim, positions.ndim), self.window_axes)


def read_at(array: np.ndarray, positions: np.ndarray, fill: Any) -> np.ndarray:
    """Returns the elements at the flat `positions`, with `fill` where a position is -1."""
    if not array.size:
        return np.full(positions.shape, fill, array.dtype)
    values = np.asarray(array.ravel()[positions])
    if positions.min(initial=0) < 0:
        values[positions < 0] = fill
    return values


def source_labels(op: Op, labels: Sequence[np.ndarray], known: Sequence[np.ndarray]) -> np.ndarray:
    """Returns the label of the operand element that each element of the result is a copy of.

    The operation is a gather, an overwriting scatter, a dynamic slice or update, or a `select_n`.
    Both sequences have one item for each operand: `labels` is read for the data, and `known` for
    the values of the indices or the selector. An element that a gather fills in gets the label -1.
    """
    if op.name == "gather":
        operand, indices = labels[0], known[1]
        return read_at(operand, Windows.of(op).positions(indices), -1)
    if op.name == "dynamic_slice":
        operand, starts = labels[0], known[1:]
        return operand[dynamic_slice_window(starts, op.outputs[0].shape, operand.shape)]
    if op.name == "select_n":
        selector, cases = known[0], list(labels[1:])
        return np.select([selector == k for k in range(len(cases))], cases, cases[-1])
    result = labels[0].copy()
    if op.name == "dynamic_update_slice":
        update, starts = labels[1], known[2:]
        result[dynamic_slice_window(starts, update.shape, result.shape)] = update
    elif op.name == "scatter":
        indices, updates = known[1], labels[2]
        targets = Windows.of(op).positions(indices)
        result.flat[targets[targets >= 0]] = updates[targets >= 0]
    return result


def is_unambiguous(op: Op, indices: np.ndarray) -> bool:
    """Returns whether a gather or a scatter, and its derivatives, only copy definite elements."""
    windows = Windows.of(op)
    if op.name == "scatter":
        # Which of two writes to one place wins is not defined.
        places = windows.positions(indices)
        repeats = np.bincount(places[places >= 0]).max(initial=0) > 1
        return op.params["update_jaxpr"] is None and not repeats
    if op.params["mode"] != GatherScatterMode.PROMISE_IN_BOUNDS:
        return True
    # JAX clamps an index that is out of bounds, but drops it from the gradient.
    return bool(windows._replace(clamps=False).positions(indices).min(initial=0) >= 0)
