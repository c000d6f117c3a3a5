"""Warns of known indices that lie outside their array, which JAX silently clamps or drops."""

import numpy as np
from jax.lax import GatherScatterMode

from .._program.moves import Windows
from .._program.program import Op


def describe_bad_indices(op: Op, indices: list[np.ndarray]) -> str:
    """Returns a warning if an index of `op` is out of range, and otherwise an empty string.

    Plain indexing promises that its indices are in range. The other modes are also how padding is
    written on purpose, so they are reported only for indices that run from 1 to the length. A read
    that asks for zeros is never reported.
    """
    if op.name == "dynamic_slice":
        shapes = zip(indices, op.inputs[0].shape, op.outputs[0].shape, strict=True)
        # A longer window is often meant to stop at the edge.
        columns = [(index, length) for index, length, size in shapes if size == 1]
        is_promised = True
    elif op.params.get("fill_value") == 0 or _is_counting(op):
        return ""
    else:
        windows = Windows.of(op)
        columns = [
            (indices[0][..., k], windows.shape[axis])
            for k, axis in enumerate(windows.indexed_axes)
            if windows.sizes[axis] == 1
        ]
        is_promised = op.params["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS
    for column, length in columns:
        if not column.size:
            continue
        low, high = int(column.min()), int(column.max())
        if low >= 0 and high < length:
            continue
        # Indices seem counted from 1 if they span 1 to the length and hit most of those values.
        counts_from_one = (low, high) == (1, length) and 2 * np.unique(column).size > length
        if is_promised or counts_from_one:
            return _message(op, high if high >= length else low - length, length, counts_from_one)
    return ""


def _is_counting(op: Op) -> bool:
    """Returns whether `op` scatters into an integer array.

    JAX's own `nonzero` and `repeat` count into integer bins that way, and drop the last bin on
    purpose.
    """
    return op.name.startswith("scatter") and np.issubdtype(op.outputs[0].dtype, np.integer)


def _message(op: Op, index: int, length: int, counts_from_one: bool) -> str:
    remedy = (
        "The indices seem to be counted from 1: subtract 1."
        if counts_from_one
        else "Correct it or, if it is padding, write x.at[indices].get(mode='fill', fill_value=0)."
    )
    return (
        f"The index {index:,} at {op.location} is out of range for an axis of length {length:,}. "
        f"JAX silently clamps or drops such an index. {remedy}"
    )
