"""Choosing between factoring and iterating."""

import jax
import jax.numpy as jnp

from .._base.xla import platform
from .cg import conjugate_gradients
from .matrix import Matrix

SOLVERS = ("auto", "direct", "cg")

# In multiplications of the factorization. Below the first it is always taken; above the second,
# about a minute, never without being asked for.
_CHEAP_WORK = 3e7
_AFFORDABLE_WORK = 1e11
# What an iteration costs in the same unit. Few matrices converge in fewer than the least count.
_WORK_PER_ENTRY_AND_ITERATION = 2
_FEW_ITERATIONS = 100


def for_many_shifts(matrix: Matrix, solver: str) -> Matrix:
    """With the set-up done that the solves of its shifted copies can share."""
    if solver == "direct" or not (_only_iterates(matrix, solver) or _iterations_worth(matrix)):
        return matrix
    return matrix.for_many_products()


def solve_vector(matrix: Matrix, b: jax.Array, solver: str) -> jax.Array:
    factorization = matrix.analysis.factorization

    def iteratively() -> jax.Array:
        return conjugate_gradients(matrix, b)[0]

    def directly(values: jax.Array) -> jax.Array:
        return factorization.solve(values, matrix.shift, matrix.eps, b)

    if solver == "direct":
        factorization.check_affordable()
        return directly(matrix.values)
    if _only_iterates(matrix, solver):
        return iteratively()

    def on_cpu() -> jax.Array:
        iterations = _iterations_worth(matrix)
        if not iterations:
            return directly(matrix.values)
        x, positive = conjugate_gradients(matrix, b, iterations)
        stalled = positive & jnp.isnan(x[0])
        # Under vmap both branches run, so members that are done hand the host a NaN.
        asked = jnp.where(stalled, matrix.values, jnp.nan)
        return jax.lax.cond(stalled, lambda: directly(asked), lambda: x)

    return jax.lax.platform_dependent(cpu=on_cpu, default=iteratively)


def _only_iterates(matrix: Matrix, solver: str) -> bool:
    if solver == "cg" or platform() != "cpu":
        return True
    return matrix.analysis.factorization.work(_AFFORDABLE_WORK) > _AFFORDABLE_WORK


def _iterations_worth(matrix: Matrix) -> int:
    """Iterating for as long as the factorization would take loses at most half."""
    work = matrix.analysis.factorization.work(_AFFORDABLE_WORK)
    worth = int(work / (_WORK_PER_ENTRY_AND_ITERATION * matrix.analysis.pattern_entries))
    return worth if work > _CHEAP_WORK and worth > _FEW_ITERATIONS else 0
