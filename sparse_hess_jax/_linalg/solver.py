"""The interface of the linear solvers, and its simple implementations.

`choice.py` picks a `Solver` for a structure. The solver factors a matrix and solves with it. A
solution is all NaN if the solver finds none that it can trust.

A *series* is a sequence of solves in which each matrix resembles the last, as in Newton's method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax

from .._base.varying import is_inside_shard_map, varying_like
from .cg import conjugate_gradients
from .matrix import Matrix
from .woodbury import factored, solve_factored

# What a solver carries from one solve of a series to the next, such as an old factor.
SolverState = jax.Array | None


class Solver(ABC):
    """A method for solving with a `Matrix`. A subclass needs to define only `solve`."""

    # Whether a finite solution proves that the matrix is positive definite.
    proves_definiteness: ClassVar[bool] = False
    # Whether a matrix may come with its Cholesky factor from the host attached.
    takes_host_factor: ClassVar[bool] = False

    def factor(self, matrix: Matrix) -> Matrix:
        """Returns the matrix with any factor attached that several solves can share."""
        return matrix

    @abstractmethod
    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        """Returns the solution, factoring first if necessary. It is not differentiable."""

    def differentiable_solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        """Returns the solution, with derivatives that reuse the same factor."""
        return with_derivatives(self.solve, self.factor(matrix), b)

    def preconditioner(self, matrix: Matrix) -> Callable[[jax.Array], jax.Array] | None:
        """Returns a function that solves with `matrix` cheaply and often, or None if it cannot."""
        return partial(self.solve, self.factor(matrix))

    def for_many_shifts(self, matrix: Matrix) -> Matrix:
        """Returns the matrix with any set-up attached that stays valid when its shift changes."""
        return matrix

    def start_series(self, matrix: Matrix) -> SolverState:
        """Returns the initial state for a series of solves with matrices like this one."""
        return None

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        """Returns the next solution of a series, and the new state.

        `tolerance` is the relative residual at which an iterative solver may stop.
        """
        return self.solve(matrix, b), memory


@dataclass(frozen=True)
class Iterative(Solver):
    """Conjugate gradients, on any device."""

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return conjugate_gradients(matrix, b)[0]

    def preconditioner(self, matrix: Matrix) -> None:
        return None

    def for_many_shifts(self, matrix: Matrix) -> Matrix:
        return matrix.for_many_products()

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        return conjugate_gradients(matrix, b, tolerance=tolerance)[0], memory


@dataclass(frozen=True)
class Direct(Solver):
    """The Cholesky factorization on the host."""

    proves_definiteness = takes_host_factor = True

    def factor(self, matrix: Matrix) -> Matrix:
        return factored(matrix) if matrix.factor is None else matrix

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return solve_factored(self.factor(matrix), b)


@dataclass(frozen=True)
class DirectInJax(Direct):
    """The Cholesky factorization in pure JAX, on any device."""

    takes_host_factor = False

    def factor(self, matrix: Matrix) -> Matrix:
        return super().factor(replace(matrix, factors_in_jax=True))


@dataclass(frozen=True)
class Pivoting(Solver):
    """The LDL' factorization with pivoting, for any symmetric matrix that is not singular."""

    def factor(self, matrix: Matrix) -> Matrix:
        if matrix.factor is not None:
            return matrix
        values, shift = jax.lax.stop_gradient((matrix.values, matrix.shift))
        return replace(matrix, factor=matrix.analysis.ldl.factor(values, shift, matrix.eps))

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        factor = self.factor(matrix).factor
        assert factor is not None
        return matrix.analysis.ldl.solve(factor, b)


def with_derivatives(
    solve: Callable[..., jax.Array], matrix: Matrix, b: jax.Array, *others: Any
) -> jax.Array:
    """Returns `solve(matrix, b, *others)`, which JAX differentiates by solving again."""
    # Inside `shard_map`, JAX needs all arrays that a solver closes over to vary along the same mesh
    # axes. The `jit` exempts the solver's own constants from that rule.
    matrix, b, others = varying_like((matrix, b, others), (matrix, b, others))
    solve = jax.jit(solve) if is_inside_shard_map() else solve
    return jax.lax.custom_linear_solve(
        matrix.__matmul__, b, lambda _, b: solve(matrix, b, *others), symmetric=True
    )
