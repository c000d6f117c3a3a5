"""Solves with matrices that each resemble the last, and need not be exact, as Newton's do."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.members import updated_if
from .cg import conjugate_gradients
from .choice import (
    factors_at_once,
    for_platform,
    iterations_worth,
    only_iterates,
    raw_product,
    void_factor,
)
from .matrix import Matrix
from .preconditioner import block_jacobi
from .woodbury import factored, solve_factored


class Series(NamedTuple):
    """Where `"auto"` may iterate or factor, it keeps its last factor as a preconditioner."""

    factor: jax.Array | None

    @classmethod
    def start(cls, matrix: Matrix, solver: str) -> "Series":
        if factors_at_once(matrix, solver) or only_iterates(matrix.analysis, solver):
            return cls(None)
        # A NaN ends the factorization at once, and leaves its memory untouched.
        failed = replace(matrix, shift=jnp.full(matrix.analysis.n, jnp.nan, matrix.values.dtype))
        return cls(for_platform(solver, failed.cholesky_factor, partial(void_factor, matrix)))

    def solve(
        self, matrix: Matrix, b: jax.Array, solver: str, tolerance: jax.Array
    ) -> tuple[jax.Array, "Series"]:
        """Iterating may leave the share `tolerance` of the residual."""

        def iterate() -> tuple[jax.Array, Series]:
            return conjugate_gradients(matrix, b, tolerance=tolerance)[0], self

        def on_cpu() -> tuple[jax.Array, Series]:
            if self.factor is None:
                return solve_factored(factored(matrix), b), self
            x, factor = _by_the_faster(matrix, b, tolerance, self.factor)
            return x, Series(factor)

        if only_iterates(matrix.analysis, solver):
            return iterate()
        return for_platform(solver, on_cpu, iterate)


def for_many_shifts(matrix: Matrix, solver: str) -> Matrix:
    """With the set-up done that the solves of its shifted copies can share."""
    return matrix.for_many_products() if only_iterates(matrix.analysis, solver) else matrix


def _by_the_faster(
    matrix: Matrix, b: jax.Array, tolerance: jax.Array, earlier: jax.Array
) -> tuple[jax.Array, jax.Array]:
    analysis, cholesky = matrix.analysis, matrix.analysis.cholesky()
    is_sound, by_blocks = cholesky.is_sound(earlier), block_jacobi(matrix, matrix.diagonal())

    def precondition(residual: jax.Array) -> jax.Array:
        # A substitution is the dearer by far, but on a failed factor it ends at once.
        return jnp.where(is_sound, cholesky.solve(earlier, residual), by_blocks(residual))

    def factor_anew(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        factor = matrix.cholesky_factor()
        return jnp.where(stalled, cholesky.solve(factor, b), state[0]), factor

    worth = iterations_worth(analysis, cholesky.substitution_nanoseconds)
    budget = jnp.where(is_sound, worth, iterations_worth(analysis)).astype(b.dtype)
    x, positive = conjugate_gradients(
        matrix, b, budget, raw_product(matrix), precondition, tolerance
    )
    stalled = positive & jnp.isnan(x[0])
    return updated_if(stalled, factor_anew, (x, earlier))
