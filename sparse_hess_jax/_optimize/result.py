"""The result that the solvers return."""

from typing import Any, NamedTuple

import jax

from .driver import MESSAGES
from .reporting import Trace


class NewtonResult(NamedTuple):
    """What `newton` and `least_squares` return. It is a named tuple, and so a pytree.

    Attributes:
        x: The last point, like `x0`.
        value: The objective there.
        steps: The number of steps that were taken.
        converged: Whether `x` is a minimum.
        status: 0 for converged, 1 for the step limit, 2 for a line search that failed, and 3 for a
            value, gradient or Hessian that is not finite.
        trace: The arrays `value`, `slope` and `step_length`, with one number for each step. Under
            `jit` they are padded to `max_steps` with NaN, or with 0 under `jax.debug_nans`.

    Examples:
        >>> def f(x, target):
        ...     return jnp.sum(jnp.exp(x) - target * x)
        >>> result = shj.newton(f, jnp.zeros(2), (jnp.array([1.0, 2.0]),))
        >>> result.message, len(result.trace.value) == int(result.steps)
        ('converged', True)
    """

    x: Any
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    status: jax.Array
    trace: Trace

    @property
    def message(self) -> str:
        """The status in words."""
        return MESSAGES[int(self.status)]
