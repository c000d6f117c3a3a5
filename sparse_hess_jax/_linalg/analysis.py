"""What the solvers work out about a structure once, and keep for as long as it lives."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._pattern.graph import graph_of
from .._pattern.structure import Structure
from .direct import Factorization

# A table's columns are unrolled, so their number bounds the time to compile.
_WIDEST_TABLE = 64
# A scattered term costs about as much as this many gathered ones.
_SCATTER_PRICE = 3


class RowTable(NamedTuple):
    """The first `width` entries of each row lie in a table. `rest` lists the others."""

    width: int
    starts: np.ndarray
    lengths: np.ndarray
    rest: np.ndarray


class Analysis:
    """It holds no reference to the structure, which would keep both alive for ever."""

    def __init__(self, structure: Structure) -> None:
        self.n, self.is_triangle = structure.n, structure.triangle != "full"
        self.pattern_entries = structure.pattern.nnz
        self.factorization = Factorization(graph_of(structure.pattern), structure.kept)
        self._indptr = structure.indptr

    @cached_property
    def row_table(self) -> RowTable:
        # Planned on the host, since a running sum can lower to a loop as long as the data.
        starts, lengths = self._indptr[:-1], np.diff(self._indptr)
        # One more column pays while enough rows reach it.
        width = int(min(np.quantile(lengths, 1 - 1 / _SCATTER_PRICE), _WIDEST_TABLE))
        beyond = np.arange(self._indptr[-1]) - np.repeat(starts, lengths) >= width
        return RowTable(width, starts, lengths, np.flatnonzero(beyond).astype(np.int32))


_ANALYSES: WeakKeyDictionary[Structure, Analysis] = WeakKeyDictionary()


def analysis_of(structure: Structure) -> Analysis:
    if structure not in _ANALYSES:
        _ANALYSES.setdefault(structure, Analysis(structure))
    return _ANALYSES[structure]
