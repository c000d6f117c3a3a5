"""Derivatives of a minimizer by the implicit function theorem.

What a function closes over is made explicit by tracing it, so that parameters which reach the
objective that way are differentiated like its arguments.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def _opened(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """The function with what it closes over as its first argument, and those arrays."""
    closed, like = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, tree = closed.jaxpr, jax.tree.structure(like)

    def opened(consts: list[Any], *args: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, consts, *args))

    return opened, list(closed.consts)


def without_derivatives(function: Callable[[], Any]) -> Any:
    opened, consts = _opened(function)
    return opened(jax.lax.stop_gradient(consts))


def as_stationary_point(
    x: jax.Array,
    gradient: Callable[[jax.Array], jax.Array],
    solve_at: Callable[[jax.Array, jax.Array], jax.Array],
) -> jax.Array:
    """`x`, moving so that its gradient stays zero. `solve_at(x, b)` solves with the Hessian."""
    open_gradient, parameters = _opened(gradient, x)
    open_solve, solver_parameters = _opened(solve_at, x, x)

    @jax.custom_jvp
    def stationary(x: jax.Array, parameters: list[Any], solver_parameters: list[Any]) -> jax.Array:
        return x

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        x, (_, parameters, solver_parameters) = stationary(*primals), primals
        moved = {k: t for k, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}
        if not moved:
            return x, jnp.zeros_like(x)

        def gradient_at(changed: dict[int, Any]) -> jax.Array:
            return open_gradient([changed.get(k, p) for k, p in enumerate(parameters)], x)

        _, drift = jax.jvp(gradient_at, ({k: parameters[k] for k in moved},), (moved,))
        return x, -open_solve(solver_parameters, x, drift)

    stationary.defjvp(derivative, symbolic_zeros=True)
    return stationary(x, parameters, solver_parameters)
