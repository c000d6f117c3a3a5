"""Replaces some operations by plainer ones when a jaxpr is flattened into a program.

Sparsity detection and the kernel compiler then need no rules for the replaced operations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .sparse_ops import plain_sparse_version

# The one primitive behind all of JAX's high-level ("hijax") operations. Each has a derivative rule
# of its own, and a body in ordinary primitives.
HIGH_LEVEL_CALL = "call_hi_primitive"
# The number of factors by which `_ldexp` scales. No single power of two spans the whole range of a
# dtype, but a product of this many does.
_POWERS_IN_LDEXP = 3


def plain_version(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """Returns a function to trace in place of the equation, or None to keep the equation.

    The function takes the same operands and has the same derivatives. A primitive can supply its
    own as the attribute `in_plain_jax`.
    """
    if supplied_version := getattr(eqn.primitive, "in_plain_jax", None):
        return partial(supplied_version, **eqn.params)
    if eqn.primitive.name == "mul" and eqn.params.get("out_dtype") is not None:
        return partial(_product_in, eqn.params["out_dtype"])
    if eqn.primitive.name == HIGH_LEVEL_CALL:
        kind = type(eqn.params.get("_prim"))
        if kind.__module__.startswith("jax.") and kind.__name__ in _ON_BITS:
            return partial(_ON_BITS[kind.__name__], high_level_body(eqn))
    return plain_sparse_version(eqn)


def high_level_body(eqn: core.JaxprEqn) -> Callable[..., Any]:
    """Returns the function that a high-level operation computes when not differentiated."""
    return partial(eqn.primitive.to_lojax, **eqn.params)


def _product_in(dtype: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    return jax.lax.mul(*(jax.lax.convert_element_type(factor, dtype) for factor in (left, right)))


def _ldexp(_: Callable[..., Any], x: jax.Array, exponent: jax.Array) -> jax.Array:
    """Returns `x * 2**exponent`, by multiplications that show it to be linear in `x`."""
    info = jnp.finfo(x.dtype)
    largest = -info.minexp
    exponent = exponent.astype(jnp.promote_types(exponent.dtype, jnp.int32))
    for _part in range(_POWERS_IN_LDEXP):
        part = jnp.clip(exponent, -largest, largest)
        exponent = exponent - part
        # `exp2` is not exact in XLA, so the power is built from its bits.
        bits = (part + largest + 1).astype(f"int{info.bits}") << info.nmant
        x = x * jax.lax.bitcast_convert_type(bits, x.dtype)
    return x


def _frexp(body: Callable[..., Any], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the mantissa and exponent of `x`. Only the exponent comes from JAX's own `body`."""
    exponent = body(jax.lax.stop_gradient(x))[1]
    return _ldexp(body, x, -exponent), exponent


# Replacements for two high-level operations whose bodies work on the bits of a number, which hides
# that they are linear in that number.
_ON_BITS: dict[str, Callable[..., Any]] = {"Ldexp": _ldexp, "Frexp": _frexp}
