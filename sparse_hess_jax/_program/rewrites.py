"""Operations that are replaced by plainer ones when a jaxpr becomes a program.

Detection and the kernels then need no rules of their own for them.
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
# No one power of two spans the whole range of a dtype, but a product of this many does.
_POWERS_IN_LDEXP = 3


def plain_version(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """A function of the same operands with the same derivatives, or None to keep the operation."""
    if own := getattr(eqn.primitive, "in_plain_jax", None):
        return partial(own, **eqn.params)
    if eqn.primitive.name == "mul" and eqn.params.get("out_dtype") is not None:
        return partial(_product_in, eqn.params["out_dtype"])
    if eqn.primitive.name == HIGH_LEVEL_CALL:
        kind = type(eqn.params.get("_prim"))
        if kind.__module__.startswith("jax.") and kind.__name__ in _ON_BITS:
            return partial(_ON_BITS[kind.__name__], high_level_body(eqn))
    return plain_sparse_version(eqn)


def high_level_body(eqn: core.JaxprEqn) -> Callable[..., Any]:
    """What a high-level operation computes when nobody differentiates it."""
    return partial(eqn.primitive.to_lojax, **eqn.params)


def _product_in(dtype: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    return jax.lax.mul(*(jax.lax.convert_element_type(factor, dtype) for factor in (left, right)))


def _ldexp(_: Callable[..., Any], x: jax.Array, exponent: jax.Array) -> jax.Array:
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
    exponent = body(jax.lax.stop_gradient(x))[1]
    return _ldexp(body, x, -exponent), exponent


# The bodies of these two work on the bits of a number, which hides that they are linear in it.
_ON_BITS: dict[str, Callable[..., Any]] = {"Ldexp": _ldexp, "Frexp": _frexp}
