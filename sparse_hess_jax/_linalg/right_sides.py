"""Applies a map of vectors to a right-hand side in any of the forms that users may pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.dtypes import integers_as_floats
from .._base.layout import Layout


def as_arrays(b: Any) -> Any:
    """Returns a list of plain numbers as one vector, and any other pytree leaf by leaf."""
    is_plain = isinstance(b, list) and all(isinstance(item, int | float) for item in b)
    return jnp.asarray(b) if is_plain else jax.tree.map(integers_as_floats, b)


def for_each_vector(
    function: Callable[[jax.Array], jax.Array], b: Any, n: int, dtype: np.dtype, name: str = "b"
) -> Any:
    """Applies `function` to a pytree of `n` numbers, or to each column of a matrix of `n` rows."""
    b = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), b)
    layout = Layout.of(b)
    if layout.size == n:
        return layout.unravel(function(layout.ravel(b)))
    if isinstance(b, jax.Array) and b.ndim == 2 and len(b) == n:
        return jax.vmap(function, 1, 1)(b)
    raise ValueError(
        f"{name} must have {n:,} elements, or be a matrix of {n:,} rows, but its shapes are "
        f"{list(layout.shapes)}. Pass a {name} like x, or one right side in each column."
    )
