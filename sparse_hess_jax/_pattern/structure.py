"""The positions of the entries that a sparse Hessian or Jacobian stores."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._base.limits import check_entries
from .graph import from_scipy, graph_of
from .pattern import Pattern

TRIANGLES = ("full", "lower", "upper")


class Entries:
    """The positions of the entries of a matrix of any shape, unique and in row-major order."""

    def __init__(self, shape: tuple[int, int], indptr: np.ndarray, cols: np.ndarray) -> None:
        self.shape, self.indptr, self.cols = shape, _read_only(indptr), _read_only(cols)

    @staticmethod
    def of(stored: sp.csr_array) -> "Entries":
        """Returns the positions of the entries of `stored`, after summing its duplicates."""
        stored.sum_duplicates()
        check_entries(stored.nnz)
        return Entries(stored.shape, *from_scipy(stored))

    @property
    def nnz(self) -> int:
        return self.cols.size

    @cached_property
    def rows(self) -> np.ndarray:
        numbers = np.arange(self.shape[0], dtype=np.int32)
        return _read_only(np.repeat(numbers, np.diff(self.indptr)))

    def __or__(self, other: "Entries") -> "Entries":
        return Entries.of(self.to_boolean_matrix() + other.to_boolean_matrix())

    def to_boolean_matrix(self) -> sp.csr_array:
        """Returns a boolean matrix that is true at each entry."""
        return self.to_scipy(np.ones(self.nnz, bool))

    def check_values(self, shape: tuple[int, ...]) -> None:
        if shape != (self.nnz,):
            raise ValueError(
                f"Expected the {self.nnz:,} stored entries that the engine's values(x) returns, "
                f"but got shape {shape}. Pass hess.values(x) or hess(x) as values."
            )

    def to_scipy(self, values: ArrayLike) -> sp.csr_array:
        data = np.array(values)
        self.check_values(data.shape)
        return sp.csr_array((data, self.cols.copy(), self.indptr.copy()), shape=self.shape)


class Structure(Entries):
    """The stored entries of a symmetric pattern: all of them, or those of one triangle."""

    def __init__(self, pattern: Pattern, triangle: str) -> None:
        self.pattern, self.triangle, self.n = pattern, triangle, pattern.n
        graph = graph_of(pattern)
        # `kept` selects the stored entries from those of the whole pattern.
        self.kept: slice | np.ndarray = slice(None)
        indptr = graph.indptr
        if triangle != "full":
            keep = np.less_equal if triangle == "lower" else np.greater_equal
            self.kept = keep(graph.indices, graph.rows)
            indptr = np.append(np.int32(0), np.cumsum(self.kept, dtype=np.int32)[indptr[1:] - 1])
        super().__init__((self.n, self.n), indptr, self.select(graph.indices))

    def select(self, by_entry: np.ndarray) -> np.ndarray:
        """Returns the stored entries' items, given one item for each entry of the whole pattern."""
        return by_entry[self.kept]

    def places_of(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Returns the position of each entry, or of its mirror image. It must be in the pattern."""
        if self.triangle != "full":
            ends = np.maximum(rows, cols), np.minimum(rows, cols)
            rows, cols = ends if self.triangle == "lower" else ends[::-1]
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.n + cols)

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.rows.astype(np.int64) * self.n + self.cols

    def to_symmetric(self, values: np.ndarray) -> sp.csr_array:
        """Returns the whole matrix, whichever triangle is stored. It may share `values`' memory."""
        matrix = sp.csr_array((values, self.cols, self.indptr), shape=self.shape)
        if self.triangle == "full":
            return matrix
        return matrix + self.to_scipy(np.where(self.rows == self.cols, 0, values)).T


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
