"""The public `Pattern`."""

import os
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._base.checks import whole_number
from .._base.limits import check_entries, check_variables
from . import builders, matrix_market
from .convert import marks, stored_entries, symmetric_closure, variable_indices
from .picture import text_picture


class Pattern:
    """The entries of a Hessian that may be nonzero.

    A pattern is symmetric and holds the whole diagonal: one triangle, or a mix, means its union
    with its transpose. `matrix` is a SciPy sparse matrix, a BCOO, a BCSR or a dense array. Zeros
    stored in a sparse matrix count as entries, and repeated entries count once.
    """

    # Sorted int32 CSR. It is never written to, and never handed out without a copy.
    _indptr: np.ndarray
    _indices: np.ndarray

    # Lets `array | pattern` reach `__ror__`.
    __array_ufunc__ = None

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, Pattern):
            self._indptr, self._indices = matrix._indptr, matrix._indices
            return
        closure = symmetric_closure(stored_entries(matrix))
        self._indptr = closure.indptr.astype(np.int32, copy=False)
        self._indices = closure.indices.astype(np.int32, copy=False)

    @classmethod
    def from_coords(cls, rows: Any, cols: Any, n: int, index_base: int = 0) -> Self:
        """The entries `(rows[k], cols[k])`. Pass `index_base=1` for indices from R or MATLAB."""
        n = whole_number("n", n)
        check_variables(n)
        rows, cols = variable_indices(n, index_base, rows=rows, cols=cols)
        if rows.size != cols.size or rows.squeeze().shape != cols.squeeze().shape:
            raise ValueError(
                f"rows and cols must have the same length, one index for each entry, but their "
                f"shapes are {rows.shape} and {cols.shape}."
            )
        check_entries(rows.size)
        return cls(marks(rows.ravel(), cols.ravel(), (n, n)))

    @classmethod
    def from_elements(cls, members: Any, n: int, index_base: int = 0) -> Self:
        """The variables in each row of `members` all interact. Rows may differ in length."""
        n = whole_number("n", n)
        check_variables(n)
        return cls(builders.elements(members, n, index_base))

    @classmethod
    def banded(cls, n: int, bandwidth: int) -> Self:
        """A band with `bandwidth` diagonals on each side of the main one: 1 is tridiagonal."""
        return cls(builders.band(whole_number("n", n), whole_number("bandwidth", bandwidth)))

    @classmethod
    def block_diagonal(cls, blocks: int, size: int) -> Self:
        """`blocks` full blocks of `size` variables each."""
        return cls.block_arrow(blocks, size, 0)

    @classmethod
    def block_arrow(cls, blocks: int, size: int, border: int) -> Self:
        """A block diagonal, then `border` variables that interact with all the others."""
        blocks, size = whole_number("blocks", blocks), whole_number("size", size, 1)
        return cls(builders.block_arrow(blocks, size, whole_number("border", border)))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """The pattern in a Matrix Market file, gzipped or not."""
        return cls(matrix_market.read(path))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self._indptr.size - 1

    @property
    def nnz(self) -> int:
        """The number of entries, in both triangles and on the diagonal."""
        return self._indices.size

    def to_scipy(self) -> sp.csr_array:
        """The pattern as a new boolean matrix."""
        parts = (np.ones(self.nnz, bool), self._indices.copy(), self._indptr.copy())
        return sp.csr_array(parts, shape=(self.n, self.n))

    def _with_twins(self, widths: np.ndarray) -> "Pattern":
        """Each variable becomes `widths` consecutive ones, and each entry a full block."""
        shape = self.n, int(widths.sum())
        group = np.repeat(np.arange(self.n, dtype=np.int32), widths)
        firsts = (np.cumsum(widths) - widths)[self._indices]
        counts = widths[self._indices]
        ends = np.cumsum(counts)
        cols = np.repeat((firsts - ends + counts).astype(np.int32), counts)
        cols += np.arange(cols.size, dtype=np.int32)
        indptr = np.append(0, ends[self._indptr[1:] - 1]).astype(np.int32)
        whole = sp.csr_array((np.ones(cols.size, bool), cols, indptr), shape=shape)[group]
        # It is sorted and symmetric already.
        wider = Pattern(self)
        wider._indptr = whole.indptr.astype(np.int32, copy=False)
        wider._indices = whole.indices.astype(np.int32, copy=False)
        return wider

    def __or__(self, other: Any) -> "Pattern":
        other = as_pattern(other)
        if other.n != self.n:
            raise ValueError(
                f"A union needs patterns of one size, but they have {self.n} and {other.n} "
                "variables. Build both with the full n."
            )
        return Pattern(self.to_scipy() + other.to_scipy())

    __ror__ = __or__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern):
            return NotImplemented
        return np.array_equal(self._indptr, other._indptr) and np.array_equal(
            self._indices, other._indices
        )

    def __hash__(self) -> int:
        return hash((self.n, self.nnz))

    def __repr__(self) -> str:
        share = 100 * self.nnz / self.n**2
        picture = text_picture(self._indptr, self._indices)
        return (
            f"Pattern({self.n:,} x {self.n:,}, {self.nnz:,} entries, {share:.3g}% full)\n{picture}"
        )


def as_pattern(matrix: Any) -> Pattern:
    return matrix if isinstance(matrix, Pattern) else Pattern(matrix)
