"""The linear algebra of the precision, the Hessian in the effects, for the loops on the host."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._linalg.analysis import analysis_of
from .._linalg.gaussian import log_determinant, variances
from .._linalg.low_rank import LowRank
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored, solve_factored
from .._pattern.structure import Structure
from .._program.staging import Policy, Staged

# An evaluation takes about this many gradients in the effects, and this many Hessians.
STEPS_EACH, HESSIANS_EACH = 5, 2

# The stored entries of a Hessian, and its part of low rank or None.
Entries = tuple[Any, LowRank | None]


class Algebra:
    """Factors and solves with matrices of one structure, whose `Entries` have the types `like`.

    `evaluations` is the number of evaluations that a fit should take.
    """

    def __init__(
        self, structure: Structure, like: Entries, evaluations: int, policy: Policy
    ) -> None:
        self.structure, self._policy = structure, policy
        (values, update), analysis = like, analysis_of(structure)
        dtype, plan = values.dtype, analysis.cholesky()
        # The time of a factorization, in substitutions.
        self.factor_price = plan.nanoseconds / plan.substitution_nanoseconds
        rows, cols = jax.device_put((structure.rows, structure.cols))
        values = jax.ShapeDtypeStruct((structure.nnz,), dtype)
        eps, zero = float(jax.numpy.finfo(dtype).eps), np.zeros((), dtype)
        self._blank = Matrix(values, zero, rows, cols, analysis, eps, update=update)  # type: ignore[arg-type]
        self._factor = Staged.of(_factor, [self._blank], [HESSIANS_EACH * evaluations], policy)
        factor, correction = self._factor.result_types
        self._like = replace(self._blank, factor=factor, correction=correction)
        pair = self._like, jax.ShapeDtypeStruct((structure.n,), dtype)
        self._solve = Staged.of(_solve, [pair], [STEPS_EACH * evaluations], policy)
        self._volume = Staged.of(_volume, [self._like], [evaluations], policy)
        self.staged = self._factor, self._solve, self._volume

    def factored(self, entries: Entries) -> Matrix:
        matrix = replace(self._blank, values=entries[0], update=entries[1])
        factor, correction = self._factor(matrix)
        return replace(matrix, factor=factor, correction=correction)

    def solve(self, matrix: Matrix, b: np.ndarray) -> np.ndarray:
        return np.asarray(self._solve((matrix, b)), float)

    def volume(self, matrix: Matrix) -> tuple[float, Entries]:
        """Returns half the log-determinant, and its derivatives by the matrix's entries."""
        value, weights = self._volume(matrix)
        return float(value), weights

    def variances(self, matrix: Matrix) -> np.ndarray:
        return np.asarray(self._variances(matrix))

    @cached_property
    def _variances(self) -> Staged:
        return Staged.of(variances, [self._like], [1], self._policy)


def _factor(matrix: Matrix) -> Any:
    result = factored(matrix)
    return result.factor, result.correction


def _solve(pair: tuple[Matrix, jax.Array]) -> jax.Array:
    return solve_factored(*pair)


def _volume(matrix: Matrix) -> Any:
    def half(entries: Entries) -> jax.Array:
        return log_determinant(replace(matrix, values=entries[0], update=entries[1])) / 2

    return jax.value_and_grad(half)((matrix.values, matrix.update))
