"""Constant folding: evaluates the operations whose operands are all known.

JAX compiles each operation that it runs alone, which would take far longer than the rest of
sparsity detection. So NumPy runs the common operations on which it must agree with XLA to the last
bit, and JAX runs the others.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._base.xla import Array, allowing_nans
from .footprint import CALLBACKS
from .moves import MOVES, Windows, dynamic_slice_window, move, read_at
from .program import Op, Var


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the maximum as XLA does, with -0.0 below 0.0. NumPy may return either zero."""
    result = np.maximum(a, b)
    return np.where((a == 0) & (b == 0), a + b, result) if result.dtype.kind == "f" else result


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return -_maximum(-a, -b) if a.dtype.kind == "f" else np.minimum(a, b)


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sign": lambda value: np.where(value == 0, value, np.sign(value)),
    "square": np.square,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "max": _maximum,
    "min": _minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "stop_gradient": np.asarray,
    "clamp": lambda low, value, high: _minimum(_maximum(low, value), high),
}
# For each primitive, the parameters whose meaning this package knows. An operation that sets any
# other parameter is left to JAX.
_UNDERSTOOD = {
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "convert_element_type": {"new_dtype"},
    "device_put": {"devices", "srcs", "copy_semantics"},
    "dynamic_slice": {"slice_sizes"},
    "gather": {
        *("dimension_numbers", "slice_sizes", "mode", "fill_value"),
        *("unique_indices", "indices_are_sorted"),
    },
    "integer_pow": {"y"},
    "iota": {"dtype", "shape", "dimension"},
    "name": {"name"},
    "pad": {"padding_config"},
    "reshape": {"new_sizes", "dimensions"},
    "rev": {"dimensions"},
    "round": {"rounding_method"},
    "slice": {"start_indices", "limit_indices", "strides"},
    "split": {"sizes", "axis"},
    "squeeze": {"dimensions"},
    "stack": {"axis"},
    "tile": {"reps"},
    "transpose": {"permutation"},
    "unstack": {"axis"},
}
# These primitives only say how an array lies on the devices, whatever their parameters.
_PLACING = ("pvary", "reshard", "sharding_constraint")
# These primitives do no floating-point arithmetic, so they keep subnormal numbers.
_COPYING = ("iota", "select_n", "dynamic_slice", "gather", "stop_gradient")


def has_numpy_dtype(var: Var) -> bool:
    """Returns whether the array has a NumPy dtype. An array of random keys does not."""
    return isinstance(var.dtype, np.dtype)


def known_value(var: Var) -> np.ndarray | None:
    """Returns a constant's value in NumPy, or None if `var` has no concrete value that fits."""
    if var.value is None or isinstance(var.value, jax.core.Tracer) or not _fits_numpy(var):
        return None
    return to_host(var, var.value)


def can_evaluate(op: Op) -> bool:
    """Returns whether the operation is pure, with defined results and arrays that fit in NumPy."""
    pure = not op.eqn.effects and op.name not in CALLBACKS and not op.name.startswith("empty")
    return pure and all(map(_fits_numpy, op.inputs + op.outputs))


def is_understood(op: Op) -> bool:
    """Returns whether our own code for the primitive takes account of every parameter set."""
    return op.name in _PLACING or op.settings.keys() <= _UNDERSTOOD.get(op.name, set())


def evaluate_in_numpy(op: Op, operands: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Returns the operation's results, or None unless NumPy is sure to give the same as XLA."""
    if not is_understood(op):
        return None
    if op.name in MOVES:
        return move(op, operands)
    return None if (result := _if_numpy_agrees(op, operands)) is None else [result]


def evaluate(op: Op, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Returns the operation's results on known operands, even inside a trace."""
    if (in_numpy := evaluate_in_numpy(op, operands)) is not None:
        return in_numpy
    with jax.ensure_compile_time_eval(), allowing_nans():
        results = op.bind_as_given(*map(from_host, op.inputs, operands))
        return list(map(to_host, op.outputs, results))


def to_host(var: Var, value: ArrayLike) -> np.ndarray:
    """Converts a value of `var` to a NumPy array.

    Each random key becomes one structured element, so that keys can be moved like any other
    elements.
    """
    if has_numpy_dtype(var):
        return np.asarray(value, var.dtype)
    with jax.ensure_compile_time_eval():
        words = np.asarray(jax.random.key_data(value))
    records = np.empty(var.shape, [("words", words.dtype, words.shape[len(var.shape) :])])
    records["words"] = words
    return records


def from_host(var: Var, array: np.ndarray) -> Array:
    """Undoes `to_host`, so that JAX can take the array as an operand."""
    if has_numpy_dtype(var):
        return array
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(jnp.asarray(array["words"]), impl=_generator_of(var.dtype))


@cache
def _generator_of(key_dtype: Any) -> Any:
    """Returns the generator behind a dtype of random keys. JAX 0.10.0 tells it only for keys."""
    found = []
    jax.eval_shape(
        lambda key: found.append(jax.random.key_impl(key)), jax.ShapeDtypeStruct((), key_dtype)
    )
    return found[0]


def _fits_numpy(var: Var) -> bool:
    return has_numpy_dtype(var) or jax.dtypes.issubdtype(var.dtype, jax.dtypes.prng_key)


def _if_numpy_agrees(op: Op, operands: Sequence[np.ndarray]) -> np.ndarray | None:
    """Returns the result computed by NumPy, or None unless it is sure to equal XLA's."""
    if not all(has_numpy_dtype(var) and var.dtype.kind in "biuf" for var in op.inputs + op.outputs):
        return None
    with np.errstate(all="ignore"):
        result = _in_numpy(op, *operands)
        if result is None:
            return None
        result = np.asarray(result).astype(op.outputs[0].dtype, copy=False)
    # XLA's arithmetic may take a subnormal number for zero.
    may_flush = op.name not in _COPYING and any(map(_has_subnormals, [*operands, result]))
    return None if may_flush else result


def _has_subnormals(array: np.ndarray) -> bool:
    if array.dtype.kind != "f":
        return False
    # A broadcast array repeats its elements, and each needs to be checked only once.
    distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return bool(((np.abs(distinct) < np.finfo(array.dtype).tiny) & (distinct != 0)).any())


def _in_numpy(op: Op, *operands: np.ndarray) -> Any:
    """Returns NumPy's result, before the cast to the output dtype, or None for a case it lacks."""
    name, result = op.name, op.outputs[0]
    if name in _UFUNCS:
        return _UFUNCS[name](*operands)
    if name == "iota":
        counter = np.indices(result.shape, result.dtype, sparse=True)[op.params["dimension"]]
        return np.broadcast_to(counter, result.shape)
    if name == "select_n" and len(operands) == 3:
        condition, if_false, if_true = operands
        return np.where(condition, if_true, if_false)
    if name == "integer_pow" and op.params["y"] == 2:
        return np.square(operands[0])
    if name == "dynamic_slice":
        array, *starts = operands
        return array[dynamic_slice_window(starts, result.shape, array.shape)]
    if name == "gather":
        array, indices = operands
        positions = Windows.of(op).positions(indices)
        return read_at(array, positions, 0) if positions.min(initial=0) >= 0 else None
    if name == "convert_element_type" and (result.inexact or not op.inputs[0].inexact):
        return operands[0]
    if name == "div" and result.inexact:
        return np.divide(*operands)
    if name in ("div", "rem") and operands[1].all():
        # XLA's integer division rounds towards zero, whereas NumPy's rounds down.
        remainder = np.fmod(*operands)
        return remainder if name == "rem" else (operands[0] - remainder) // operands[1]
    return None
