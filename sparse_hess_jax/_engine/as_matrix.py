"""Turns an engine's stored entries into a `SparseMatrix`, which has both triangles."""

from weakref import WeakKeyDictionary

import jax
import numpy as np

from .._matrix.rearrange import Rearranged, from_numbered
from .._matrix.sparse_matrix import SparseMatrix, matrix_with
from .._pattern.structure import Entries, Structure

_PLANS: WeakKeyDictionary[Entries, Rearranged] = WeakKeyDictionary()


def as_matrix(stored: Entries, values: jax.Array) -> SparseMatrix:
    if stored not in _PLANS:
        numbers = np.arange(1, stored.nnz + 1, dtype=np.int32)
        is_triangle = isinstance(stored, Structure) and stored.triangle != "full"
        numbered = stored.to_scipy(numbers)
        _PLANS[stored] = from_numbered(
            numbered.maximum(numbered.T) if is_triangle else numbered, stored.nnz
        )
    structure, gather = _PLANS[stored]
    return matrix_with(structure, gather(values))
