"""Step sizes for the difference methods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# The default relative steps of the complex-step method, in double and single precision. That method
# has no cancellation, so a step only needs a square far below rounding, and to be far above
# underflow itself.
_COMPLEX_STEP_DOUBLE = 1e-100
_COMPLEX_STEP_SINGLE = 1e-15
_EPS_DOUBLE = float(np.finfo(np.float64).eps)


class StepRule(NamedTuple):
    """The user's `step` and `typical_x`: each None, a scalar, or one number for each variable."""

    step: np.ndarray | None
    typical_x: np.ndarray | None

    @classmethod
    def checked(cls, step: Any, typical_x: Any, n: int) -> "StepRule":
        return cls(_positive("step", step, n), _positive("typical_x", typical_x, n))

    def check_precision(self, method: str, dtype: np.dtype, eps: float) -> None:
        """Raises if a step would round to zero. The rule's arrays must still be on the host."""
        step = np.min(_default_step(method, eps) if self.step is None else self.step)
        typical = 1.0 if self.typical_x is None else np.min(self.typical_x)
        # In a mixed pytree the step must survive in the float32 leaves too.
        dtype = np.dtype(np.float32) if dtype == np.float64 and eps > _EPS_DOUBLE else dtype
        # Below this, the product of a step and an entry is flushed to zero too soon.
        least = float(jnp.finfo(dtype).tiny) / eps
        if step * typical < least or (method != "complex_step" and step < eps):
            raise ValueError(
                f"A step of {step:g} with typical_x {typical:g} rounds to zero in "
                f"{np.dtype(dtype)}. Use larger ones, or leave them to their defaults."
            )

    def sizes(self, method: str, x: jax.Array, eps: float) -> tuple[jax.Array, jax.Array]:
        """Returns the step of each variable, and a scalar near the size of the steps."""
        relative = _default_step(method, eps) if self.step is None else self.step
        step = jnp.asarray(relative, x.dtype)
        typical = jnp.asarray(1.0 if self.typical_x is None else self.typical_x, x.dtype)
        x = jax.lax.stop_gradient(x)
        h = step * jnp.maximum(typical, jnp.abs(x)) * jnp.where(x < 0, -1, 1)
        if method != "complex_step":
            # The step is rounded to the distance that x really moves. Without the barrier, XLA
            # would simplify this rounding away.
            h = jax.lax.optimization_barrier(x + h) - x
        return h, jnp.max(step)


def _default_step(method: str, eps: float) -> float:
    """Returns the default relative step of `method` for the machine epsilon `eps`."""
    if method == "complex_step":
        return _COMPLEX_STEP_DOUBLE if eps == _EPS_DOUBLE else _COMPLEX_STEP_SINGLE
    # These powers balance the truncation error, of first or second order, against cancellation.
    return eps ** (1 / 2 if method == "forward" else 1 / 3)


def _positive(name: str, value: Any, n: int) -> np.ndarray | None:
    """Returns the option `name` as a flat array of 1 or `n` positive numbers, or None if unset."""
    if value is None:
        return None
    leaves = jax.tree.leaves(value)
    array = np.concatenate([np.zeros(0), *(np.ravel(np.asarray(leaf, float)) for leaf in leaves)])
    if array.size not in (1, n):
        raise ValueError(
            f"{name} must be a scalar or have one number for each of the {n:,} variables, but "
            f"it has {array.size:,}."
        )
    bad = ~(np.isfinite(array) & (array > 0))
    if bad.any():
        raise ValueError(
            f"{name} must be positive and finite, since a zero step divides by zero, but it "
            f"holds {array[bad][0]}. Leave it out to get the default."
        )
    return array
