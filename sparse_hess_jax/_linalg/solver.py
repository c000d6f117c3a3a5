"""What every linear solver does, and the plain ones.

`choice.py` analyses a structure, which gives a `Solver`. That factors a matrix, and solves with it.
A solution is all NaN if there is none that the solver can vouch for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from .._base.control_flow import by_platform
from .._base.varying import is_inside_shard_map, varying_like
from .cg import conjugate_gradients
from .matrix import Matrix
from .woodbury import factored, solve_factored

# What a solver keeps from one solve of a series to the next.
SolverState = jax.Array | None


class Solver(ABC):
    # Whether a finite solution proves that the matrix is positive definite.
    proves_definiteness: ClassVar[bool] = False

    def factor(self, matrix: Matrix) -> Matrix:
        """The matrix, with what its solves can share."""
        return matrix

    @abstractmethod
    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        """It factors the matrix unless that was done, and has no derivative."""

    def differentiable_solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        """Its derivatives solve with the same factor."""
        return with_derivatives(self.solve, self.factor(matrix), b)

    def for_many_shifts(self, matrix: Matrix) -> Matrix:
        """The matrix, with what the solves of its shifted copies can share."""
        return matrix

    def start_series(self, matrix: Matrix) -> SolverState:
        """A series is one of solves with matrices that each resemble the last, as Newton's do."""
        return None

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        """A solve of a series, which may leave the share `tolerance` of the residual."""
        return self.solve(matrix, b), memory


@dataclass(frozen=True)
class Iterative(Solver):
    """Conjugate gradients, on any device."""

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return conjugate_gradients(matrix, b)[0]

    def for_many_shifts(self, matrix: Matrix) -> Matrix:
        return matrix.for_many_products()

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        return conjugate_gradients(matrix, b, tolerance=tolerance)[0], memory


@dataclass(frozen=True)
class Direct(Solver):
    """The Cholesky factorization on the host."""

    proves_definiteness = True

    def factor(self, matrix: Matrix) -> Matrix:
        return factored(matrix) if matrix.factor is None else matrix

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return solve_factored(self.factor(matrix), b)


@dataclass(frozen=True)
class DirectOnCpu(Solver):
    """As `Direct`, but it iterates if its program is lowered for an accelerator after all."""

    proves_definiteness = True

    def factor(self, matrix: Matrix) -> Matrix:
        if matrix.update is not None:
            return matrix
        return replace(matrix, factor=factor_on_cpu(matrix))

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return by_platform(lambda: Direct().solve(matrix, b), lambda: Iterative().solve(matrix, b))

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        return by_platform(
            lambda: Direct().solve_next(matrix, b, tolerance, memory),
            lambda: Iterative().solve_next(matrix, b, tolerance, memory),
        )


@dataclass(frozen=True)
class Pivoting(Solver):
    """For any symmetric matrix that is not singular."""

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return matrix.analysis.indefinite.solve(matrix.values, matrix.shift, matrix.eps, b)


def factor_on_cpu(matrix: Matrix) -> jax.Array:
    """On an accelerator it is void."""
    return by_platform(matrix.cholesky_factor, lambda: void_factor(matrix))


def void_factor(matrix: Matrix) -> jax.Array:
    like = matrix.analysis.cholesky().factor_type
    return jnp.zeros(like.shape, like.dtype)


def with_derivatives(
    solve: Callable[..., jax.Array], matrix: Matrix, b: jax.Array, *others: Any
) -> jax.Array:
    """`solve(matrix, b, *others)`, which JAX differentiates by solving with the matrix again."""
    # Inside `shard_map`, JAX needs all that a solver closes over to vary along the same axes. The
    # `jit` keeps the solver's own constants out of that.
    matrix, b, others = varying_like((matrix, b, others), (matrix, b, others))
    solve = jax.jit(solve) if is_inside_shard_map() else solve
    return jax.lax.custom_linear_solve(
        matrix.__matmul__, b, lambda _, b: solve(matrix, b, *others), symmetric=True
    )
