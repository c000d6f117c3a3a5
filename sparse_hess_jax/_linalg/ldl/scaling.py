"""Reads a symmetric matrix, and scales it so that the largest entry of each row is near 1.

Pivots are chosen by their size, which means nothing while each variable has its own units. All the
scales are powers of two, so scaling causes no rounding.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import from_bits, indices, keep_loops_plain, read, reals, to_bits
from ..dense import clear
from ..raw_plan import SYMMETRY_POWER
from .records import vector

# The balancing passes end once the largest entry of every row lies within this factor of 1. Each
# pass halves the logarithm of that entry, so the most passes cover the range of float64.
_BALANCED, _MOST_PASSES = 2.0**10, 12
# The layout of a float64: the bits of its fraction, and the bias of its exponent.
_FRACTION_BITS, _BIAS = 52, 1023
# The range of the scales. It leaves room for the product of two scales.
_LEAST_EXPONENT, _MOST_EXPONENT = -511, 511


@compilable
def load_scaled(plan: np.record, state: np.record, values: int, shift: int) -> bool:
    """Fills in the state's scaled matrix. Returns False if it is not finite or not symmetric."""
    keep_loops_plain()
    scale, diagonal = reals(state.scale, 0), reals(state.diagonal_entries, 0)
    entries, single = reals(state.entries, 0), plan.is_single
    order, places = indices(plan.order, 0), indices(plan.on_diagonal, 0)
    sources, mirrors = indices(plan.sources, 0), indices(plan.mirrors, 0)
    is_finite = is_exactly_symmetric = True
    for j in range(plan.n):
        value = read(values, places[j], single) + read(shift, order[j] * plan.variant, single)
        scale[j], diagonal[j] = 1, value
        is_finite &= abs(value) < np.inf
    for k in range(plan.entry_count):
        value, mirrored = read(values, sources[k], single), read(values, mirrors[k], single)
        entries[k] = value if value == mirrored else value / 2 + mirrored / 2
        is_finite &= abs(entries[k]) < np.inf
        is_exactly_symmetric &= value == mirrored
    if not is_finite:
        return False
    for _ in range(_MOST_PASSES):
        if _balance(plan, state):
            break
    _raise_small_rows(plan, state)

    rows, cols = indices(plan.entry_rows, 0), indices(plan.entry_cols, 0)
    for j in range(plan.n):
        diagonal[j] = scale[j] * diagonal[j] * scale[j]
    for k in range(plan.entry_count):
        entries[k] = scale[rows[k]] * entries[k] * scale[cols[k]]
    tolerance = plan.eps**SYMMETRY_POWER
    for k in range(0 if is_exactly_symmetric else plan.entry_count):
        gap = abs(read(values, sources[k], single) - read(values, mirrors[k], single))
        if not scale[rows[k]] * gap * scale[cols[k]] <= tolerance:
            return False
    return True


@inlined
def _balance(plan: np.record, state: np.record) -> bool:
    """Divides each scale by the root of its row's largest entry (Ruiz 2001).

    Afterwards no entry is much above 1. Returns whether the rows were nearly balanced before.
    """
    scale, diagonal = reals(state.scale, 0), reals(state.diagonal_entries, 0)
    entries, largest = reals(state.entries, 0), reals(vector(plan, state, 0), 0)
    rows, cols = indices(plan.entry_rows, 0), indices(plan.entry_cols, 0)
    for j in range(plan.n):
        largest[j] = scale[j] * abs(diagonal[j]) * scale[j]
    for k in range(plan.entry_count):
        i, j = rows[k], cols[k]
        size = scale[i] * abs(entries[k]) * scale[j]
        largest[i], largest[j] = max(largest[i], size), max(largest[j], size)
    is_balanced = True
    for j in range(plan.n):
        if largest[j] > 0:
            scale[j] = _power_of_two(_exponent(scale[j]) - (_exponent(largest[j]) + 1 >> 1))
            is_balanced &= 1 / _BALANCED < largest[j] < _BALANCED
    return is_balanced


@inlined
def _raise_small_rows(plan: np.record, state: np.record) -> None:
    """Raises each scale in turn until its row's largest entry is near 1 (Bunch 1971).

    This one pass does what would take many more of `_balance`.
    """
    scale, diagonal = reals(state.scale, 0), reals(state.diagonal_entries, 0)
    entries, largest = reals(state.entries, 0), reals(vector(plan, state, 0), 0)
    rows, starts = indices(plan.entry_rows, 0), indices(plan.column_starts, 0)
    clear(largest, plan.n)
    for j in range(plan.n):
        size = max(largest[j], np.sqrt(abs(diagonal[j])))
        for k in range(starts[j], starts[j + 1]):
            size = max(size, abs(entries[k]) * scale[rows[k]])
        if size > 0:
            scale[j] = _power_of_two(-_exponent(size))
        for k in range(starts[j], starts[j + 1]):
            largest[rows[k]] = max(largest[rows[k]], abs(entries[k]) * scale[j])


@inlined
def _exponent(positive: float) -> int:
    """Returns the logarithm to base 2, rounded down."""
    return (to_bits(positive) >> _FRACTION_BITS) - _BIAS


@inlined
def _power_of_two(exponent: int) -> float:
    within = min(max(exponent, _LEAST_EXPONENT), _MOST_EXPONENT)
    return from_bits(within + _BIAS << _FRACTION_BITS)
