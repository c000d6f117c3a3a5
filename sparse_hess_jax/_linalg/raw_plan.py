"""What the native code of the factorizations shares: the plan and the tolerances.

That code is compiled, and works on raw addresses. A panel, which holds one supernode's
columns of the factor, is stored row by row. The *plan* is the record `PLAN`.
"""

import numpy as np

from .._loops.marks import compilable, inlined
from .._native import abi
from .._native.raw import reals, write

# The arrays of `Supernodes` whose addresses a plan holds.
LISTS = ("nodes", "order", "rows", "in_parent", "sources", "mirrors", "targets", "on_diagonal")
# The row and the column of each entry below the diagonal, and where each column's entries start.
BY_COLUMNS = ("entry_rows", "entry_cols", "column_starts")
# The record that every native function of a factorization receives.
# - `count` is the number of supernodes.
# - `widest` and `tallest` are the greatest width and height of any panel.
# - `is_single` says that the user's arrays are float32, and `eps` is the values' rounding unit.
# - `variant` selects among the operations that share a function.
# - The four fields from `entry_count` on, and the arrays `BY_COLUMNS`, serve only LDL'. They count
#   the entries below the diagonal, and the words of its store, of its fronts and of all memory.
# - `lanes`, `lane_words`, `span_count`, `spans` and `operation` serve `lanes.py`.
# - The fields from `multiply` on are addresses. That one points to `multiply_chunk`, and the next
#   to its namesake in `cholesky/tall_leaves.py`, or is 0 if that is not used.
PLAN = abi.struct(
    "n count widest tallest result_size is_single eps:f8 is_lenient variant "
    + "entry_count store_words front_words memory_words lanes lane_words span_count "
    + "multiply work_on_leaves operation spans "
    + " ".join((*LISTS, *BY_COLUMNS))
)

# A factor starts with a header of one cache line, whose first number is 1 if the
# factorization succeeded.
HEADER_BYTES = 64

# Entries (i, j) and (j, i) may differ by this power of eps, relative to their rows. They then agree
# in half their digits, and differ by rounding alone.
SYMMETRY_POWER = 0.5
# A pivot within this many times its rounding error may be a rounded zero.
PIVOT_MARGIN = 4
EPS = float(np.finfo(float).eps)
# A running product of pivots is moved into a sum of logarithms when it leaves these bounds. Within
# them, multiplying by the root of any float64 cannot overflow or underflow.
LEAST_PRODUCT, MOST_PRODUCT = 1e-100, 1e100
# Odd 64-bit numbers with well mixed bits: the fractional parts of the golden ratio and of sqrt(3).
_FIRST_MIXER, _SECOND_MIXER = 0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B
_HALF_A_WORD, _LOW_HALF = 32, 2**32 - 1


@compilable
def has_failed(plan: np.record, factor: int, result: int) -> bool:
    """Returns whether the factorization failed, and if so fills `result` with NaN."""
    if reals(factor, 0)[0] == 1:
        return False
    fill_with_nan(plan, result)
    return True


@compilable
def fill_with_nan(plan: np.record, result: int) -> None:
    for k in range(plan.result_size):
        write(result, k, plan.is_single, np.nan)


@inlined
def random_weight(column: int) -> float:
    """Returns a fixed pseudo-random number for a column, of either sign and of size 0.5 to 1.5."""
    bits = (column + 1) * _FIRST_MIXER
    bits = (bits ^ ((bits >> _HALF_A_WORD) & _LOW_HALF)) * _SECOND_MIXER
    uniform = bits * 2.0**-63
    return uniform + np.copysign(0.5, uniform)
