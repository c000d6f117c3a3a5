"""The NumPy function for each operation, which agrees with XLA's up to rounding.

A rule looks at an operation once, and returns a function of its operands alone, since the function
may be called thousands of times. No function writes to an operand. A scalar may be a NumPy scalar
or an array with no dimensions.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

# SciPy loads `special` on first use, which saves time for the programs that do without it.
import scipy
from jax.lax import RoundingMethod

from ..constants import is_understood
from ..moves import MOVES, Windows, as_stack_of_rows
from ..program import Op

Function = Callable[..., Any]

_DTYPES = frozenset(map(np.dtype, "?bhilqBHILQfd"))
# The operations that work element by element, and so can take a scalar in place of an array that
# repeats it. Python's operators are ten times as quick on scalars as NumPy's functions.
ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sign", "square", "sqrt", "cbrt", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "atan2")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "div": operator.truediv,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(low, x), high),
    "erf": lambda x: scipy.special.erf(x),
    "erfc": lambda x: scipy.special.erfc(x),
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, scipy.special.gammaln(x)),
    "digamma": lambda x: scipy.special.digamma(x),
}
# A larger triangular matrix is left to LAPACK, which is then worth compiling a call of.
_LARGEST_SUBSTITUTION = 16
_REDUCTIONS = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


def rule_for(op: Op) -> Function | None:
    """Returns the function for an operation with one result, or None if there is none."""
    if len(op.outputs) != 1 or any(var.dtype not in _DTYPES for var in op.inputs + op.outputs):
        return None
    if op.name in _RULES:
        return _RULES[op.name](op)
    if op.name in ELEMENTWISE:
        # Integers divide in another way, and an integer exponent would widen a float32.
        has_integers = op.name in ("div", "pow") and not all(var.inexact for var in op.inputs)
        return None if op.settings or has_integers else ELEMENTWISE[op.name]
    return None


def _broadcast(op: Op) -> Function | None:
    (operand,), (result,), axes = op.inputs, op.outputs, op.params["broadcast_dimensions"]
    if operand.size == result.size and list(axes) == sorted(axes):
        return _reshape(op)
    if operand.shape:
        return partial(MOVES[op.name], op)
    return partial(np.full, result.shape, dtype=result.dtype)


def _blank(op: Op) -> Function:
    return partial(np.zeros, op.outputs[0].shape, op.outputs[0].dtype)


def _reshape(op: Op) -> Function | None:
    is_transposed = op.name == "reshape" and op.params.get("dimensions") is not None
    return None if is_transposed else operator.methodcaller("reshape", op.outputs[0].shape)


def _slice(op: Op) -> Function:
    starts, limits, strides = (op.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return operator.itemgetter(tuple(map(slice, starts, limits, strides or [1] * len(starts))))


def _concatenate(op: Op) -> Function:
    axis = op.params["dimension"]
    return lambda *arrays: np.concatenate(arrays, axis)


def _pad(op: Op) -> Function | None:
    config, shape, dtype = op.params["padding_config"], op.outputs[0].shape, op.outputs[0].dtype
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    inside = tuple(slice(a, n - b, gap + 1) for (a, b, gap), n in zip(config, shape, strict=True))

    def pad(array: Any, fill: Any) -> Any:
        result = np.full(shape, fill, dtype)
        result[inside] = array
        return result

    return pad


def _round(op: Op) -> Function:
    if op.params["rounding_method"] == RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.rint(x))


def _shift_right(op: Op) -> Function | None:
    # NumPy shifts zeros in only for unsigned integers.
    return operator.rshift if op.outputs[0].dtype.kind == "u" else None


def _position_of(find: Function, op: Op) -> Function:
    (axis,), dtype = op.params["axes"], op.outputs[0].dtype
    return lambda array: find(array, axis).astype(dtype)


def _convert(op: Op) -> Function | None:
    dtype = op.outputs[0].dtype
    # XLA and NumPy differ on floats that lie outside the range of an integer type.
    if op.inputs[0].inexact and dtype.kind in "iu":
        return None
    return operator.methodcaller("astype", dtype) if op.inputs[0].shape else dtype.type


def _select(op: Op) -> Function | None:
    if op.inputs[0].dtype != bool:
        return (
            None if op.inputs[0].shape else lambda k, *cases: cases[max(0, min(k, len(cases) - 1))]
        )
    if len(op.inputs) != 3:
        return None
    if not op.inputs[0].shape:
        return lambda flag, if_false, if_true: if_true if flag else if_false
    return lambda flags, if_false, if_true: np.where(flags, if_true, if_false)


def _integer_power(op: Op) -> Function:
    exponent = op.params["y"]

    def power(x: Any) -> Any:
        # Repeated squaring rounds as XLA does, and is far quicker than NumPy's `power`.
        result = x if exponent else np.ones_like(x)
        for bit in bin(abs(exponent))[3:]:
            result = result * result * x if bit == "1" else result * result
        return 1 / result if exponent < 0 else result

    return power


def _reduce(ufunc: np.ufunc, op: Op) -> Function | None:
    if not op.inputs[0].size:
        return None
    return partial(ufunc.reduce, axis=tuple(op.params["axes"]), dtype=op.outputs[0].dtype)


def _accumulate(ufunc: np.ufunc, op: Op) -> Function:
    axis, dtype = op.params["axis"], op.outputs[0].dtype
    order = (*[slice(None)] * axis, slice(None, None, -1 if op.params["reverse"] else 1))
    return lambda array: ufunc.accumulate(array[order], axis, dtype)[order]


def _dot(op: Op) -> Function | None:
    (left_summed, right_summed), (left_batch, right_batch) = op.params["dimension_numbers"]
    if len({var.dtype for var in op.inputs + op.outputs}) > 1:
        return None
    shape = op.outputs[0].shape
    if (
        not left_batch
        and left_summed == (len(op.inputs[0].shape) - 1,)
        and right_summed == (0,)
        and len(op.inputs[1].shape) <= 2
    ):
        return np.matmul
    left_axes, left_shape = as_stack_of_rows(op.inputs[0].shape, left_batch, left_summed)
    right_axes, right_shape = as_stack_of_rows(op.inputs[1].shape, right_batch, right_summed)

    def dot(left: Any, right: Any) -> Any:
        left = left.transpose(left_axes).reshape(left_shape)
        return (left @ right.transpose(right_axes).reshape(right_shape).mT).reshape(shape)

    return dot


def _cholesky(_: Op) -> Function:
    def factor(matrix: np.ndarray) -> np.ndarray:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            # In a batch, only the matrices that are not positive definite get NaN.
            return (
                np.stack(list(map(factor, matrix)))
                if matrix.ndim > 2
                else np.full_like(matrix, np.nan)
            )

    return factor


def _triangular_solve(op: Op) -> Function | None:
    """Returns a substitution row by row, which handles a whole batch of small matrices at once."""
    size, options = op.inputs[0].shape[-1], op.params
    if size > _LARGEST_SUBSTITUTION:
        return None
    # Solving from the right is solving with the transposes from the left.
    is_transposed = options["transpose_a"] == options["left_side"]
    is_lower = options["lower"] != is_transposed

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, x = a.mT if is_transposed else a, np.array(b if options["left_side"] else b.mT)
        for k in range(size) if is_lower else reversed(range(size)):
            if not options["unit_diagonal"]:
                x[..., k, :] /= a[..., k, k, None]
            rest = slice(k + 1, size) if is_lower else slice(0, k)
            if rest.start < rest.stop:
                x[..., rest, :] -= a[..., rest, k, None] * x[..., k, None, :]
        return x if options["left_side"] else x.mT

    return solve


class _Positions:
    """Finds where a gather reads or a scatter writes. The last answer is kept for equal indices.

    A position that is out of bounds becomes the operand's size, one past its last element.
    """

    def __init__(self, op: Op) -> None:
        self._windows, self._size = Windows.of(op), op.inputs[0].size
        self._last: tuple[bytes | None, Any, bool] = None, None, False

    def __call__(self, indices: np.ndarray) -> tuple[np.ndarray, bool]:
        """Returns the flat positions, and whether any is out of bounds."""
        last, given = self._last, indices.tobytes()
        if given != last[0]:
            positions = self._windows.positions(np.asarray(indices))
            is_outside = positions < 0
            places = np.array(np.where(is_outside, self._size, positions), order="C")
            self._last = last = given, places, bool(is_outside.any())
        return last[1:]


def _gather(op: Op) -> Function | None:
    if not is_understood(op) or not op.inputs[0].size:
        return None
    find, fill = _Positions(op), np.array(op.params["fill_value"] or 0, op.outputs[0].dtype)

    def gather(array: Any, indices: Any) -> Any:
        positions, has_outside = find(indices)
        return (np.append(array, fill) if has_outside else array).take(positions)

    return gather


def _scatter(ufunc: np.ufunc | None, op: Op) -> Function | None:
    """Returns the function that combines updates with an array by `ufunc`, or overwrites it."""
    if ufunc is None and op.params["update_jaxpr"] is not None:
        return None
    find, shape, dtype = _Positions(op), op.outputs[0].shape, op.outputs[0].dtype

    def scatter(array: Any, indices: Any, updates: Any) -> Any:
        # One more element takes the updates that are out of bounds.
        positions, result = find(indices)[0].ravel(), np.zeros(math.prod(shape) + 1, dtype)
        result[:-1] = array.ravel()
        if ufunc is None:
            result[positions] = updates.ravel()
        else:
            ufunc.at(result, positions, updates.ravel())
        return result[:-1].reshape(shape)

    return scatter


_RULES: dict[str, Callable[[Op], Function | None]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "pad": _pad,
    "transpose": lambda op: operator.methodcaller("transpose", op.params["permutation"]),
    "concatenate": _concatenate,
    **dict.fromkeys(("stack", "rev"), lambda op: partial(MOVES[op.name], op)),
    **dict.fromkeys(("empty", "empty2"), _blank),
    "round": _round,
    "shift_right_logical": _shift_right,
    "argmax": partial(_position_of, np.argmax),
    "argmin": partial(_position_of, np.argmin),
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "convert_element_type": _convert,
    "select_n": _select,
    "integer_pow": _integer_power,
    "dot_general": _dot,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, np.add),
    "scatter-sub": partial(_scatter, np.subtract),
    **{f"reduce_{name}": partial(_reduce, ufunc) for name, ufunc in _REDUCTIONS.items()},
    "cumsum": partial(_accumulate, np.add),
    "cumprod": partial(_accumulate, np.multiply),
}
