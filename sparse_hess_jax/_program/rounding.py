"""Finds the operations whose results can jump when their operands are rounded another way.

Compiled code may multiply by a reciprocal or fuse a product into a sum, so `int(t / 0.1)` has no
single value. A sparsity pattern that was read from such a value holds only if evaluation uses the
same value. An "error" here estimates the absolute difference between two compilations of the same
code.
"""

from collections.abc import Sequence

import numpy as np

from .constants import evaluate
from .moves import MOVES
from .program import Op

_STEP_FUNCTIONS = ("floor", "ceil", "round", "sign", "rem", "reduce_precision")
# These primitives are taken to be monotone in each operand, so that two extreme cases bound all
# their results.
_MONOTONE = ("floor", "ceil", "round", "sign", "convert_element_type", "lt", "le", "gt", "ge")
# These primitives add no rounding error: each result is an operand's element, up to its sign, or a
# whole number.
_ADD_NO_ERROR = (
    *MOVES,
    *("gather", "dynamic_slice", "dynamic_update_slice", "select_n", "stop_gradient", "sort"),
    *("neg", "abs", "max", "min", "clamp", "reduce_max", "reduce_min"),
    *("iota", "floor", "ceil", "round", "sign"),
)
_EXACT_ON_WHOLE_NUMBERS = ("add", "add_any", "sub", "mul", "convert_element_type", "reduce_sum")
# The error allowed for two ways to compile a few operations, in units of machine epsilon times the
# size of the numbers.
_UNITS_OF_ERROR = 16


def jumps(op: Op) -> bool:
    """Returns whether the operation, or one nested in it, maps floats to discrete results."""
    if bodies := op.bodies:
        return any(jumps(inner) for body in bodies for inner in body.ops)
    discrete = op.name in _STEP_FUNCTIONS or not all(var.inexact for var in op.outputs)
    return discrete and op.name != "is_finite" and any(var.inexact for var in op.inputs)


def rounding_error(
    op: Op, operands: Sequence[np.ndarray], result: np.ndarray, inherited: float
) -> float:
    """Returns an estimate of the error of `result`. `inherited` is the operands' largest error."""
    if result.dtype.kind not in "fc" or not result.size:
        return 0.0
    if op.name in _ADD_NO_ERROR:
        return 0.0 if op.name in _STEP_FUNCTIONS else inherited
    floats = [array for array in (*operands, result) if array.dtype.kind in "fc"]
    eps = max(float(np.finfo(array.dtype).eps) for array in floats)
    size = max(map(_largest, floats))
    is_exact = op.name in _EXACT_ON_WHOLE_NUMBERS and not inherited and size * eps < 1
    if is_exact and all(np.array_equal(array, np.round(array)) for array in floats):
        return 0.0
    # The inherited error is scaled by how much larger the result is than the operands.
    operand_size = max(map(_largest, floats[:-1]), default=size)
    return max(
        inherited * (size / operand_size if operand_size else 1), _UNITS_OF_ERROR * eps * size
    )


def loop_error(history: np.ndarray) -> float:
    """Returns an estimate of the error of a loop's carry, given one row of it per iteration."""
    if history.dtype.kind not in "fc":
        return 0.0
    return (_UNITS_OF_ERROR + len(history)) * float(np.finfo(history.dtype).eps) * _largest(history)


def is_steady(op: Op, operands: Sequence[np.ndarray], errors: Sequence[float]) -> bool:
    """Returns whether an operation that jumps is sure to keep its result despite the `errors`.

    `errors` bounds how far each operand may move.
    """
    if op.name in ("eq", "ne"):
        return bool((abs(operands[0] - operands[1]) > sum(errors)).all())
    if op.name == "convert_element_type" and op.outputs[0].dtype.kind == "b":
        # This is a comparison with zero, which gives the same on both sides of its jump.
        return bool((abs(operands[0]) > errors[0]).all())
    if op.name not in _MONOTONE:
        return False

    def moved(sign: int) -> np.ndarray:
        # The two sides of a comparison are shifted in opposite directions.
        shifts = [sign * (-1) ** k * error for k, error in enumerate(errors)]
        return evaluate(op, [a + shift for a, shift in zip(operands, shifts, strict=True)])[0]

    return np.array_equal(moved(-1), moved(1))


def _largest(array: np.ndarray) -> float:
    """Returns the largest finite absolute value in `array`, or 0 if there is none."""
    sizes = np.abs(array)
    return float(sizes.max(initial=0, where=np.isfinite(sizes)))
