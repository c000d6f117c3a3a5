"""Derivatives of a minimizer by the implicit function theorem.

What a function closes over is made explicit by tracing it, so that parameters which reach the
objective that way are differentiated like its arguments.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._base.xla import traced_flat, without_constants
from .._program.modes import linearizable


def _opened(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Returns `function` with its closed-over arrays as a first argument, and those arrays."""
    closed, tree = traced_flat(function, *args)
    jaxpr = without_constants(closed)

    def opened(consts: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, [], *consts, *args))

    return opened, list(closed.consts)


def without_derivatives(function: Callable[[], Any]) -> Any:
    """Returns `function()`, with no derivative in anything that the function closes over."""
    opened, consts = _opened(function)
    return opened(jax.lax.stop_gradient(consts))


def as_minimum(
    x: jax.Array,
    is_found: jax.Array,
    objective: Callable[[jax.Array], jax.Array],
    onto_bounds: Callable[[jax.Array], jax.Array],
    solve_at: Callable[[jax.Array, jax.Array], jax.Array],
    offset: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Returns the minimizer `x` and its value, with derivatives in what the functions close over.

    The derivative of `x` keeps the gradient in the free variables at zero. `onto_bounds(x)` puts
    the other variables on their bounds. `solve_at(x, b)` solves with the free part of the Hessian.
    The gradient is taken at `x + offset`, off any bound on which it is not finite. Unless
    `is_found`, a derivative is NaN, but a tangent or cotangent of zero still gives zero.
    """

    def conditions(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        x = onto_bounds(x)
        if offset is None:
            return x, *jax.value_and_grad(objective)(x)
        return x, objective(x), jax.grad(objective)(x + offset)

    open_conditions, parameters = _opened(linearizable(conditions), x)
    open_solve, solver_parameters = _opened(solve_at, x, x)

    @jax.custom_jvp
    def minimum(
        x: jax.Array, is_found: jax.Array, parameters: list[Any], solver_parameters: list[Any]
    ) -> tuple[jax.Array, jax.Array]:
        return x, open_conditions(parameters, x)[1]

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        results, (_, is_found, parameters, solver_parameters) = minimum(*primals), primals
        x = results[0]
        moved = {k: t for k, t in enumerate(tangents[2]) if not isinstance(t, SymbolicZero)}
        if not moved:
            return results, jax.tree.map(jnp.zeros_like, results)

        def conditions_at(changed: dict[int, Any]) -> tuple[jax.Array, ...]:
            return open_conditions([changed.get(k, p) for k, p in enumerate(parameters)], x)

        # A failed run is masked both before and after the solve, so that its NaNs escape in neither
        # forward nor reverse mode.
        masked = jax.tree.map(lambda change: jnp.where(is_found, change, 0), moved)
        _, (bound_tangent, value_tangent, gradient_tangent) = jax.jvp(
            conditions_at, ({k: parameters[k] for k in moved},), (masked,)
        )
        changes = bound_tangent - open_solve(solver_parameters, x, gradient_tangent), value_tangent
        nan_if_failed = _nan_unless_zero(sum(_mixed(t).astype(x.dtype) for t in moved.values()))
        nan_if_failed = jnp.where(is_found, 0, nan_if_failed)
        return results, tuple(
            jnp.where(is_found, change, nan_if_failed.astype(change.dtype) * _weights(change))
            for change in changes
        )

    minimum.defjvp(derivative, symbolic_zeros=True)
    return minimum(x, is_found, parameters, solver_parameters)


def _weights(like: jax.Array) -> jax.Array:
    """Returns irregular weights, against which no usual tangent or cotangent sums to zero."""
    return 2 + jnp.sin(jnp.arange(like.size, dtype=jnp.real(like).dtype) ** 1.5).reshape(like.shape)


def _mixed(change: jax.Array) -> jax.Array:
    """Reduces a tangent to a scalar, which in practice is zero only if the whole tangent is."""
    return jnp.sum(jnp.real(change) * _weights(change))


def _nan_unless_zero(change: Any) -> jax.Array:
    """Maps zero to zero and all else to NaN, in forward and in reverse mode.

    The map is not linear, so it poses as a linear solve, which JAX can transpose.
    """
    return jax.lax.custom_linear_solve(
        lambda v: v, change, lambda _, v: jnp.where(v == 0, v, jnp.nan), symmetric=True
    )
