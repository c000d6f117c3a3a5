"""Checks what a user's function returns, and splits it into a value and auxiliary data (aux)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .call import ArgNums, Call
from .layout import Layout

# A function that maps x, as one vector, to another vector and an aux. Its Jacobian is the wanted
# matrix, so for a Hessian this function is the gradient.
VectorFunction = Callable[[jax.Array], tuple[jax.Array, Any]]
_REAL = (jnp.floating, jnp.integer, jnp.bool_)


def value_and_aux(result: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    """Returns an objective's value, which must be a real scalar, and its aux or None."""
    value, aux = _split_aux(result, "value") if has_aux else (result, None)
    is_array = hasattr(value, "shape") or isinstance(value, float)
    if is_array and not np.shape(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value, aux
    returned = (
        f"{value.dtype} of shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
    )
    raise TypeError(
        f"The objective must return a real scalar, but it returned {returned}. If f returns its "
        "terms, add them up with jnp.sum. For a gradient call sparse_hessian(grad, pattern); for "
        "(value, aux) pass has_aux=True."
    )


def flat_value_and_aux(result: Any, has_aux: bool, dtype: np.dtype) -> tuple[jax.Array, Any]:
    """Returns a function's value, a pytree of real arrays, as one vector, and `(value, aux)`."""
    value, aux = _split_aux(result, "value") if has_aux else (result, None)
    leaves = jax.tree.leaves(value)
    for leaf in leaves:
        is_array = hasattr(leaf, "dtype") or isinstance(leaf, int | float)
        if not (is_array and any(jnp.issubdtype(jnp.result_type(leaf), k) for k in _REAL)):
            leaf_type = leaf.dtype if hasattr(leaf, "dtype") else type(leaf).__name__
            raise TypeError(
                f"f must return real arrays, but its result holds {leaf_type}. Return real and "
                "imaginary parts apart, and anything else as aux, with has_aux=True."
            )
    pieces = [jnp.ravel(leaf).astype(dtype) for leaf in leaves]
    return jnp.concatenate(pieces) if pieces else jnp.zeros(0, dtype), (value, aux)


def vector_gradient(
    grad: Callable[..., Any], call: Call, argnums: ArgNums, has_aux: bool, layout: Layout
) -> VectorFunction:
    """Returns `grad` as a function from flat x to the flat gradient and its aux.

    The other arguments are taken from `call`.
    """

    def gradient(vector: jax.Array) -> tuple[jax.Array, Any]:
        result = call.with_variable(argnums, layout.unravel(vector)).apply(grad)
        result, aux = _split_aux(result, "gradient") if has_aux else (result, None)
        layout.check_gradient(result)
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(result)))
        if is_complex != jnp.iscomplexobj(vector):
            raise TypeError(
                "The gradient must be real at a real x, and complex at the complex x of "
                "method='complex_step'. Remove the cast, or use method='centered'."
            )
        return layout.ravel(result, vector.dtype), aux

    return gradient


def vector_function(
    flat: Callable[..., tuple[jax.Array, Any]],
    call: Call,
    argnums: ArgNums,
    layout: Layout,
    size: int,
) -> VectorFunction:
    """Returns `flat` as a function of flat x, with the other arguments taken from `call`.

    `flat` must already return one vector, of `size` elements, and an aux.
    """

    def function(vector: jax.Array) -> tuple[jax.Array, Any]:
        result, aux = call.with_variable(argnums, layout.unravel(vector)).apply(flat)
        if result.size != size:
            raise ValueError(
                f"f returned {result.size:,} numbers, but the Jacobian was prepared for {size:,}. "
                "Call prepare_jacobian again with these arguments."
            )
        return result.astype(vector.dtype), aux

    return function


def _split_aux(result: Any, name: str) -> tuple[Any, Any]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(
            f"With has_aux=True, the function must return a pair ({name}, aux), but it returned "
            f"{type(result).__name__}. Return a pair, or drop has_aux."
        )
    return result[0], result[1]
