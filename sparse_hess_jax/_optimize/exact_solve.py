"""Solves with an objective's exact Hessian, when only an approximation such as `JᵀJ` is at hand.

Conjugate gradients need only products with the Hessian, which JAX gives. The approximation is their
preconditioner, so that few iterations suffice, and no second matrix has to be prepared.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from .._linalg.cg import conjugate_gradients
from .._linalg.matrix import Matrix
from .._linalg.solver import Solver
from .._program.modes import linearizable
from .direction import negligible_shift, scrambled


def solve_with_exact_hessian(
    objective: Callable[[jax.Array], jax.Array],
    x: jax.Array,
    b: jax.Array,
    approximation: Matrix,
    scales: jax.Array,
    is_held: jax.Array,
    seems_ignored: jax.Array,
    solver: Solver,
) -> jax.Array:
    """Returns the differentiable solution for the Hessian at `x`, or NaN if there is none.

    It is zero for variables that a bound holds, and for those that the objective ignores. These are
    among the ones whose rows of the approximation are zero, which `seems_ignored` marks. `scales`
    holds a positive curvature for each variable.
    """
    # Reverse mode can enter every gradient, and the Hessian is its own transpose.
    _, pull_back = jax.vjp(linearizable(jax.grad(objective)), x)
    is_curved = pull_back(jnp.where(is_held, 0, scrambled(x)))[0] != 0
    is_free = ~is_held & (is_curved | ~seems_ignored)

    def multiply(vector: jax.Array) -> jax.Array:
        return jnp.where(is_free, pull_back(jnp.where(is_free, vector, 0))[0], scales * vector)

    # The approximation may be singular where the Hessian is not.
    shift = approximation.shift + negligible_shift(approximation.eps) * scales
    matrix = jax.lax.stop_gradient(replace(approximation, shift=shift, is_lenient=True))
    precondition = solver.preconditioner(matrix)

    def solve(multiply: Callable[[jax.Array], jax.Array], b: jax.Array) -> jax.Array:
        return conjugate_gradients(matrix, b, multiply=multiply, precondition=precondition)[0]

    moved = jax.lax.custom_linear_solve(multiply, jnp.where(is_free, b, 0), solve, symmetric=True)
    return jnp.where(is_free, moved, 0)
