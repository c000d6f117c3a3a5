"""Host callbacks that keep to the modes of their caller.

XLA may run one on a thread of its own, which sees the global configuration and no context. If
64-bit mode is off there, JAX rounds operands and results to 32 bits. So they travel as words.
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
    """As `jax.pure_callback`, for a function of NumPy arrays with one result."""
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

    # Words would pass for constants. These empty pieces let JAX refuse a derivative.
    witnesses = [jnp.ravel(operand)[:0] for operand in operands if _is_wide(operand)]
    packed = list(map(_to_words, operands))
    result = jax.pure_callback(
        on_host, jax.eval_shape(_to_words, like), packed, witnesses, vmap_method=vmap_method
    )
    return _from_words(result, like.dtype)


def tell_host(function: Callable[..., Any], *trees: Any) -> None:
    """As `jax.debug.callback`."""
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
    """The words of a 64-bit number lie along a new last axis."""
    if not _is_wide(array):
        return array
    if jnp.iscomplexobj(array):
        return jnp.concatenate([_to_words(array.real), _to_words(array.imag)], axis=-1)
    return jax.lax.bitcast_convert_type(array, np.uint32)


def _from_words(words: jax.Array, dtype: np.dtype) -> jax.Array:
    if dtype == np.complex128:
        real, imaginary = (_from_words(w, np.dtype(float)) for w in jnp.split(words, 2, axis=-1))
        return jax.lax.complex(real, imaginary)
    return jax.lax.bitcast_convert_type(words, dtype) if dtype in _WIDE else words


def _from_host_words(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0] if dtype in _WIDE else words
