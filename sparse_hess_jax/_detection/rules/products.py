"""Detection rules for matrix products and convolutions.

Each rule maps the labels of the operands to those of the result. A label is a node of the
dependency graph, or FIXED or ZERO for an element that does not vary (see `tape.py`).
"""

import math

import numpy as np

from ..._program.moves import stack_of_rows
from ..._program.program import Op
from ..tape import FIXED, ZERO, Tape
from ..walk import AbstractValue, Walk, rule
from .reductions import windows

# The most scalar products that are recorded one by one. Past this, a matrix product is described by
# its whole rows and columns, which can only add entries to the pattern.
_TERMS_SPELLED_OUT = 40_000_000
# With one constant factor, more terms are recorded if there are at most this many for each element
# of the varying factor, since the work then stays in proportion to that factor.
_TERMS_PER_ELEMENT = 64


@rule("dot_general", always=True)
def dot_general(walk: Walk, op: Op, lhs: AbstractValue, rhs: AbstractValue) -> np.ndarray | None:
    if not op.outputs[0].inexact:
        return None
    (left_summed, right_summed), (left_batch, right_batch) = op.params["dimension_numbers"]
    left = stack_of_rows(walk.labels(lhs), left_batch, left_summed)
    right = stack_of_rows(walk.labels(rhs), right_batch, right_summed)
    return _row_products(walk.tape, left, right).reshape(op.outputs[0].shape)


@rule("conv_general_dilated")
def convolution(walk: Walk, op: Op, lhs: AbstractValue, rhs: AbstractValue) -> np.ndarray | None:
    if not op.outputs[0].size:
        return None
    params = op.params
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    image, kernel = walk.labels(lhs).transpose(image_axes), walk.labels(rhs).transpose(kernel_axes)
    batch_groups, feature_groups = params["batch_group_count"], params["feature_group_count"]
    groups, channels = batch_groups * feature_groups, kernel.shape[1]
    # The axes become (group, batch, channel, space...). At most one kind of grouping is in use.
    image = image.reshape(batch_groups, -1, feature_groups, channels, *image.shape[2:])
    image = image.swapaxes(1, 2).reshape(groups, -1, *image.shape[3:])
    view = windows(
        image,
        ZERO,
        (1, 1, *kernel.shape[1:]),
        (1, 1, 1, *params["window_strides"]),
        ((0, 0),) * 3 + tuple(params["padding"]),
        (1, 1, 1, *params["lhs_dilation"]),
        (1, 1, 1, *params["rhs_dilation"]),
    )
    width = math.prod(kernel.shape[1:])
    rows = _row_products(
        walk.tape, view.reshape(groups, -1, width), kernel.reshape(groups, -1, width)
    )
    shape = np.array(op.outputs[0].shape)[list(result_axes)]
    result = np.moveaxis(rows, 0, 1).reshape(shape[0], *shape[2:], shape[1])
    return np.moveaxis(result, -1, 1).transpose(np.argsort(result_axes))


def _row_products(tape: Tape, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns the labels of the inner product of each row of `left` with each row of `right`.

    Both operands have the axes (batch, row, summed). The result has (batch, left row, right row).
    """
    shape = (*left.shape[:2], right.shape[1])
    left_varies, right_varies = (side.max(initial=FIXED) >= 0 for side in (left, right))
    if right_varies and not left_varies:
        return _row_products(tape, right, left).swapaxes(1, 2)

    if right_varies and left.size * shape[2] <= _TERMS_SPELLED_OUT:
        return tape.sum(tape.multiply(left[:, :, None], right[:, None]), (3,))[..., 0]
    if right_varies:
        # One product for each summed index holds the Hessian's entries. The results then need only
        # record which variables they depend on.
        tape.roots.append(tape.multiply(tape.sum(left, (1,)), tape.sum(right, (1,))).ravel())
        return tape.add(tape.sum(left, (2,)), tape.sum(right, (2,)).swapaxes(1, 2))

    nonzeros = int(np.count_nonzero(right != ZERO))
    if nonzeros in (0, right.size) or (
        nonzeros * shape[1] > max(_TERMS_SPELLED_OUT, left.size * _TERMS_PER_ELEMENT, nonzeros)
    ):
        return np.broadcast_to(tape.sum(left, (2,)) if nonzeros else np.int32(ZERO), shape)
    batch_element, column, k = np.nonzero(right != ZERO)
    results = (batch_element[:, None] * shape[1] + np.arange(shape[1])) * shape[2] + column[:, None]
    return tape.sum_by(
        results.ravel(), left[batch_element, :, k].ravel(), math.prod(shape)
    ).reshape(shape)
