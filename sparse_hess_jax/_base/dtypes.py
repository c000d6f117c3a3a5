"""Types that must not depend on the user's rules of promotion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def common_dtype(*arrays_or_dtypes: Any) -> np.dtype:
    """`jnp.result_type`, which strict promotion would refuse for a mixture."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*arrays_or_dtypes)


def with_weak_type(array: np.ndarray, is_weak: bool) -> Any:
    """To stand in for a user's argument. Under strict promotion only a weak one may mix."""
    if not is_weak:
        return array
    with jax.ensure_compile_time_eval():
        weak = jnp.full(array.shape, array.dtype.type(0).item())
        # An update keeps the weak type, as no conversion does.
        return weak.at[...].set(array.astype(weak.dtype))
