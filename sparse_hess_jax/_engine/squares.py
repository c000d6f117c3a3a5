"""Sums of squares with robust losses, and the objective whose Hessian is `JᵀJ`.

The *cost* is `½ Σ C² rho(z / C²)`. Here z is the square of a residual or the squared norm of a
block of them, rho is the *loss*, and C is `f_scale`. A residual's *weight* is its loss's slope.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.call import ArgNums, Call
from .._base.checks import check_choice
from .._base.layout import Layout
from .._base.results import flat_value_and_aux
from .._program.modes import NoForwardMode, require_forward_mode

LossOption = str | Callable[[jax.Array], jax.Array] | None
LossAxis = int | Sequence[int] | None


def _huber(z: jax.Array) -> jax.Array:
    # The inner `where` keeps the root's infinite slope at zero out of the derivatives.
    return jnp.where(z > 1, 2 * jnp.sqrt(jnp.where(z > 1, z, 1)) - 1, z)


def _soft_l1(z: jax.Array) -> jax.Array:
    """Returns `2 (sqrt(1 + z) - 1)`, in a form that does not cancel for small z."""
    return 2 * (z / (1 + jnp.sqrt(1 + z)))


_LOSSES: dict[str, Callable[[jax.Array], jax.Array] | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Squares(NamedTuple):
    """The cost at a point, with the residuals and weights behind it."""

    # The cost is `scale**2` times half the sum of these arrays.
    losses: Sequence[jax.Array]
    scale: jax.Array | None
    residuals: list[jax.Array]
    # One array for each array of residuals, against which it broadcasts. Without a loss it is None.
    weights: list[jax.Array] | None
    aux: Any = None

    def cost(self, factor: jax.Array | None = None) -> jax.Array:
        """Returns the cost. A `factor` multiplies each term, so that the terms stay small."""
        total = _half_total(self.losses if factor is None else [factor * a for a in self.losses])
        return total if self.scale is None else self.scale * (self.scale * total)


@dataclass(frozen=True)
class Loss:
    """The user's options `loss` and `loss_axis`. `function` is None for plain squares."""

    function: Callable[[jax.Array], jax.Array] | None
    axes: tuple[int, ...]

    @classmethod
    def checked(cls, loss: LossOption, f_scale: Any, loss_axis: LossAxis) -> "Loss":
        if not (loss is None or callable(loss)):
            check_choice("loss", loss, _LOSSES)
            loss = _LOSSES[loss]
        is_known = not isinstance(f_scale, jax.core.Tracer)
        if np.shape(f_scale) or (is_known and not 0 < float(f_scale) < np.inf):
            raise ValueError(
                f"f_scale must be one positive, finite number, but it is {f_scale}. To give each "
                "residual a scale of its own, divide by that in r."
            )
        axes = () if loss_axis is None else np.atleast_1d(np.asarray(loss_axis)).tolist()
        if not all(type(axis) is int for axis in axes):
            raise TypeError(f"loss_axis must be an int or a tuple of ints, not {loss_axis!r}.")
        return cls(loss, tuple(axes))

    def squares(self, result: Any, f_scale: Any, dtype: np.dtype, has_aux: bool) -> Squares:
        """Returns the cost of what the user's function returned, in the `dtype` of x."""
        _, (tree, aux) = flat_value_and_aux(result, has_aux, dtype)
        residuals = [jnp.asarray(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
        if not any(array.size for array in residuals):
            raise ValueError("r returned no residuals. Return an array, or a pytree of arrays.")
        if self.function is None:
            return Squares([r * r for r in residuals], None, residuals, None, aux)
        scale = jnp.asarray(f_scale).astype(dtype)
        losses, weights = zip(*(self._with_slope(r / scale) for r in residuals), strict=True)
        return Squares(losses, scale, residuals, list(weights), aux)

    def _with_slope(self, scaled: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns the loss and its slope for each block of these residuals."""
        assert self.function is not None
        if not all(-scaled.ndim <= axis < scaled.ndim for axis in self.axes):
            raise ValueError(
                f"loss_axis names the axes {self.axes} of every array that r returns, but one has "
                f"the shape {scaled.shape}. Give it an axis of length 1, as by r[..., None]."
            )
        z = jnp.sum(scaled * scaled, self.axes, keepdims=True) if self.axes else scaled * scaled
        loss, pull_back = jax.vjp(self.function, z)
        if getattr(loss, "shape", None) != z.shape:
            raise ValueError(
                "A function given as loss must return rho(z) alone, for each element of z. Unlike "
                "in SciPy, its derivatives come from JAX."
            )
        return loss.astype(z.dtype), pull_back(jnp.ones_like(loss))[0]


def _half_total(arrays: Sequence[jax.Array]) -> jax.Array:
    first, *others = map(jnp.sum, arrays)
    return sum(others, first) / 2


def squares_of(
    r: Callable[..., Any], loss: Loss, f_scale: Any, argnums: ArgNums = 0, has_aux: bool = False
) -> Callable[..., Squares]:
    """Returns the function that takes the arguments of `r`, and gives its `Squares`."""

    def squares(*args: Any, **kwargs: Any) -> Squares:
        call = Call(args, kwargs)
        dtype = Layout.of(call.variable(argnums)).dtype
        return loss.squares(call.apply(r), f_scale, dtype, has_aux)

    return squares


def anchored(call: Call, argnums: ArgNums) -> Call:
    """Returns the call as `quadratic_cost` takes it, with the variable repeated at its end."""
    return Call((*call.args, call.variable(argnums)), call.kwargs)


def quadratic_cost(
    squares: Callable[..., Squares], argnums: ArgNums, /, *args: Any, **kwargs: Any
) -> tuple[jax.Array, Any]:
    """Returns the cost and the aux, such that the Hessian by the variable is the weighted `JᵀJ`.

    The residuals are replaced by their linearization at the variable's own value. That point has
    no derivative by the variable. It has one by the last argument, the *anchor*, which repeats the
    variable. So a derivative of `JᵀJ` by x, which reaches both arguments, is right too.
    """
    call, anchor, frozen = Call(args[:-1], kwargs), args[-1], jax.lax.stop_gradient
    x = call.variable(argnums)
    # Both `drift` and `step` are zero, and matter only for their derivatives.
    drift = jax.tree.map(lambda a, like: (a - frozen(a)).astype(jnp.result_type(like)), anchor, x)
    point = jax.tree.map(jnp.add, frozen(x), drift)
    step = jax.tree.map(lambda a, b: (a - frozen(a)) - b, x, drift)

    def residuals(x: Any) -> tuple[list[jax.Array], Squares]:
        moved = call.with_variable(argnums, x)
        found = squares(*moved.args, **moved.kwargs)
        return found.residuals, found

    changes, at_point = _times_jacobian(residuals, point, step)
    terms = [u * (2 * r + u) for r, u in zip(at_point.residuals, changes, strict=True)]
    if at_point.weights is not None:
        terms = list(map(jnp.multiply, at_point.weights, terms))
    return at_point.cost() + _half_total(terms), at_point.aux


def _times_jacobian(
    function: Callable[[Any], tuple[list[jax.Array], Squares]], x: Any, step: Any
) -> tuple[list[jax.Array], Squares]:
    """Returns the Jacobian of a function's first result times `step`, and its second result."""
    forward = partial(jax.jvp, function, has_aux=True)
    vector, unravel = Layout.of(x).ravel(x), Layout.of(x).unravel
    try:
        require_forward_mode(lambda v: forward((unravel(v),), (unravel(v),))[1], vector)
    except NoForwardMode:
        # A `custom_vjp` function gives only the transposed product, which is transposed back.
        results, pull_back, aux = jax.vjp(function, x, has_aux=True)
        return jax.vjp(pull_back, results)[1]((step,))[0], aux
    return forward((x,), (step,))[1:]
