"""How an LDL' factor and the state of a call lie in memory.

A factor holds a header, the scaled matrix, and the *store*. The store holds the inverse of D, and
one block of L for each supernode. Pivots that are delayed make those blocks larger than the
analysis foresaw, so the store has room to spare. If it is too small even so, the factor is
*spilled*: it holds only the matrix, which is factored again in borrowed memory whenever it is used.

Variables are numbered in the order of the analysis throughout.
"""

import numpy as np

from ..._loops.marks import inlined
from ..._native import abi
from ..._native.procedure import pool_of
from ..._native.raw import WORD_BYTES, numbers, record
from ..dense import View, packed
from ..raw_plan import HEADER_BYTES

# The header of a factor. The three counts are the inertia, and are -1 if it is unknown.
# `spilled_words` is the size of the store that a spilled factor needs, and is zero for any other.
HEADER = abi.struct(
    "is_valid:f8 positive:i4 negative:i4 zero:i4 is_strict:i4 log_determinant:f8 spilled_words"
)
UNKNOWN = -1

# The state of one call. All fields up to `borrowed` are addresses.
# - `scale`, `diagonal_entries` and `entries` hold the scaled matrix, with those below the diagonal
#   sorted by columns.
# - The inverse of D has `inverse` on its diagonal, and `coupling` in the column of each variable's
#   `partner` in a pivot of two variables. A variable that is a pivot alone is its own partner.
# - `blocks` holds the address of each supernode's block, relative to the `store`.
# - `vectors` is a workspace of `VECTOR_COUNT` vectors, and `fronts` is that of the factorization.
# - `multiply` and `pool` are resources of dense products.
# - `borrowed` is memory from `malloc`, or zero.
# - The store has `capacity` words. `lift` is added to the scaled diagonal.
# - `has_forced` says that some pivot was *forced*: taken although it was too small.
STATE = abi.struct(
    "scale diagonal_entries entries store inverse coupling partner blocks vectors fronts "
    "multiply pool borrowed capacity is_strict has_forced lift:f8"
)
STATE_WORDS = STATE.itemsize // WORD_BYTES
VECTOR_COUNT = 8
# The last vector of the workspace holds the rounding error that forced pivots put into each row.
FORCED_ERROR = VECTOR_COUNT - 1

# The start of a block of L. The variable of each of its `side` rows follows, and then the first
# `pivots` columns of a packed triangle. Their diagonal is not used, as that of L is 1.
BLOCK = abi.struct("pivots:i4 side:i4")

# The outcomes of a factorization.
FACTORED, SINGULAR, OUT_OF_ROOM = range(3)


@inlined
def matrix_words(n: int, entry_count: int) -> int:
    """Returns the size of the scaled matrix, which has `entry_count` entries below its diagonal."""
    return 2 * n + entry_count


@inlined
def fixed_words(n: int, count: int) -> int:
    """Returns the size of the store's part that precedes the blocks of `count` supernodes."""
    return 3 * n + count


@inlined
def label_words(side: int) -> int:
    """Returns the size of a block's part that precedes its columns."""
    return 1 + (side + 1) // 2


@inlined
def open_factor(plan: np.record, state: np.record, factor: int, scratch: int) -> None:
    """Points the state at a factor's own memory, and at the workspace."""
    state.scale = factor + HEADER_BYTES
    state.diagonal_entries = state.scale + WORD_BYTES * plan.n
    state.entries = state.diagonal_entries + WORD_BYTES * plan.n
    state.vectors, state.fronts = scratch, scratch + WORD_BYTES * VECTOR_COUNT * plan.n
    state.multiply, state.pool = plan.multiply, pool_of(scratch)
    state.borrowed, state.is_strict, state.lift = 0, 0, 0
    store = state.scale + WORD_BYTES * matrix_words(plan.n, plan.entry_count)
    use_store(plan, state, store, plan.store_words)


@inlined
def use_store(plan: np.record, state: np.record, store: int, capacity: int) -> None:
    state.store, state.capacity, length = store, capacity, WORD_BYTES * plan.n
    state.inverse, state.coupling = store, store + length
    state.partner, state.blocks = store + 2 * length, store + 3 * length


@inlined
def vector(plan: np.record, state: np.record, k: int) -> int:
    """Returns the address of vector `k` of the workspace."""
    return state.vectors + WORD_BYTES * plan.n * k


@inlined
def block_of(state: np.record, s: int) -> tuple[int, int, np.ndarray, View]:
    """Returns the numbers of pivots and of rows of supernode `s`, its variables and its columns."""
    start = state.store + numbers(state.blocks, np.int64)[s]
    block = record(start, BLOCK, 0)
    pivots, side = block.pivots, block.side
    columns = packed(start + WORD_BYTES * label_words(side), side)
    return pivots, side, numbers(start + WORD_BYTES, np.int32), columns
