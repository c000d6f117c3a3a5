"""Advice for the errors that a user's function raises when it is not written for JAX."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

_FOR_TRACING_ERRORS = {
    jax.errors.TracerArrayConversionError: (
        "passes a traced array to NumPy, or uses one to index a NumPy array. Write jax.numpy (jnp) "
        "in place of numpy, and jnp.asarray(data)[index] in place of data[index]"
    ),
    jax.errors.TracerBoolConversionError: (
        "branches on a traced value with Python's if, while, min or max. Write "
        "jnp.where(condition, a, b) or jax.lax.cond instead"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "indexes with a traced mask, so that the result has no fixed shape. Write "
        "jnp.where(mask, values, 0) in place of values[mask]"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a traced value as a Python number, as math.exp and float do. Write jax.numpy (jnp) "
        "in place of math, and pass sizes as Python ints"
    ),
}
_START = "The function "


def add_advice(
    error: Exception, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    """Puts the cause and the remedy in front of the message, if the mistake is a common one.

    The error keeps its type and traceback, which point at the user's own line.
    """
    message = str(error)
    advice = next(
        (text for kind, text in _FOR_TRACING_ERRORS.items() if isinstance(error, kind)), ""
    )
    if not advice and "positional argument" in message and not _accepts(function, args, kwargs):
        advice = (
            f"cannot be called with {len(args)} positional argument(s). It is called as "
            "f(x, *args), or by laplace as f(u, theta, *args). Pass its other arguments as "
            "args=(a, b), and close over the rest"
        )
    if not advice and "list" in message and any(map(_is_list_of_scalars, args)):
        advice = (
            "got a Python list of numbers, which JAX takes as separate scalars. Pass "
            "jnp.asarray(x) in place of the list"
        )
    # One function that is being traced may call another, whose error has its advice already.
    if advice and not message.startswith(_START):
        error.args = (f"{_START}{advice}.\n\n{message}",)


def _accepts(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError:
        return False
    except ValueError:
        # Some built-in functions have no signature.
        pass
    return True


def _is_list_of_scalars(argument: Any) -> bool:
    return isinstance(argument, list) and all(getattr(v, "shape", None) == () for v in argument)
