"""The ways to get a Hessian-vector product, or "probe", from a gradient.

The exact methods differentiate the gradient in forward or reverse mode. The difference methods
evaluate the gradient at nearby points, with the step `h[i]` for variable i.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.results import VectorFunction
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
# A function that returns the gradient and its auxiliary output at x. It reuses work that has been
# done already, where that is possible.
Primal = Callable[[], tuple[jax.Array, Any]]

_USE_HOST_GRADIENT = (
    "For a NumPy or compiled gradient, pass host_gradient(grad) with method='forward', "
    "'centered' or 'complex_step'."
)


class Prober(NamedTuple):
    """Computes products with the Hessian H at one point.

    `probe(v)` is `H @ (steps * v)`, after subtracting `probe(0)` if `has_offset`. The exact methods
    have no `steps`, and their `probe(v)` is `H @ v`.
    """

    # An array of the shape and dtype that `probe` takes.
    x: jax.Array
    probe: Callable[[jax.Array], jax.Array]
    primal: Primal
    steps: jax.Array | None = None
    has_offset: bool = False
    # A scalar near the size of the steps. Dividing by it keeps their products from underflowing.
    unit: jax.Array | float = 1.0


def make_prober(
    method: str, gradient: VectorFunction, x: jax.Array, rule: StepRule, eps: float
) -> Prober:
    """Returns the prober of `method` at `x`. `eps` is the machine epsilon for default steps.

    `method` may also be `"exact"`, which means `"jvp"` where that works, and otherwise `"vjp"`.
    """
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


def single_product(
    gradient: VectorFunction, x: jax.Array, direction: jax.Array
) -> jax.Array | None:
    """Returns one Hessian-vector product by forward mode, or None if that mode does not apply.

    It takes half the time to trace that a prober takes.
    """
    product = jax.jit(lambda x, v: jax.jvp(lambda x: gradient(x)[0], (x,), (v,))[1])
    try:
        require_forward_mode(product, x, direction)
    except (TypeError, ValueError, NotImplementedError):
        return None
    return product(x, direction)


def _traced_once(gradient: VectorFunction, x: jax.Array) -> VectorFunction:
    """Returns the gradient under `jit`, after tracing it once.

    The difference methods call the gradient in several places, and its errors should be raised
    here. A holomorphic gradient may refuse the real `x`, which is no error.
    """
    compiled = jax.jit(gradient)
    try:
        compiled.eval_shape(x)
    except TypeError as error:
        if "holomorphic" not in str(error):
            raise
    return compiled


def _exact_with_remat(method: str, gradient: VectorFunction, x: jax.Array) -> Prober:
    """Returns an exact prober, even if the gradient uses a `custom_vjp` with `optimize_remat`.

    JAX cannot linearize such a gradient as it stands, so a rewritten form is tried next.
    """
    for form in (gradient, linearizable(gradient)):
        try:
            return _exact(method, form, x)
        except (ValueError, NotImplementedError) as error:
            if not is_refusal_of_remat(error) or (method == "vjp" and form is not gradient):
                raise
    # The rewriting does not reach inside loops. Plain forward mode does, but each batch of probes
    # then computes the gradient anew.
    return Prober(
        x,
        lambda v: jax.jvp(lambda x: gradient(x)[0], (x,), (varying_like(v, x),))[1],
        lambda: gradient(x),
    )


def _exact(method: str, gradient: VectorFunction, x: jax.Array) -> Prober:
    try:
        return _vjp(gradient, x) if method == "vjp" else _jvp(gradient, x)
    except NoForwardMode:
        if method != "exact":
            raise
        return _vjp(gradient, x)


def _jvp(gradient: VectorFunction, x: jax.Array) -> Prober:
    with in_forward_mode():
        value, linear, aux = jax.linearize(gradient, x, has_aux=True)

    def probe(direction: jax.Array) -> jax.Array:
        return linear(varying_like(direction, x))

    require_forward_mode(probe, x)
    return Prober(x, probe, lambda: (value, aux))


def _vjp(gradient: VectorFunction, x: jax.Array) -> Prober:
    value, pull_back, aux = jax.vjp(gradient, x, has_aux=True)
    return Prober(value, lambda v: pull_back(varying_like(v, value))[0], lambda: (value, aux))


def _forward(gradient: VectorFunction, x: jax.Array, h: jax.Array) -> Prober:
    """Returns a prober by forward differences."""
    # The base point is one more probe, so a vectorized host gradient is called once, and rows
    # that a probe does not move cancel exactly.
    return Prober(x, lambda v: gradient(x + h * v)[0], lambda: gradient(x), h, has_offset=True)


def _centered(gradient: VectorFunction, x: jax.Array, h: jax.Array) -> Prober:
    def probe(v: jax.Array) -> jax.Array:
        ahead, behind = jax.vmap(lambda point: gradient(point)[0])(
            jnp.stack([x + h * v, x - h * v])
        )
        return (ahead - behind) / 2

    return Prober(x, probe, lambda: gradient(x), h)


def _complex_step(gradient: VectorFunction, x: jax.Array, h: jax.Array) -> Prober:
    """Returns a prober that takes the imaginary part of the gradient at `x + i h v`."""
    try:
        program = trace(lambda point: gradient(point)[0], x)
    except TypeError:
        # The gradient was made with holomorphic=True, so it takes only complex points.
        program = None
    if program is not None and not program.uses(CALLBACKS + MUTATIONS):
        return Prober(x, lambda v: imaginary_part(program, x, h * v), lambda: gradient(x), h)

    def primal() -> tuple[jax.Array, Any]:
        if program is not None:
            return gradient(x)
        return jax.tree.map(jnp.real, gradient(jax.lax.complex(x, jnp.zeros_like(x))))

    return Prober(x, lambda v: gradient(jax.lax.complex(x, h * v))[0].imag, primal, h)


_DIFFERENCES = {"forward": _forward, "centered": _centered, "complex_step": _complex_step}
