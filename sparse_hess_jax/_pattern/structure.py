"""The entries that an engine stores."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .graph import graph_of
from .pattern import Pattern

TRIANGLES = ("full", "lower", "upper")


class Structure:
    """A pattern, or one triangle of it, in row-major order."""

    def __init__(self, pattern: Pattern, triangle: str) -> None:
        self.pattern, self.triangle, self.n = pattern, triangle, pattern.n
        graph = graph_of(pattern)
        # Which entries of the whole pattern are stored.
        self.kept: slice | np.ndarray = slice(None)
        indptr = graph.indptr
        if triangle != "full":
            keep = np.less_equal if triangle == "lower" else np.greater_equal
            self.kept = keep(graph.indices, graph.rows)
            indptr = np.append(np.int32(0), np.cumsum(self.kept, dtype=np.int32)[indptr[1:] - 1])
        self.indptr = _read_only(indptr)
        self.cols = _read_only(self.select(graph.indices))

    @property
    def nnz(self) -> int:
        return self.cols.size

    @cached_property
    def rows(self) -> np.ndarray:
        return _read_only(np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.indptr)))

    def select(self, by_entry: np.ndarray) -> np.ndarray:
        """From one item for each entry of the full pattern to one for each stored entry."""
        return by_entry[self.kept]

    def check_values(self, shape: tuple[int, ...]) -> None:
        if shape != (self.nnz,):
            raise ValueError(
                f"Expected the {self.nnz:,} stored entries that hess.values(x) returns, but got "
                f"shape {shape}."
            )

    def to_scipy(self, values: ArrayLike) -> sp.csr_array:
        data = np.array(values)
        self.check_values(data.shape)
        return sp.csr_array((data, self.cols.copy(), self.indptr.copy()), shape=(self.n, self.n))

    def to_symmetric(self, values: ArrayLike) -> sp.csr_array:
        """The whole matrix, whichever triangle is stored."""
        matrix = self.to_scipy(values)
        if self.triangle == "full":
            return matrix
        return matrix + self.to_scipy(np.where(self.rows == self.cols, 0, values)).T


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
