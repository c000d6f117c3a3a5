"""Summing the groups' Hessians, H = sum of A' H_g A, into the stored entries.

Only the lower triangle is summed. Both triangles then read it in one gather, which keeps the
result exactly symmetric.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ...._base.host_loop import host_loop
from ...._base.xla import Array, take, unfused
from ...._pattern.graph import Graph, find_in_row, graph_of, shared_with_mirror
from ...._pattern.structure import Structure

# Sums up to this length are written out, so that XLA fuses them. Longer ones are reductions.
_UNROLLED = 24
# Each length is compiled apart. Two are merged if that adds at most this share of all terms.
_PADDING_ALLOWED = 0.02


class Sums(NamedTuple):
    """Sums of one length, padded with a zero. `weights` is None if all are 1."""

    sources: Array
    weights: Array | None


class Assembly(NamedTuple):
    sums: tuple[Sums, ...]
    sources: Array


class Contribution(NamedTuple):
    """The lower triangle of one H_g, where its entries lie once recovered, and its A."""

    rows: np.ndarray
    cols: np.ndarray
    sources: np.ndarray
    front: sp.csr_array

    def count_terms(self) -> int:
        lengths = np.diff(self.front.indptr).astype(np.int64)
        left, right = lengths[self.rows], lengths[self.cols]
        return int(np.where(self.rows == self.cols, left * (left + 1) // 2, left * right).sum())


def assemble(solved: Sequence[jax.Array], assembly: Assembly) -> jax.Array:
    # Fused into a concatenation, the probes would run on one core.
    terms = unfused(jnp.concatenate, [*solved, jnp.zeros(1, solved[0].dtype)])
    entries = jnp.concatenate([_total(terms, sums) for sums in assembly.sums])
    return unfused(take, entries, assembly.sources)


def _total(terms: jax.Array, sums: Sums) -> jax.Array:
    def weighted(where: Any) -> jax.Array:
        picked = take(terms, sums.sources[where])
        return picked if sums.weights is None else picked * sums.weights[where].astype(picked.dtype)

    length = sums.sources.shape[1]
    if length > _UNROLLED:
        return weighted(...).sum(axis=1)
    return sum((weighted((..., k)) for k in range(1, length)), weighted((..., 0)))


def assembly_matrix(
    graph: Graph, contributions: Sequence[Contribution], width: int
) -> sp.csr_array:
    """The weight of each solved value in each entry. Rows above the diagonal are empty."""
    triples = []
    for contribution in contributions:
        count, front = contribution.count_terms(), contribution.front
        targets, sources, weights = (
            np.empty(count, np.int32),
            np.empty(count, np.int32),
            np.empty(count),
        )
        front_parts = front.indptr.astype(np.int32), front.indices.astype(np.int32), front.data
        count = _spell_out(*graph, *contribution[:3], *front_parts, targets, sources, weights)
        triples.append((weights[:count], targets[:count], sources[:count]))
    weights, targets, sources = map(np.concatenate, zip(*triples, strict=True))
    matrix = sp.csr_array((weights, (targets, sources)), shape=(graph.indices.size, width))
    matrix.eliminate_zeros()
    return matrix


def plan_assembly(structure: Structure, matrix: sp.csr_array, dtype: np.dtype) -> Assembly:
    """Entries are grouped by the length of their sum, rounded up so that there are few groups."""
    graph = graph_of(structure.pattern)
    lower = np.flatnonzero(graph.indices <= graph.rows)
    lengths = np.diff(matrix.indptr)[lower]
    widths = _padded_lengths(lengths)
    groups, place, placed = [], np.zeros(graph.indices.size, np.int32), 0
    sources = np.append(matrix.indices, matrix.shape[1]).astype(np.int32)
    weights = np.append(matrix.data, 1)
    for width in np.unique(widths):
        members = widths == width
        entries, slots = lower[members], np.arange(width, dtype=np.int32)
        at = np.where(slots < lengths[members, None], matrix.indptr[entries, None] + slots, -1)
        groups.append(Sums(sources[at], _narrowest(weights[at], dtype)))
        place[entries] = placed + np.arange(entries.size)
        placed += entries.size
    return Assembly(tuple(groups), structure.select(shared_with_mirror(graph, place)))


def _padded_lengths(lengths: np.ndarray) -> np.ndarray:
    """Going down, a length joins the group above it while that wastes little."""
    distinct, nth, counts = np.unique(
        np.maximum(lengths, 1), return_inverse=True, return_counts=True
    )
    widths, allowance = distinct.copy(), _PADDING_ALLOWED * lengths.sum()
    waste = 0
    for k in range(distinct.size - 2, -1, -1):
        waste += (widths[k + 1] - distinct[k]) * counts[k]
        if waste <= allowance:
            widths[k] = widths[k + 1]
        else:
            waste = 0
    return widths[nth]


def _narrowest(weights: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    if (weights == 1).all():
        return None
    small = (np.abs(weights) <= np.iinfo(np.int8).max).all() and (
        weights == np.round(weights)
    ).all()
    return weights.astype(np.int8 if small else dtype)


@host_loop
def _spell_out(
    indptr: np.ndarray,
    indices: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    places: np.ndarray,
    front_indptr: np.ndarray,
    variables: np.ndarray,
    coefficients: np.ndarray,
    targets: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
) -> int:
    count = 0
    for entry in range(rows.size):
        row, col = rows[entry], cols[entry]
        for p in range(front_indptr[row], front_indptr[row + 1]):
            for q in range(front_indptr[col], p + 1 if row == col else front_indptr[col + 1]):
                i, j = max(variables[p], variables[q]), min(variables[p], variables[q])
                target = find_in_row(indptr, indices, i, j)
                # Terms outside the pattern add up to zero, since the pattern is valid.
                if target >= 0:
                    # An entry of H_g and its mirror image can land on one diagonal entry.
                    copies = 2 if i == j and row != col else 1
                    targets[count], sources[count] = target, places[entry]
                    weights[count] = copies * coefficients[p] * coefficients[q]
                    count += 1
    return count
