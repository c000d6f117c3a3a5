"""Which of JAX's two modes can differentiate a function by its first argument."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from .program import trace

Function = Callable[..., jax.Array]


def forward_obstacle(function: Function, inputs: Sequence[Any]) -> str:
    def tangent(x: jax.Array, *others: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (x,))[1]

    blocked = "it calls a jax.custom_vjp function"
    try:
        return blocked if trace(tangent, *inputs).uses({"custom_lin"}) else ""
    except (TypeError, ValueError, NotImplementedError) as error:
        return blocked if "custom_vjp" in str(error) else str(error)


def reverse_obstacle(function: Function, inputs: Sequence[Any]) -> str:
    def cotangent(x: jax.Array, *others: jax.Array) -> jax.Array:
        value, pull_back = jax.vjp(lambda x: function(x, *others), x)
        return pull_back(value)[0]

    try:
        trace(cotangent, *inputs)
    except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
        return str(error)
    return ""
