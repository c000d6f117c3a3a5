"""The results that the solvers return."""

from typing import Any, NamedTuple

import jax

from .._base.layout import Layout
from .driver import INFEASIBLE, MESSAGES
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


class MinimizeResult(NamedTuple):
    """What `minimize` returns. It is a named tuple, and so a pytree.

    At a solution, `grad(f) + J.T @ multipliers + bound_multipliers` is zero. So a multiplier is
    positive at an upper limit or bound, and negative at a lower one.

    Attributes:
        x: The last point, like `x0`. It lies within the bounds.
        value: The objective there.
        steps: The number of steps that were taken.
        converged: Whether the first-order optimality conditions hold, in your own units.
        status: As for `newton`, and 4 for an infeasible problem or 5 for an unbounded one.
        trace: As for `newton`. The slope is that of the barrier function.
        multipliers: The multipliers of the constraints, in a pytree like them.
        bound_multipliers: The multipliers of the bounds, like `x0`.
        violation: The largest excess of a constraint over its limits.
        worst: The position of that constraint in `ravel_pytree` order, or -1 if there are none.

    Examples:
        >>> def total(x):
        ...     return {"sum": x.sum()}
        >>> options = {"constraints": total, "limits": (9, None), "bounds": (None, 1)}
        >>> shj.minimize(jnp.sum, jnp.zeros(2), **options).message
        "infeasible: constraints['sum'] misses its limits by 7"
    """

    x: Any
    value: jax.Array
    steps: jax.Array
    converged: jax.Array
    status: jax.Array
    trace: Trace
    multipliers: Any
    bound_multipliers: Any
    violation: jax.Array
    worst: jax.Array

    @property
    def message(self) -> str:
        """The status in words. For an infeasible problem, it names the worst constraint."""
        if int(self.status) != INFEASIBLE:
            return MESSAGES[int(self.status)]
        path = Layout.of(self.multipliers).path_of(int(self.worst))
        return f"infeasible: constraints{path} misses its limits by {float(self.violation):.3g}"
