"""The joint normal approximation of the effects and the parameters.

At known parameters, the effects have the *precision* `H`, the Hessian at their mode. That mode
moves with the parameters, and `moves` holds its derivatives, with a row for each parameter. The
rows of `root` are a square root of the parameters' covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from .._base.multilinear import Multilinear
from .._base.xla import allowing_nans
from .._engine.reading import entry_limit
from .._linalg.analysis import analysis_of
from .._linalg.matrix import Matrix
from .._linalg.woodbury import factored
from .._pattern.structure import Structure


class Precision(NamedTuple):
    """The factored Hessian at the mode."""

    matrix: Matrix
    structure: Structure

    def __reduce__(self) -> tuple[Any, ...]:
        # A factor fits only its own analysis, which points into this process.
        remade = ("analysis", "factor", "correction")
        kept = [field.name for field in fields(Matrix) if field.name not in remade]
        return _refactored, (self.structure, {name: getattr(self.matrix, name) for name in kept})

    def correlate(self, white: jax.Array) -> jax.Array:
        """Turns a standard normal vector into a draw with this precision, differentiably."""
        correction = self.matrix.correction
        white = white if correction is None else correction.correlate(white)
        return _Substitution(self.matrix, is_transposed=False)(white)

    def to_scipy(self) -> sp.csr_array:
        """Returns the whole matrix, with the dense blocks of any terms of low rank."""
        sparse, update = (
            self.structure.to_symmetric(np.asarray(self.matrix.values)),
            self.matrix.update,
        )
        if update is None:
            return sparse
        basis, core = (sp.csr_array(np.asarray(part)) for part in update)
        widths, (left, right) = np.diff(basis.indptr).astype(float), core.nonzero()
        if min(widths[left] @ widths[right], self.structure.n**2) > entry_limit(
            None, self.structure.n
        ):
            raise ValueError(
                f"The precision is dense, since a sum in f couples {widths.max():,.0f} effects. "
                "Use unwhiten, sample or derived, which need no such matrix."
            )
        dense = basis.T @ (core @ basis)
        return sp.csr_array(sparse + (dense + dense.T) / 2)


def _refactored(structure: Structure, parts: dict[str, Any]) -> Precision:
    """Unpickles a `Precision`, by factoring its matrix again."""
    with allowing_nans():
        matrix = Matrix(analysis=analysis_of(structure), **parts)
        return Precision(jax.jit(factored)(matrix), structure)


@dataclass(frozen=True, eq=False)
class _Substitution(Multilinear):
    """Applies `inv(L.T)` or its transpose, for the Cholesky factor `L` of the sparse part."""

    matrix: Matrix
    is_transposed: bool

    @property
    def size(self) -> int:
        return self.matrix.analysis.n

    def evaluate(self, *vectors: jax.Array) -> jax.Array:
        cholesky = self.matrix.cholesky
        substitute = cholesky.whiten if self.is_transposed else cholesky.correlate
        return substitute(self.matrix.cholesky_factor(), *vectors)

    def transposed(self, k: int, operands: Sequence[Any], cotangent: jax.Array) -> jax.Array:
        return _Substitution(self.matrix, not self.is_transposed)(cotangent)


def joint_precision(precision: Precision, moves: np.ndarray, root: np.ndarray) -> sp.csr_array:
    """Returns the precision of the effects and then the parameters. `root` must be square."""
    inner = precision.to_scipy()
    mixed, inverse_root = -(inner @ moves.T), np.linalg.inv(root)
    outer = inverse_root @ inverse_root.T - moves @ mixed
    blocks = [
        [inner, sp.csr_array(mixed)],
        [sp.csr_array(mixed.T), sp.csr_array((outer + outer.T) / 2)],
    ]
    return sp.block_array(blocks, format="csr", dtype=inner.dtype)
