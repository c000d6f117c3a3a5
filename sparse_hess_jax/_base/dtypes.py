"""Helpers for dtypes that work whether or not the user has turned on strict promotion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def common_dtype(*arrays_or_dtypes: Any) -> np.dtype:
    """Returns `jnp.result_type` under standard promotion, as strict promotion refuses mixtures."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*arrays_or_dtypes)


def with_weak_type(array: np.ndarray, is_weak: bool) -> Any:
    """Returns `array`, weakly typed if `is_weak`, so that it can stand in for a user's argument.

    Under strict promotion, only a weakly typed array may be mixed with other dtypes.
    """
    if not is_weak:
        return array
    with jax.ensure_compile_time_eval():
        weak = jnp.full(array.shape, array.dtype.type(0).item())
        # An indexed update keeps the weak type, which every conversion would lose.
        return weak.at[...].set(array.astype(weak.dtype))


def integers_as_floats(array: Any) -> Any:
    """Casts NumPy's wide integers to float without 64-bit mode, where JAX would wrap large ones."""
    is_wide = isinstance(array, np.ndarray | np.generic) and array.dtype in (np.int64, np.uint64)
    return array.astype(float) if is_wide and not jax.enable_x64.value else array


def underflow_limit(dtype: Any) -> float:
    """Returns the smallest number whose square does not underflow in this dtype."""
    return float(jnp.finfo(dtype).tiny) ** 0.5
