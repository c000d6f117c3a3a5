"""The structure of a `SparseMatrix`, which also caches the plans of its operations.

Equal structures are one object. So JAX sees that two matrices have the same type by a comparison of
identity, and matrices that were built apart share their compiled programs and their analysis.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from .._base.limits import MAX_ENTRIES, check_entries
from .._pattern.structure import Entries

Plan = TypeVar("Plan")

# The most plans that one structure keeps. A loop body rarely does more with one matrix, and the
# bound keeps a stream of ever new partners from filling the memory.
_PLANS_KEPT = 32

_STRUCTURES: "WeakValueDictionary[bytes, MatrixStructure]" = WeakValueDictionary()
_lock = threading.Lock()


class MatrixStructure(Entries):
    """The positions of a matrix's entries. Get one from `shared_structure`."""

    def __init__(
        self, shape: tuple[int, int], indptr: np.ndarray, cols: np.ndarray, digest: bytes
    ) -> None:
        super().__init__(shape, indptr, cols)
        self.digest = digest
        self._plans: OrderedDict[Hashable, Any] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_structure, (self.shape, self.indptr, self.cols)

    def __repr__(self) -> str:
        return f"{self.shape[0]}x{self.shape[1]}, {self.nnz} entries, #{self.digest.hex()[:6]}"

    def plan(self, key: Hashable, make: Callable[[], Plan]) -> Plan:
        """Returns the plan that is cached under `key`, after calling `make` if there is none."""
        plan = self._plans.get(key)
        plan = make() if plan is None else plan
        with _lock:
            plan = self._plans.setdefault(key, plan)
            self._plans.move_to_end(key)
            while len(self._plans) > _PLANS_KEPT:
                self._plans.popitem(last=False)
        return plan

    def numbered(self) -> sp.csr_array:
        """Returns the matrix whose values count its entries from 1, for SciPy to rearrange."""
        return self.to_scipy(np.arange(1, self.nnz + 1, dtype=np.int32))


def shared_structure(shape: Any, indptr: np.ndarray, cols: np.ndarray) -> MatrixStructure:
    """Returns the one structure with these sorted CSR arrays, which must not change afterwards."""
    shape = checked_shape(shape)
    check_entries(cols.size)
    indptr, cols = (np.ascontiguousarray(array, np.int32) for array in (indptr, cols))
    digest = hashlib.sha256(repr(shape).encode())
    digest.update(indptr.data)
    digest.update(cols.data)
    key = digest.digest()
    with _lock:
        return _STRUCTURES.setdefault(key, MatrixStructure(shape, indptr, cols, key))


def structure_at(
    shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray
) -> tuple[MatrixStructure, np.ndarray]:
    """Returns the structure with these entries, and the position of each in it. They may repeat."""
    height, width = checked_shape(shape)
    keys = rows.astype(np.int64) * width + cols
    # A stable sort is quick on a few sorted runs, as in a sum or a block matrix.
    order = np.argsort(keys, kind="stable")
    is_first = np.diff(keys[order], prepend=-1) > 0
    positions, kept = np.empty(keys.size, np.int32), order[is_first]
    positions[order] = np.cumsum(is_first) - 1
    indptr = np.append(0, np.cumsum(np.bincount(rows[kept], minlength=height)))
    return shared_structure(shape, indptr, cols[kept]), positions


def checked_shape(shape: Any) -> tuple[int, int]:
    """Returns the shape as two ints, after checking that a sparse matrix can have it."""
    if len(shape) != 2:
        raise ValueError(
            f"A SparseMatrix has two dimensions, but this one's shape is {tuple(shape)}. For a "
            "diagonal matrix, call SparseMatrix.diag; for a batch of matrices, use jax.vmap."
        )
    if max(shape) > MAX_ENTRIES:
        raise ValueError(
            f"The shape {tuple(shape)} is past the limit of {MAX_ENTRIES:,} rows or columns. "
            "Leave out the empty ones."
        )
    return int(shape[0]), int(shape[1])
