"""The ways to get a Hessian-vector product from a gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.results import Gradient
from .._base.varying import varying_like
from .._program.complex_step import imaginary_part
from .._program.footprint import CALLBACKS
from .._program.modes import (
    NoForwardMode,
    in_forward_mode,
    is_refusal_of_remat,
    linearizable,
    require_forward_mode,
)
from .._program.program import MUTATIONS, trace
from .steps import StepRule

EXACT_METHODS = ("jvp", "vjp")
# Gives the gradient and its aux, from work that has been done already where that is possible.
Primal = Callable[[], tuple[jax.Array, Any]]

_USE_HOST_GRADIENT = (
    "For a NumPy or compiled gradient, pass host_gradient(grad) with method='forward', "
    "'centered' or 'complex_step'."
)


class Prober(NamedTuple):
    """`probe(v)` is `H @ (steps * v)`, after taking away `probe(0)` if `has_offset`."""

    # Of the shape and dtype that `probe` takes.
    x: jax.Array
    probe: Callable[[jax.Array], jax.Array]
    primal: Primal
    steps: jax.Array | None = None
    has_offset: bool = False
    # A scalar near the size of the steps. Dividing by it keeps their products from underflowing.
    unit: jax.Array | float = 1.0


def make_prober(
    method: str, gradient: Gradient, x: jax.Array, rule: StepRule, eps: float
) -> Prober:
    """`method` may also be `"exact"`: `"jvp"` where that works, and else `"vjp"`."""
    try:
        if method == "exact" or method in EXACT_METHODS:
            return _exact_with_remat(method, gradient, x)
        h, unit = rule.sizes(method, x, eps)
        return _DIFFERENCES[method](_traced_once(gradient, x), x, h)._replace(unit=unit)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"grad turns a traced array into a NumPy array, so JAX cannot run it. "
            f"{_USE_HOST_GRADIENT}"
        ) from error
    except ValueError as error:
        if "callbacks do not support" not in str(error):
            raise
        raise TypeError(
            f"grad calls the host, which JAX cannot differentiate. {_USE_HOST_GRADIENT}"
        ) from error


def single_product(gradient: Gradient, x: jax.Array, direction: jax.Array) -> jax.Array | None:
    """By forward mode, in half the time that a prober takes to trace. None if that cannot enter."""
    product = jax.jit(lambda x, v: jax.jvp(lambda x: gradient(x)[0], (x,), (v,))[1])
    try:
        require_forward_mode(product, x, direction)
    except (TypeError, ValueError, NotImplementedError):
        return None
    return product(x, direction)


def _traced_once(gradient: Gradient, x: jax.Array) -> Gradient:
    """The differences call the gradient in several places. Its errors should come from here."""
    compiled = jax.jit(gradient)
    try:
        compiled.eval_shape(x)
    except TypeError as error:
        if "holomorphic" not in str(error):
            raise
    return compiled


def _exact_with_remat(method: str, gradient: Gradient, x: jax.Array) -> Prober:
    for form in (gradient, linearizable(gradient)):
        try:
            return _exact(method, form, x)
        except (ValueError, NotImplementedError) as error:
            if not is_refusal_of_remat(error) or (method == "vjp" and form is not gradient):
                raise
    # Plain forward mode enters a loop too, but each batch of probes computes the gradient anew.
    return Prober(
        x,
        lambda v: jax.jvp(lambda x: gradient(x)[0], (x,), (varying_like(v, x),))[1],
        lambda: gradient(x),
    )


def _exact(method: str, gradient: Gradient, x: jax.Array) -> Prober:
    try:
        return _vjp(gradient, x) if method == "vjp" else _jvp(gradient, x)
    except NoForwardMode:
        if method != "exact":
            raise
        return _vjp(gradient, x)


def _jvp(gradient: Gradient, x: jax.Array) -> Prober:
    with in_forward_mode():
        value, linear, aux = jax.linearize(gradient, x, has_aux=True)

    def probe(direction: jax.Array) -> jax.Array:
        return linear(varying_like(direction, x))

    require_forward_mode(probe, x)
    return Prober(x, probe, lambda: (value, aux))


def _vjp(gradient: Gradient, x: jax.Array) -> Prober:
    value, pull_back, aux = jax.vjp(gradient, x, has_aux=True)
    return Prober(value, lambda v: pull_back(varying_like(v, value))[0], lambda: (value, aux))


def _forward(gradient: Gradient, x: jax.Array, h: jax.Array) -> Prober:
    # The base point is one more probe, so a vectorized host gradient is called once, and rows
    # that a probe does not move cancel exactly.
    return Prober(x, lambda v: gradient(x + h * v)[0], lambda: gradient(x), h, has_offset=True)


def _centered(gradient: Gradient, x: jax.Array, h: jax.Array) -> Prober:
    def probe(v: jax.Array) -> jax.Array:
        ahead, behind = jax.vmap(lambda point: gradient(point)[0])(
            jnp.stack([x + h * v, x - h * v])
        )
        return (ahead - behind) / 2

    return Prober(x, probe, lambda: gradient(x), h)


def _complex_step(gradient: Gradient, x: jax.Array, h: jax.Array) -> Prober:
    try:
        program = trace(lambda point: gradient(point)[0], x)
    except TypeError:
        # Made with holomorphic=True, so it takes complex points and no others.
        program = None
    if program is not None and not program.uses(CALLBACKS + MUTATIONS):
        return Prober(x, lambda v: imaginary_part(program, x, h * v), lambda: gradient(x), h)

    def primal() -> tuple[jax.Array, Any]:
        if program is not None:
            return gradient(x)
        return jax.tree.map(jnp.real, gradient(jax.lax.complex(x, jnp.zeros_like(x))))

    return Prober(x, lambda v: gradient(jax.lax.complex(x, h * v))[0].imag, primal, h)


_DIFFERENCES = {"forward": _forward, "centered": _centered, "complex_step": _complex_step}
