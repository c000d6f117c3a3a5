"""A solver that runs conjugate gradients while they promise to beat a factorization.

The iteration gets a budget of as many steps as take the time of one direct solve. If it stalls,
that is, gives up although all curvature was positive, then the matrix is factored.

A NaN shift makes a factorization fail at once, without touching the factor's memory. This file uses
that to skip a factorization, since a branch would have to fill an array of the factor's size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.batching import any_in_batch, updated_if
from .._base.control_flow import by_platform
from .._native.support import obstacle
from .analysis import Analysis
from .by_device import DirectOnCpu, factor_on_cpu, solve_on_accelerator, void_factor
from .cg import conjugate_gradients
from .matrix import Matrix
from .preconditioner import block_jacobi
from .solver import Solver, SolverState, with_derivatives

# The time of one iteration in nanoseconds: a fixed part, a part per entry and a part per variable.
_ITERATION, _PER_ENTRY, _PER_VARIABLE = 20_000.0, 0.7, 4.0
# The least budget at which products use the table of `Matrix.for_many_products`. Building that
# table takes about thirty iterations, which a shorter trial cannot spare.
_TABLED_FROM = 150


@dataclass(frozen=True)
class Adaptive(Solver):
    """Iterates first, and factors if the iteration stalls.

    In a series of similar systems, it keeps its last factor as the preconditioner.
    """

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return _iterate_or_factor(matrix, b, None)[0]

    def differentiable_solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return _known_solution(
            matrix, b, *_iterate_or_factor(*jax.lax.stop_gradient((matrix, b)), None)
        )

    def preconditioner(self, matrix: Matrix) -> Callable[[jax.Array], jax.Array] | None:
        return DirectOnCpu().preconditioner(matrix)

    def start_series(self, matrix: Matrix) -> SolverState:
        # The series starts with a failed factor, which a NaN shift gives at no cost.
        shift = jnp.full(matrix.analysis.n, jnp.nan, matrix.values.dtype)
        return factor_on_cpu(replace(matrix, shift=shift))

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        assert memory is not None
        return by_platform(
            lambda: _with_old_factor(matrix, b, tolerance, memory),
            lambda: (solve_on_accelerator(matrix, b, tolerance), memory),
        )


def iterations_worth(analysis: Analysis, extra_nanoseconds: float = 0.0) -> int:
    """Returns how many iterations take as long as one direct solve.

    `extra_nanoseconds` is added to the time of each iteration, as for a costly preconditioner.
    """
    per_iteration = _ITERATION + _PER_ENTRY * analysis.pattern_entries + _PER_VARIABLE * analysis.n
    return int(analysis.cholesky().nanoseconds / (per_iteration + extra_nanoseconds))


def _raw_product(matrix: Matrix) -> Callable[[jax.Array], jax.Array] | None:
    """Returns a native function for `matrix @ vector`, or None where native code cannot be used."""
    if matrix.values.dtype not in (np.float32, np.float64) or obstacle():
        return None
    product = matrix.analysis.product(matrix.values.dtype)
    return lambda vector: product(matrix.values, vector) + matrix.shift * vector


def _iterate_or_factor(
    matrix: Matrix, b: jax.Array, old_factor: jax.Array | None
) -> tuple[jax.Array, ...]:
    """Returns the solution and a factor, which is a failed one unless the iteration stalled.

    `old_factor` is the factor that a previous call returned for the same matrix. If it is valid, it
    gives the solution and no iteration runs.
    """
    cholesky = matrix.analysis.cholesky()

    def on_cpu() -> tuple[jax.Array, ...]:
        known = jnp.full_like(b, jnp.nan) if old_factor is None else cholesky.solve(old_factor, b)
        is_known = ~jnp.isnan(known[0])
        break_even = iterations_worth(matrix.analysis)
        budget = jnp.where(is_known, 0, break_even).astype(b.dtype)
        multiply = _raw_product(matrix) if break_even < _TABLED_FROM else None
        x, positive = conjugate_gradients(matrix, b, budget, multiply)
        x = jnp.where(is_known, known, x)
        stalled = positive & jnp.isnan(x[0])
        # Under `vmap` the test covers the whole batch, so that many right-hand sides share one
        # factor.
        shift = jnp.where(any_in_batch(stalled), matrix.shift, jnp.nan)
        factor = replace(matrix, shift=shift).cholesky_factor()
        return jnp.where(stalled, cholesky.solve(factor, b), x), factor

    return by_platform(on_cpu, lambda: (solve_on_accelerator(matrix, b), void_factor(matrix)))


@jax.custom_jvp
def _known_solution(matrix: Matrix, b: jax.Array, x: jax.Array, factor: jax.Array) -> jax.Array:
    """Returns the solution `x` of `matrix @ x = b`, with a derivative that can reuse `factor`."""
    return x


@_known_solution.defjvp
def _known_solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (matrix, _, _, factor), (matrix_change, b_change, *_) = primals, tangents
    x = _known_solution(*primals)
    right_side = (
        b_change - replace(matrix, values=matrix_change.values, shift=matrix_change.shift) @ x
    )
    return x, with_derivatives(
        lambda *given: _iterate_or_factor(*given)[0], matrix, right_side, factor
    )


def _with_old_factor(
    matrix: Matrix, b: jax.Array, tolerance: jax.Array, old_factor: jax.Array
) -> tuple[jax.Array, SolverState]:
    """Solves by conjugate gradients, preconditioned by `old_factor`, that of an earlier matrix.

    Block Jacobi stands in if that factor is a failed one. If the iteration stalls, the matrix is
    factored anew. Returns the solution and the latest factor.
    """
    analysis, cholesky = matrix.analysis, matrix.analysis.cholesky()
    is_sound, by_blocks = cholesky.is_sound(old_factor), block_jacobi(matrix, matrix.diagonal())

    def precondition(residual: jax.Array) -> jax.Array:
        # Computing both is cheap: the substitution costs far more than block Jacobi, but on a
        # failed factor it returns at once.
        return jnp.where(is_sound, cholesky.solve(old_factor, residual), by_blocks(residual))

    def factor_anew(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        factor = matrix.cholesky_factor()
        return jnp.where(stalled, cholesky.solve(factor, b), state[0]), factor

    break_even = iterations_worth(analysis, cholesky.substitution_nanoseconds)
    budget = jnp.where(is_sound, break_even, iterations_worth(analysis)).astype(b.dtype)
    x, positive = conjugate_gradients(
        matrix, b, budget, _raw_product(matrix), precondition, tolerance
    )
    stalled = positive & jnp.isnan(x[0])
    return updated_if(stalled, factor_anew, (x, old_factor))
