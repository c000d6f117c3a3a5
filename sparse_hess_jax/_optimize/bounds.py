"""Bounds on the variables: reading them from the user, and finding which are active."""

from contextlib import nullcontext
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np

from .._base.layout import Layout


class Box(NamedTuple):
    """A lower and an upper bound for each variable, infinite where there is none."""

    lower: jax.Array
    upper: jax.Array

    def project(self, x: jax.Array) -> jax.Array:
        return jnp.clip(x, self.lower, self.upper)

    def blocks(self, x: jax.Array, direction: jax.Array) -> jax.Array:
        """Marks the variables that lie on a bound, and would cross it along `direction`."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def is_pressed(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """Marks the variables that the gradient presses on a bound, or that equal bounds fix."""
        return self.blocks(x, -gradient) | (self.lower == self.upper)

    def active_set(
        self, x: jax.Array, gradient: jax.Array, diagonal: jax.Array, scales: jax.Array
    ) -> jax.Array:
        """Marks the active set (Bertsekas 1982), which is left out of Newton's linear system.

        A variable is active if a diagonal Newton step, with the positive curvatures `scales`, would
        take it to a bound, or if it lies on a bound where its curvature is not finite.
        """
        is_singular = ((x <= self.lower) | (x >= self.upper)) & ~jnp.isfinite(diagonal)
        return self.is_pressed(x - gradient / scales, gradient) | is_singular


class Wording(NamedTuple):
    """How errors name an option that is a pair of sides, and what it applies to."""

    option: str
    whole: str
    element: str


BOUNDS, LIMITS = Wording("bounds", "x", "variable"), Wording("limits", "constraints", "constraint")


@overload
def box_of(bounds: None, layout: Layout) -> None: ...
@overload
def box_of(bounds: Any, layout: Layout, wording: Wording = BOUNDS) -> Box: ...
def box_of(bounds: Any, layout: Layout, wording: Wording = BOUNDS) -> Box | None:
    """Checks and flattens a user's `(lower, upper)`. Traced bounds may cross without an error."""
    if bounds is None:
        return None
    option, whole, element = wording
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2) or _may_be_pairs(bounds, layout):
        raise TypeError(
            f"{option} must be one pair (lower, upper), each a scalar or a pytree like {whole}. "
            f"For a pair for each {element}, as SciPy's minimize takes, pass "
            "tuple(np.array(pairs).T)."
        )
    # Known bounds are checked at once, even inside a trace.
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bounds))
    with nullcontext() if is_traced else jax.ensure_compile_time_eval():
        lower, upper = (
            _flat(side, sign * np.inf, layout, wording)
            for side, sign in zip(bounds, (-1, 1), strict=True)
        )
        is_empty = ~(lower <= upper) | jnp.isposinf(lower) | jnp.isneginf(upper)
    if not isinstance(is_empty, jax.core.Tracer) and np.asarray(is_empty).any():
        k = int(np.asarray(is_empty).argmax())
        raise ValueError(
            f"The {option} leave {element} {k} no value: for {whole}{layout.path_of(k)} they are "
            f"{np.asarray(lower)[k]} and {np.asarray(upper)[k]}. Pass (lower, upper), with -inf "
            "and inf where there is none."
        )
    return Box(lower, upper)


def _may_be_pairs(bounds: Any, layout: Layout) -> bool:
    """Whether `bounds` may be one pair for each of two variables, as in `[(0, 1), (2, 3)]`."""
    return layout.shapes == ((2,),) and all(
        isinstance(side, tuple | list) and len(side) == 2 for side in bounds
    )


def _flat(side: Any, missing: float, layout: Layout, wording: Wording) -> jax.Array:
    """Returns one side of the bounds as a vector, with `missing` in place of None."""
    is_one_scalar = side is None or (jax.tree_util.all_leaves([side]) and not np.ndim(side))
    try:
        leaves = [side] * len(layout.shapes) if is_one_scalar else layout.tree.flatten_up_to(side)
        arrays = [
            jnp.broadcast_to(jnp.asarray(missing if leaf is None else leaf, dtype), shape)
            for leaf, shape, dtype in zip(leaves, layout.shapes, layout.dtypes, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Each side of {wording.option} must be a scalar or a pytree like {wording.whole}, "
            f"which is {layout.tree} with shapes {list(layout.shapes)}."
        ) from error
    return layout.ravel(arrays)
