"""Keeps what a caller has passed, without holding on to the caller's arrays.

The caller may donate or overwrite its arrays as soon as the call has returned.
"""

from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .call import Call
from .dtypes import with_weak_type


class SampleCall:
    """A record of a call's arguments that is enough to trace the function again.

    Integer and boolean arrays are copied, since a sparsity pattern can depend on their values. Of a
    floating array, only the shape and type are kept.
    """

    def __init__(self, call: Call) -> None:
        leaves, tree = jax.tree.flatten(call)
        self._tree: PyTreeDef = tree
        self._leaves = list(map(_as_stored, leaves))

    def call(self) -> Call:
        """Returns the call, with zeros in place of its floating arrays.

        Shapes alone would not do, since a user's pytree class may insist on holding actual arrays.
        """
        return self._tree.unflatten(map(_as_array, self._leaves))


def with_own_arrays(tree: Any) -> Any:
    """Returns `tree` with a copy of each concrete array."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: _copy(leaf) if _is_concrete_array(leaf) else leaf, tree)


def _copy(array: Any) -> Any:
    # JAX's own `copy` would compile a program for each shape.
    return (
        np.array(array) if isinstance(array, np.ndarray) else jax.device_put(array, may_alias=False)
    )


def _is_concrete_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer)


def _as_stored(leaf: Any) -> Any:
    """Returns what `SampleCall` stores for a leaf: a copy, its shape and type, or the leaf."""
    if not isinstance(leaf, jax.Array | np.ndarray):
        return leaf
    aval = jax.typeof(leaf)
    is_index = any(
        jax.dtypes.issubdtype(aval.dtype, category) for category in (np.integer, np.bool_)
    )
    if is_index and _is_concrete_array(leaf):
        return with_weak_type(np.array(leaf, aval.dtype), aval.weak_type)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _as_array(leaf: Any) -> Any:
    """Returns zeros for the stored type of a floating array, and any other leaf as it is."""
    if not isinstance(leaf, jax.ShapeDtypeStruct) or not jax.dtypes.issubdtype(
        leaf.dtype, np.inexact
    ):
        return leaf
    return with_weak_type(np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), leaf.weak_type)
