"""Plans each kind of factorization of a `SparseMatrix` as one of a symmetric matrix.

`"cholesky"` and `"ldl"` factor the matrix itself, with any missing diagonal entries stored as zero.
`"lu"` factors `[[0, A], [A', 0]]` by LDL'. Each of its pivots pairs a row of `A` with a column,
so this is an LU factorization with threshold pivoting, and it solves with the transpose too.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.deferred import csgraph
from .._base.xla import opaque, take
from .._matrix.rearrange import ABSENT, Gather
from .._matrix.structure import MatrixStructure
from .._pattern import Pattern
from .._pattern.convert import boolean_matrix
from .._pattern.structure import Entries, Structure
from .analysis import Analysis, AnyMethod

KINDS = ("cholesky", "ldl", "lu")
# The private kind that stands for "cholesky" with `native=False`.
IN_JAX = "jax_cholesky"
# If this share of the entries have their mirror image, rows stay paired with their own columns.
# Pairing them anew would fill the diagonal, but would cost that symmetry and with it more fill.
_MOSTLY_SYMMETRIC = 0.9


@dataclass(frozen=True, eq=False)
class Embedding:
    """How a user's matrix lies in the symmetric matrix that `method` factors.

    `spread` maps the user's values to the stored values of `analysis`, and `collect` maps them
    back. For `"lu"`, `columns` gives the column that each row is paired with, and `rows` is its
    inverse. Both are None for the symmetric kinds.
    """

    entries: Entries
    analysis: Analysis
    method: AnyMethod
    spread: Gather
    collect: Gather
    columns: np.ndarray | None = None
    rows: np.ndarray | None = None

    def solve(self, factor: jax.Array, b: jax.Array, is_transposed: bool) -> jax.Array:
        """Solves with the user's matrix or with its transpose."""
        if self.columns is None or self.rows is None:
            return self.method.solve(factor, b)
        zero = jnp.zeros_like(b)
        halves = (zero, take(b, opaque(self.columns))) if is_transposed else (b, zero)
        both = self.method.solve(factor, jnp.stack(halves, axis=1).ravel())
        return both[::2] if is_transposed else take(both[1::2], opaque(self.rows))


def embedding(structure: MatrixStructure, kind: str) -> Embedding:
    """Analyses a square structure for one kind of factorization."""
    # Compiled programs hold the embedding, and must not keep the structure alive through it.
    entries = Entries(structure.shape, structure.indptr, structure.cols)
    if kind == "lu":
        return _unsymmetric(entries)
    analysis, positions = _analysed(entries, entries.cols)
    method: AnyMethod
    if kind == IN_JAX:
        method = analysis.jax_cholesky
    else:
        method = analysis.cholesky() if kind == "cholesky" else analysis.ldl
    size = analysis.stored_entries
    return Embedding(
        entries, analysis, method, Gather.into(positions, size), Gather.of(positions, size)
    )


def check_symmetric(structure: MatrixStructure, kind: str) -> None:
    """Raises `ValueError` unless each stored entry has its mirror image stored."""
    stored = structure.to_boolean_matrix()
    rows, cols = (stored > stored.T).nonzero()
    if rows.size:
        kind = "cholesky" if kind == IN_JAX else kind
        raise ValueError(
            f"kind={kind!r} needs a symmetric structure, but the entry ({rows[0]}, {cols[0]}) is "
            f"stored and ({cols[0]}, {rows[0]}) is not. A triangle is never mirrored: pass both. "
            "For an unsymmetric matrix, pass kind='lu'."
        )


def _analysed(entries: Entries, cols: np.ndarray) -> tuple[Analysis, np.ndarray]:
    """Returns the analysis of the symmetric closure, and the position of each entry in that.

    `cols` stands in for the entries' own columns.
    """
    closure = Structure(Pattern(boolean_matrix(entries.rows, cols, entries.shape)), "full")
    n = np.int64(closure.n)
    positions = np.searchsorted(closure.rows * n + closure.cols, entries.rows * n + cols)
    return Analysis(closure), positions.astype(np.int32)


def _unsymmetric(entries: Entries) -> Embedding:
    columns = _paired_columns(entries)
    rows = np.argsort(columns).astype(np.int32)
    closure, positions = _analysed(entries, rows[entries.cols])
    analysis, upper, lower = closure.doubled
    sources = np.full(analysis.stored_entries, ABSENT, np.int32)
    places = upper[positions] + 1
    sources[places] = sources[lower[closure.mirrors()[positions]]] = np.arange(entries.nnz)
    spread, collect = Gather.of(sources, entries.nnz), Gather.of(places, sources.size)
    return Embedding(entries, analysis, analysis.ldl, spread, collect, columns, rows)


def _paired_columns(entries: Entries) -> np.ndarray:
    """Returns a different column for each row, so that the pairs are stored entries if that helps.

    The pairs only guide the analysis. The factorization pivots on other ones where it must.
    """
    stored, own = entries.to_boolean_matrix(), np.arange(entries.shape[0], dtype=np.int32)
    if stored.diagonal().all() or stored.multiply(stored.T).nnz >= _MOSTLY_SYMMETRIC * entries.nnz:
        return own
    columns = _matching(entries)
    # Rows without a column, in a structure that is singular, get the columns that are left.
    columns[columns < 0] = np.setdiff1d(own, columns)
    return columns


def _matching(entries: Entries) -> np.ndarray:
    """Returns the column of each row in a largest set of entries that share neither, or -1.

    It is a flow from a source through the rows and the columns to a sink. SciPy's
    `maximum_bipartite_matching` would be simpler, but it does not finish on a shuffled mesh.
    """
    n = entries.shape[0]
    source, sink, own = 2 * n, 2 * n + 1, np.arange(n)
    tails = np.concatenate([np.full(n, source), entries.rows, n + own]).astype(np.int32)
    heads = np.concatenate([own, n + entries.cols, np.full(n, sink)]).astype(np.int32)
    network = sp.csr_array((np.ones(tails.size, np.int32), (tails, heads)), shape=(sink + 1,) * 2)
    rows, cols = (csgraph.maximum_flow(network, source, sink).flow[:n, n:source] > 0).nonzero()
    columns = np.full(n, -1, np.int32)
    columns[rows] = cols
    return columns
