"""Batches for primitives whose native code loops over members."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# For each operand, whether it has a leading axis of members. The result has one if any has.
Batched = tuple[bool, ...]


def members_of(operands: Sequence[Any], batched: Batched) -> tuple[int, ...]:
    return next((o.shape[:1] for o, flag in zip(operands, batched, strict=True) if flag), ())


def whole_like(like: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """The type of a result that lies whole on the same devices as an operand."""
    whole = like.sharding.update(spec=jax.sharding.PartitionSpec())
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole)


def merged_batches(
    call: Callable[..., jax.Array], operands: Sequence[Any], axes: Sequence[Any], batched: Batched
) -> tuple[jax.Array, int]:
    """A batching rule in which nested batches become one. `call` takes `batched=`."""
    outer = next(o.shape[axis] for o, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        o[None] if axis is None else jnp.moveaxis(o, axis, 0)
        for o, axis in zip(operands, axes, strict=True)
    ]
    inner = next((o.shape[1:2] for o, flag in zip(moved, batched, strict=True) if flag), ())
    flags = tuple(flag or axis is not None for flag, axis in zip(batched, axes, strict=True))
    joined = []
    for array, was, flag in zip(moved, batched, flags, strict=True):
        if flag and inner:
            shape = array.shape[1 + was :]
            array = jnp.broadcast_to(array if was else array[:, None], (outer, *inner, *shape))
            array = array.reshape(outer * inner[0], *shape)
        joined.append(array if flag else array[0])
    result = call(*joined, batched=flags)
    return result.reshape(outer, *inner, *result.shape[1:]), 0
