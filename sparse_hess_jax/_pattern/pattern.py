"""The public `Pattern`."""

import os
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._base.checks import whole_number
from .._base.limits import check_entries, check_variables
from . import builders, matrix_market
from .convert import boolean_matrix, stored_entries, symmetric_closure, variable_indices
from .picture import text_picture


class Pattern:
    """The entries of a Hessian that may be nonzero.

    A pattern is symmetric and holds the whole diagonal, so one triangle of a matrix is enough to
    give it. Patterns can be compared with `==`, and `a | b` is their union.

    Args:
        matrix: A square SciPy sparse matrix, BCOO, BCSR or dense array. A zero that is stored in a
            sparse matrix counts as an entry, and a zero in a dense array does not.

    Raises:
        TypeError: `matrix` is none of those.
        ValueError: `matrix` is not square, or is too large.

    Examples:
        >>> shj.Pattern(np.array([[0, 0, 0], [0, 0, 0], [5, 0, 0]])).nnz
        5
    """

    # Sorted int32 CSR. These arrays are never written to, and users get only copies.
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
        """Build a pattern from the row and column of each entry.

        Args:
            rows: The row of each entry.
            cols: The column of each entry. The mirror images and the diagonal are added.
            n: The number of variables.
            index_base: The number of the first variable. Pass 1 for indices from R or MATLAB.

        Returns:
            The pattern with the entries `(rows[k], cols[k])`.

        Raises:
            ValueError: An index is out of range, or `rows` and `cols` differ in length.

        Examples:
            >>> shj.Pattern.from_coords([1, 2], [0, 1], n=3) == shj.Pattern.banded(3, 1)
            True
        """
        n = whole_number("n", n)
        check_variables(n)
        rows, cols = variable_indices(n, index_base, rows=rows, cols=cols)
        if rows.size != cols.size or rows.squeeze().shape != cols.squeeze().shape:
            raise ValueError(
                f"rows and cols must have the same length, one index for each entry, but their "
                f"shapes are {rows.shape} and {cols.shape}."
            )
        check_entries(rows.size)
        return cls(boolean_matrix(rows.ravel(), cols.ravel(), (n, n)))

    @classmethod
    def from_elements(cls, members: Any, n: int, index_base: int = 0) -> Self:
        """Build the pattern of a sum of terms, such as the elements of a mesh.

        Args:
            members: One row for each term, which lists its variables. Rows may differ in length.
            n: The number of variables.
            index_base: The number of the first variable. Pass 1 for indices from R or MATLAB.

        Returns:
            The pattern in which the variables of each row all interact.

        Raises:
            ValueError: An index is out of range.

        Examples:
            >>> triangles = [[0, 1, 2], [1, 2, 3]]
            >>> shj.Pattern.from_elements(triangles, n=4).nnz
            14
        """
        n = whole_number("n", n)
        check_variables(n)
        return cls(builders.elements(members, n, index_base))

    @classmethod
    def banded(cls, n: int, bandwidth: int) -> Self:
        """Build the pattern of a band matrix.

        Args:
            n: The number of variables.
            bandwidth: The number of diagonals on each side of the main one. 1 is tridiagonal.

        Returns:
            The pattern with every entry `(i, j)` for which `abs(i - j) <= bandwidth`.

        Raises:
            ValueError: A size is negative or too large.

        Examples:
            >>> shj.Pattern.banded(100, 1).nnz
            298
        """
        return cls(builders.band(whole_number("n", n), whole_number("bandwidth", bandwidth)))

    @classmethod
    def block_diagonal(cls, blocks: int, size: int) -> Self:
        """Build a pattern of full blocks along the diagonal.

        Args:
            blocks: The number of blocks.
            size: The number of variables in each block.

        Returns:
            A pattern of `blocks * size` variables.

        Raises:
            ValueError: A size is not positive, or is too large.

        Examples:
            >>> shj.Pattern.block_diagonal(10, 3).nnz
            90
        """
        return cls.block_arrow(blocks, size, 0)

    @classmethod
    def block_arrow(cls, blocks: int, size: int, border: int) -> Self:
        """Build the pattern of a hierarchical model: diagonal blocks, and a dense border.

        Args:
            blocks: The number of blocks.
            size: The number of variables in each block.
            border: The number of variables that interact with all others. They come last.

        Returns:
            A pattern of `blocks * size + border` variables.

        Raises:
            ValueError: A size is negative or too large.

        Examples:
            >>> shj.Pattern.block_arrow(10, 3, border=2).n
            32
        """
        blocks, size = whole_number("blocks", blocks), whole_number("size", size, 1)
        return cls(builders.block_arrow(blocks, size, whole_number("border", border)))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read a pattern from a Matrix Market file.

        Args:
            path: The file, which may be gzipped.

        Returns:
            The pattern of the matrix in the file.

        Raises:
            OSError: The file cannot be opened.
            ValueError: The file does not hold a square matrix in that format.

        Examples:
            >>> import scipy.io
            >>> scipy.io.mmwrite("band.mtx", 1.0 * shj.Pattern.banded(5, 1).to_scipy())
            >>> shj.Pattern.read("band.mtx").nnz
            13
        """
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
        """Convert the pattern to a SciPy matrix.

        Returns:
            A new boolean matrix in CSR format, with both triangles.

        Examples:
            >>> shj.Pattern.banded(3, 1).to_scipy().toarray().astype(int).tolist()
            [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
        """
        parts = (np.ones(self.nnz, bool), self._indices.copy(), self._indptr.copy())
        return sp.csr_array(parts, shape=(self.n, self.n))

    def _with_twins(self, widths: np.ndarray) -> "Pattern":
        """Returns the pattern in which variable k has become `widths[k]` consecutive ones.

        Each entry becomes a full block.
        """
        shape = self.n, int(widths.sum())
        group = np.repeat(np.arange(self.n, dtype=np.int32), widths)
        firsts = (np.cumsum(widths) - widths)[self._indices]
        counts = widths[self._indices]
        ends = np.cumsum(counts)
        cols = np.repeat((firsts - ends + counts).astype(np.int32), counts)
        cols += np.arange(cols.size, dtype=np.int32)
        indptr = np.append(0, ends[self._indptr[1:] - 1]).astype(np.int32)
        whole = sp.csr_array((np.ones(cols.size, bool), cols, indptr), shape=shape)[group]
        return Pattern._of_sorted_rows(whole.indptr, whole.indices)

    @staticmethod
    def _of_sorted_rows(indptr: np.ndarray, indices: np.ndarray) -> "Pattern":
        """Wraps CSR arrays that are already sorted and symmetric, and hold the whole diagonal."""
        check_entries(indices.size)
        pattern = Pattern.__new__(Pattern)
        pattern._indptr = indptr.astype(np.int32, copy=False)
        pattern._indices = indices.astype(np.int32, copy=False)
        return pattern

    def __or__(self, other: Any) -> "Pattern":
        other = as_pattern(other)
        if other.n != self.n:
            raise ValueError(
                f"A union needs patterns of one size, but they have {self.n} and {other.n} "
                "variables. Build both with the full n."
            )
        # SciPy's sum of two matrices with sorted rows has sorted rows.
        union = self.to_scipy() + other.to_scipy()
        return Pattern._of_sorted_rows(union.indptr, union.indices)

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
