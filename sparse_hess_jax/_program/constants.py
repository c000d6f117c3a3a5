"""Evaluating the operations whose operands are all known.

JAX compiles each operation that it runs alone, which would dwarf the rest of detection. So NumPy
does the common ones on which both must agree to the last bit, and JAX does the others.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._base.xla import Array, allowing_nans
from .footprint import CALLBACKS
from .moves import MOVES, Windows, box, move, read_at
from .program import Op, Var

_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "square": np.square,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "max": np.maximum,
    "min": np.minimum,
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
    "clamp": lambda low, value, high: np.minimum(np.maximum(low, value), high),
}


def is_plain(var: Var) -> bool:
    """Whether it has a NumPy dtype, as a random key has not."""
    return isinstance(var.dtype, np.dtype)


def known_value(var: Var) -> np.ndarray | None:
    """A constant's value, unless it is traced."""
    if var.value is None or isinstance(var.value, jax.core.Tracer) or not _fits_numpy(var):
        return None
    return to_host(var, var.value)


def can_evaluate(op: Op) -> bool:
    pure = not op.eqn.effects and op.name not in CALLBACKS and not op.name.startswith("empty")
    return pure and all(map(_fits_numpy, op.inputs + op.outputs))


def evaluate(op: Op, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    results: Any = None
    if op.name in MOVES:
        return move(op, operands)
    if all(is_plain(var) and var.dtype.kind in "biuf" for var in op.inputs + op.outputs):
        with np.errstate(all="ignore"):
            results = _in_numpy(op, *operands)
    if results is not None:
        return [np.asarray(results).astype(op.outputs[0].dtype, copy=False)]
    with jax.ensure_compile_time_eval(), allowing_nans():
        return list(map(to_host, op.outputs, op.bind(*map(from_host, op.inputs, operands))))


def to_host(var: Var, value: ArrayLike) -> np.ndarray:
    """A random key becomes one record, so that keys can be moved like any other elements."""
    if is_plain(var):
        return np.asarray(value, var.dtype)
    with jax.ensure_compile_time_eval():
        words = np.asarray(jax.random.key_data(value))
    records = np.empty(var.shape, [("words", words.dtype, words.shape[len(var.shape) :])])
    records["words"] = words
    return records


def from_host(var: Var, array: np.ndarray) -> Array:
    if is_plain(var):
        return array
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(jnp.asarray(array["words"]), dtype=cast(Any, var.dtype))


def _fits_numpy(var: Var) -> bool:
    return is_plain(var) or jax.dtypes.issubdtype(var.dtype, jax.dtypes.prng_key)


def _in_numpy(op: Op, *operands: np.ndarray) -> Any:
    name, result = op.name, op.outputs[0]
    if name in _UFUNCS:
        return _UFUNCS[name](*operands)
    if name == "iota":
        along = np.indices(result.shape, result.dtype, sparse=True)[op.params["dimension"]]
        return np.broadcast_to(along, result.shape)
    if name == "select_n" and len(operands) == 3:
        return np.where(operands[0], operands[2], operands[1])
    if name == "integer_pow" and op.params["y"] == 2:
        return np.square(operands[0])
    if name == "dynamic_slice":
        return operands[0][box(operands[1:], result.shape, operands[0].shape)]
    if name == "gather":
        positions = Windows.of(op).positions(operands[1])
        return read_at(operands[0], positions, 0) if positions.min(initial=0) >= 0 else None
    if name == "convert_element_type" and (result.inexact or not op.inputs[0].inexact):
        return operands[0]
    if name == "div" and result.inexact:
        return np.divide(*operands)
    if name in ("div", "rem") and operands[1].all():
        # XLA rounds towards zero.
        remainder = np.fmod(*operands)
        return remainder if name == "rem" else (operands[0] - remainder) // operands[1]
    return None
