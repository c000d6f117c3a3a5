"""Host callbacks that run with their caller's JAX settings, such as 64-bit mode.

XLA may run a callback on a thread of its own, which sees the global configuration but none of the
caller's context managers. If 64-bit mode is off there, JAX rounds operands and results to 32 bits.
So 64-bit ("wide") numbers travel as uint32 words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_WIDE = tuple(map(np.dtype, (np.float64, np.int64, np.uint64, np.complex128)))


def call_host(
    function: Callable[..., np.ndarray],
    like: jax.ShapeDtypeStruct,
    *operands: jax.Array,
    vmap_method: str | None = None,
) -> jax.Array:
    """Calls a NumPy function as `jax.pure_callback` does. Its one result has the type `like`."""
    dtypes = [jax.typeof(operand).dtype for operand in operands]
    x64, by_dtype = jax.enable_x64.value, jax.numpy_dtype_promotion.value
    by_rank = jax.numpy_rank_promotion.value

    def on_host(packed: list[jax.Array], _: Any) -> np.ndarray:
        arrays = map(_from_host_words, map(np.asarray, packed), dtypes)
        with (
            jax.enable_x64(x64),
            jax.numpy_dtype_promotion(by_dtype),
            jax.numpy_rank_promotion(by_rank),
        ):
            result = np.asarray(function(*arrays), like.dtype, order="C")
        return result[..., None].view(np.uint32) if like.dtype in _WIDE else result

    # JAX would take the integer words for constants, with a zero derivative. These empty slices of
    # the operands let JAX refuse the derivative instead.
    witnesses = [jnp.ravel(operand)[:0] for operand in operands if _is_wide(operand)]
    packed = list(map(_to_words, operands))
    result = jax.pure_callback(
        on_host, jax.eval_shape(_to_words, like), packed, witnesses, vmap_method=vmap_method
    )
    return _from_words(result, like.dtype)


def tell_host(function: Callable[..., Any], *trees: Any) -> None:
    """Calls `function(*trees)` on the host for its side effects, as `jax.debug.callback` does."""
    leaves, tree = jax.tree.flatten(trees)
    dtypes, x64 = [jax.typeof(leaf).dtype for leaf in leaves], jax.enable_x64.value

    def on_host(*packed: jax.Array) -> None:
        arrays = [
            _from_host_words(np.asarray(words), dtype)
            for words, dtype in zip(packed, dtypes, strict=True)
        ]
        with jax.enable_x64(x64):
            on_cpu = jax.device_put(arrays, jax.local_devices(backend="cpu")[0])
            function(*jax.tree.unflatten(tree, on_cpu))

    jax.debug.callback(on_host, *map(_to_words, leaves))


def _is_wide(array: jax.Array) -> bool:
    return jax.typeof(array).dtype in _WIDE


def _to_words(array: jax.Array) -> jax.Array:
    """Splits wide numbers into uint32 words along a new last axis. Other arrays are unchanged."""
    if not _is_wide(array):
        return array
    if jnp.iscomplexobj(array):
        return jnp.concatenate([_to_words(array.real), _to_words(array.imag)], axis=-1)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """Undoes `_to_words` in JAX."""
    if dtype == np.complex128:
        real, imaginary = (_from_words(w, np.dtype(float)) for w in jnp.split(words, 2, axis=-1))
        return jax.lax.complex(real, imaginary)
    return jax.lax.bitcast_convert_type(words, dtype) if dtype in _WIDE else words


def _from_host_words(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Undoes `_to_words` in NumPy."""
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype in _WIDE else words
