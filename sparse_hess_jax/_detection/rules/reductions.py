"""Detection rules for operations along axes and over windows.

Each rule maps the labels of the operands to those of the result. A label is a node of the
dependency graph, or FIXED or ZERO for an element that does not vary (see `tape.py`).
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._program.moves import pad
from ..._program.program import Op
from ..tape import FIXED
from ..walk import AbstractValue, Walk, rule


@rule("reduce_sum", "reduce_max", "reduce_min")
def reduce_linearly(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray:
    return walk.tape.sum(walk.labels(operand), tuple(op.params["axes"])).reshape(
        op.outputs[0].shape
    )


@rule("reduce_prod")
def reduce_product(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray:
    """Multiplies the factors in pairs, so that no factor is coupled with itself."""
    axes = op.params["axes"]
    count = math.prod(operand.shape[axis] for axis in axes)
    factors = np.moveaxis(walk.labels(operand), axes, range(len(axes)))
    factors = factors.reshape(count, *op.outputs[0].shape)
    while len(factors) > 1:
        half = len(factors) // 2
        paired = walk.tape.multiply(factors[:half], factors[half : 2 * half])
        factors = np.concatenate([paired, factors[2 * half :]])
    return factors[0]


@rule("reduce")
def reduce_by_any_function(walk: Walk, op: Op, *operands: AbstractValue) -> np.ndarray:
    labels = walk.tape.add(*map(walk.labels, operands))
    summed = walk.tape.sum(labels, tuple(op.params["dimensions"]))
    return walk.tape.curve(summed.reshape(op.outputs[0].shape))


@rule("cumsum", "cummax", "cummin", "cumprod", "cumlogsumexp")
def cumulative(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray:
    axis, direction = op.params["axis"], -1 if op.params["reverse"] else 1
    labels = walk.tape.running_sum(np.moveaxis(walk.labels(operand), axis, -1)[..., ::direction])
    labels = np.moveaxis(labels[..., ::direction], -1, axis)
    return walk.tape.curve(labels) if op.name in ("cumprod", "cumlogsumexp") else labels


@rule("sort")
def sort(walk: Walk, op: Op, *operands: AbstractValue) -> list[np.ndarray]:
    """Lets each result depend on its whole axis, unless the order is known exactly."""
    axis, keys = op.params["dimension"], operands[: op.params["num_keys"]]
    exact = [key.known.array for key in keys if key.known and key.is_known and not key.known.error]
    if len(exact) < len(keys) or not op.params["is_stable"]:
        return [walk.tape.sum(walk.labels(operand), (axis,)) for operand in operands]
    # With known keys, as in a shuffle, the sort is a fixed permutation.
    for key in keys:
        walk.read(key)
    order = np.lexsort(exact[::-1], axis)
    return [np.take_along_axis(walk.labels(operand), order, axis) for operand in operands]


@rule("top_k")
def top_k(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray:
    return walk.tape.sum(walk.labels(operand), (op.params.get("axis", -1),))


@rule("fft")
def fourier(walk: Walk, op: Op, operand: AbstractValue) -> np.ndarray:
    return walk.tape.sum(walk.labels(operand), tuple(range(-len(op.params["fft_lengths"]), 0)))


def windows(
    labels: np.ndarray,
    fill: int,
    sizes: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    base_dilation: Sequence[int],
    window_dilation: Sequence[int],
) -> np.ndarray:
    """Returns a view of the sliding windows over `labels`, which are padded with `fill`.

    The first half of the view's axes selects a window, and the second half an element of that
    window.
    """
    config = [(*sides, gap - 1) for sides, gap in zip(padding, base_dilation, strict=True)]
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, window_dilation, strict=True)]
    view = sliding_window_view(pad(labels, fill, config), spans)
    return view[tuple(slice(None, None, step) for step in (*strides, *window_dilation))]


@rule("reduce_window_sum", "reduce_window_max", "reduce_window_min", "reduce_window")
@rule("select_and_gather_add")
def reduce_window(walk: Walk, op: Op, *operands: AbstractValue) -> np.ndarray | None:
    if not op.outputs[0].size:
        return None
    # The second operand of a pooling derivative only picks the element.
    used = operands[:1] if op.name == "select_and_gather_add" else operands
    labels = walk.tape.add(*map(walk.labels, used))
    names = ("window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation")
    view = windows(labels, FIXED, *(op.params[name] for name in names))
    summed = walk.tape.sum(view, tuple(range(labels.ndim, view.ndim))).reshape(op.outputs[0].shape)
    if op.name != "reduce_window":
        return np.maximum(summed, FIXED)
    initial = map(walk.labels, operands[len(operands) // 2 :])
    return walk.tape.curve(walk.tape.add(summed, *initial))


@rule("select_and_scatter_add")
def unpool(walk: Walk, op: Op, source: AbstractValue, operand: AbstractValue) -> np.ndarray:
    """Handles the gradient of a max-pool, where a window's value may go to any of its elements."""
    size, undilated = math.prod(operand.shape), (1,) * len(operand.shape)
    sizes, strides = op.params["window_dimensions"], op.params["window_strides"]
    places = np.arange(size).reshape(operand.shape)
    view = windows(places, -1, sizes, strides, op.params["padding"], undilated, undilated)
    arriving = np.broadcast_to(walk.labels(source).reshape(source.shape + undilated), view.shape)
    return walk.tape.sum_by(view[view >= 0], arriving[view >= 0], size).reshape(operand.shape)
