"""Forms sums by planned gathers, which need no atomic additions and so always give the same bits.

All the numbers to add lie in one vector, the *values*. A *code* names one of them with a sign: it
is the value's position, or the bitwise complement of that for its negative. Sums of similar lengths
form a *table* of codes, padded to one length, which is gathered and reduced at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import STATIC, Array, opaque, read_or
from ..._loops.host_loop import host_loop
from ..graph.summation import DROPPED

# The code of padding, which reads as zero.
_NOTHING = np.iinfo(np.int32).max
# One more table takes a GPU as long as this many codes, so less padding is not worth saving.
_CODES_PER_TABLE = 400_000
# A thread adds up one sum of at most this length. A longer sum is shared among threads.
_LONGEST_IN_ONE_THREAD = 32
# Lengths are rounded up to this many binary digits, which keeps the search for tables short.
_LENGTH_DIGITS = 5


class Addends(NamedTuple):
    """Values that are added to sums: the k-th is at `first + k * step`, and goes to `sums[k]`."""

    sums: np.ndarray
    first: int
    step: int
    is_negated: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Gathers:
    """A function from the values to an output in which each element reads one sum."""

    # The axis of each table along which a sum runs, and whether any code has a minus sign.
    axes: tuple[int, ...] = field(metadata=STATIC)
    is_signed: bool = field(metadata=STATIC)
    tables: tuple[Array, ...]
    # A code for each element of the output. The tables' sums count as values after the others, and
    # a sum of one value is read straight from that.
    sources: Array

    @classmethod
    def of(cls, parts: Sequence[Addends], size: int, count: int, sources: np.ndarray) -> Self:
        """Plans `count` sums of `size` values. `sources` holds the sum that each output reads."""
        lengths = np.zeros(count, np.int32)
        for part in parts:
            _count(part.sums, lengths)
        lengths[DROPPED] = 0
        # One array holds a code for each sum, and then the tables. For each sum, `places` says
        # where its next code goes, and `steps` how far apart its codes lie.
        places, steps = np.arange(count), np.zeros(count, np.int64)
        own_codes, shapes, end, shortest = np.full(count, _NOTHING, np.int32), [], count, 2
        for length in _table_lengths(lengths):
            members = np.flatnonzero((lengths >= shortest) & (lengths <= length))
            ranks, axis = np.arange(members.size), int(length > _LONGEST_IN_ONE_THREAD)
            own_codes[members] = size + ranks
            places[members] = end + ranks * (length if axis else 1)
            steps[members] = 1 if axis else members.size
            shapes.append((axis, end, (members.size, length) if axis else (length, members.size)))
            size, end, shortest = size + members.size, end + members.size * length, length + 1
        codes = np.concatenate([own_codes, np.full(end - count, _NOTHING, np.int32)])
        for part in parts:
            _enter(*part, places, steps, codes)
        codes[DROPPED] = _NOTHING
        return cls(
            tuple(axis for axis, *_ in shapes),
            any(part.is_negated for part in parts),
            tuple(codes[first : first + m * n].reshape(m, n) for _, first, (m, n) in shapes),
            codes[sources],
        )

    def __call__(self, values: jax.Array) -> jax.Array:
        values = opaque(values)
        pairs = zip(self.tables, self.axes, strict=True)
        sums = opaque([self._read(values, table).sum(axis) for table, axis in pairs])
        return self._read(jnp.concatenate([values, *sums]), self.sources)

    def _read(self, values: jax.Array, codes: Array) -> jax.Array:
        positions = jnp.where(codes < 0, ~codes, codes) if self.is_signed else codes
        found = read_or(0, values, positions)
        return jnp.where(codes < 0, -found, found) if self.is_signed else found


def _table_lengths(lengths: np.ndarray) -> list[int]:
    """Returns the lengths of the tables that cost least in all, by dynamic programming."""
    counts = np.bincount(lengths, minlength=2)
    distinct = 2 + np.flatnonzero(counts[2:])
    shifts = np.maximum(np.frexp(distinct)[1] - _LENGTH_DIGITS, 0)
    candidates = distinct[np.diff(distinct >> shifts << shifts, append=-1) != 0]
    covered = np.append(0, np.cumsum(counts)[candidates] - counts[:2].sum())
    # `costs[k]` and `choices[k]` are for the sums up to the length of the k-th candidate.
    costs, choices = [0], [list[int]()]
    for k, length in enumerate(candidates.tolist(), 1):
        with_this_table = costs + (covered[k] - covered[:k]) * length + _CODES_PER_TABLE
        costs.append(with_this_table.min())
        choices.append([*choices[with_this_table.argmin()], length])
    return choices[-1]


@host_loop
def _count(sums: np.ndarray, lengths: np.ndarray) -> None:
    for s in sums:
        lengths[s] += 1


@host_loop
def _enter(
    sums: np.ndarray,
    first: int,
    step: int,
    is_negated: bool,
    places: np.ndarray,
    steps: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Writes the code of each of some `Addends` at the next place of its sum."""
    for k in range(sums.size):
        position = first + k * step
        codes[places[sums[k]]] = -1 - position if is_negated else position
        places[sums[k]] += steps[sums[k]]
