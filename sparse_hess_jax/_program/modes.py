"""Finds whether forward or reverse mode can differentiate a function by its first argument."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
from jax.extend import core

from .program import flatten, trace

ArrayFunction = Callable[..., jax.Array]
_NO_FORWARD_MODE = (
    "Forward mode cannot enter this gradient, because it calls a jax.custom_vjp function. "
    "Use method='vjp'."
)


def linearizable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns `function`, a gradient, in a form that JAX can linearize and transpose.

    The gradient of a `custom_vjp` function with `optimize_remat=True` holds a primitive for which
    JAX can do neither. Flattening replaces that primitive by its body, but not inside a loop.
    """

    def flattened(*args: Any) -> Any:
        jaxpr, result_shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        run = flatten(jaxpr) if _has_remat_opt(jaxpr.jaxpr) else core.jaxpr_as_fun(jaxpr)
        return jax.tree.unflatten(jax.tree.structure(result_shapes), run(*jax.tree.leaves(args)))

    return flattened


def _has_remat_opt(jaxpr: core.Jaxpr) -> bool:
    is_here = any(eqn.primitive.name == "remat_opt" for eqn in jaxpr.eqns)
    return is_here or any(map(_has_remat_opt, core.subjaxprs(jaxpr)))


def is_refusal_of_remat(error: Exception) -> bool:
    """Returns whether `error` may be one that wrapping the function in `linearizable` avoids."""
    return any(words in str(error) for words in ("Linearization failed", "remat optimization"))


class NoForwardMode(TypeError):
    """The function calls a `jax.custom_vjp` function, which has no forward derivative."""


@contextmanager
def in_forward_mode() -> Iterator[None]:
    """Turns JAX's errors about forward mode through a `custom_vjp` into `NoForwardMode`."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        if "custom_vjp" not in str(error):
            raise
        raise NoForwardMode(_NO_FORWARD_MODE) from error


def require_forward_mode(tangent: Callable[..., Any], *inputs: Any) -> None:
    """Raises `NoForwardMode` unless `tangent`, a forward derivative, can run on `inputs`.

    A successful trace is not enough: JAX can trace a forward derivative that it then refuses to
    run.
    """
    with in_forward_mode():
        is_blocked = trace(tangent, *inputs).uses({"custom_lin"})
    if is_blocked:
        raise NoForwardMode(_NO_FORWARD_MODE)


def forward_obstacle(function: ArrayFunction, inputs: Sequence[Any]) -> str:
    """Returns why forward mode cannot differentiate `function`, or "" if it can."""

    def tangent(x: jax.Array, *others: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (x,))[1]

    try:
        require_forward_mode(tangent, *inputs)
    except NoForwardMode:
        return "it calls a jax.custom_vjp function"
    except (TypeError, ValueError, NotImplementedError) as error:
        return str(error)
    return ""


def reverse_obstacle(function: ArrayFunction, inputs: Sequence[Any]) -> str:
    """Returns why reverse mode cannot differentiate `function`, or "" if it can."""

    def cotangent(x: jax.Array, *others: jax.Array) -> jax.Array:
        value, pull_back = jax.vjp(lambda x: function(x, *others), x)
        return pull_back(value)[0]

    try:
        trace(cotangent, *inputs)
    except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
        return str(error)
    return ""
