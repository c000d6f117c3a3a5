"""Solves with an LDL' factor of the scaled matrix, and refines, in raw code."""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import WORD_BYTES, indices, keep_loops_plain, reals
from ..dense import COLUMNS_AT_ONCE, by_rows, column, copy, corner, dot, subtract_columns
from .records import block_of, vector

# The uses of the workspace's vectors. `SIZES` holds `|A| |x| + |b|`, beside the residual.
GIVEN, SOLUTION, RESIDUAL, SIZES, CORRECTION, _FORWARD, _GATHERED = range(7)

# Refinement ends at this backward error, which long sums can still reach, or when a step no longer
# halves the error. A solution whose error in norm then exceeds the last number is refused.
_GOAL, _LEAST_GAIN, _MOST_STEPS, _WORST_ACCEPTED = 1e-14, 0.5, 40, 1e-12
# A block with at least this many columns repays gathering its variables for vector instructions.
_LEAST_GATHERED = 10


@compilable
def substitute(plan: np.record, state: np.record, given: int, result: int) -> None:
    """Writes `inv(L D L') @ given` to `result`."""
    keep_loops_plain()
    y, x = reals(vector(plan, state, _FORWARD), 0), reals(result, 0)
    gathered = vector(plan, state, _GATHERED)
    copy(vector(plan, state, _FORWARD), given, plan.n)
    for s in range(plan.count):
        _forward(state, s, y, gathered)
    inverse, coupling = reals(state.inverse, 0), reals(state.coupling, 0)
    partner = indices(state.partner, 0)
    for j in range(plan.n):
        x[j] = inverse[j] * y[j] + coupling[j] * y[partner[j]]
    for s in range(plan.count - 1, -1, -1):
        _back(state, s, x, gathered)


@inlined
def _forward(state: np.record, s: int, x: np.ndarray, gathered: int) -> None:
    pivots, side, variables, columns = block_of(state, s)
    if pivots < _LEAST_GATHERED:
        for j in range(pivots):
            entries, known = column(columns, j), x[variables[j]]
            for i in range(j + 1, side):
                x[variables[i]] -= entries[i] * known
        return
    part = reals(gathered, 0)
    for i in range(side):
        part[i] = x[variables[i]]
    for start in range(0, pivots, COLUMNS_AT_ONCE):
        stop = min(start + COLUMNS_AT_ONCE, pivots)
        for j in range(start, stop):
            for i in range(j + 1, stop):
                part[i] -= column(columns, j)[i] * part[j]
        below, solved = corner(columns, stop, start), by_rows(gathered + WORD_BYTES * start, 0)
        subtract_columns(reals(gathered, stop), below, solved, side - stop, stop - start)
    for i in range(side):
        x[variables[i]] = part[i]


@inlined
def _back(state: np.record, s: int, x: np.ndarray, gathered: int) -> None:
    pivots, side, variables, columns = block_of(state, s)
    if pivots < _LEAST_GATHERED:
        for j in range(pivots - 1, -1, -1):
            entries, total = column(columns, j), x[variables[j]]
            for i in range(side - 1, j, -1):
                total -= entries[i] * x[variables[i]]
            x[variables[j]] = total
        return
    part = reals(gathered, 0)
    for i in range(side):
        part[i] = x[variables[i]]
    for j in range(pivots - 1, -1, -1):
        part[j] -= dot(column(corner(columns, j + 1, j), 0), reals(gathered, j + 1), side - j - 1)
        x[variables[j]] = part[j]


@compilable
def backward_errors(plan: np.record, state: np.record) -> tuple[float, float]:
    """Fills in the residual and the sizes, and returns the solution's two backward errors.

    The first is the ratio of their norms. The second is their largest ratio in any row, which does
    not depend on the units (Oettli and Prager 1964). It cannot become small in a row whose terms
    should all be zero. Both are infinite if the solution is not finite.
    """
    keep_loops_plain()
    b, x = reals(vector(plan, state, GIVEN), 0), reals(vector(plan, state, SOLUTION), 0)
    residual, sizes = reals(vector(plan, state, RESIDUAL), 0), reals(vector(plan, state, SIZES), 0)
    diagonal, entries = reals(state.diagonal_entries, 0), reals(state.entries, 0)
    rows, starts = indices(plan.entry_rows, 0), indices(plan.column_starts, 0)
    for j in range(plan.n):
        term = diagonal[j] * x[j]
        residual[j], sizes[j] = b[j] - term, abs(b[j]) + abs(term)
    error = size = by_row = total = 0.0
    for j in range(plan.n):
        known, left, terms = x[j], residual[j], sizes[j]
        for k in range(starts[j], starts[j + 1]):
            i = rows[k]
            below, above = entries[k] * known, entries[k] * x[i]
            residual[i], sizes[i] = residual[i] - below, sizes[i] + abs(below)
            left, terms = left - above, terms + abs(above)
        residual[j], sizes[j] = left, terms
        error, size, total = max(error, abs(left)), max(size, terms), total + terms
        if abs(left) > by_row * terms:
            by_row = abs(left) / terms
    if not total < np.inf:
        return np.inf, np.inf
    return (error / size if error else 0.0), by_row


@inlined
def solve_refined(plan: np.record, state: np.record) -> bool:
    """Solves for the given vector with iterative refinement. Returns whether that succeeded."""
    solution, correction = vector(plan, state, SOLUTION), vector(plan, state, CORRECTION)
    substitute(plan, state, vector(plan, state, GIVEN), solution)
    error, by_row = backward_errors(plan, state)
    for _ in range(_MOST_STEPS):
        if not _GOAL < by_row < np.inf:
            break
        substitute(plan, state, vector(plan, state, RESIDUAL), correction)
        for j in range(plan.n):
            reals(solution, 0)[j] += reals(correction, 0)[j]
        last_error, last_by_row = error, by_row
        error, by_row = backward_errors(plan, state)
        is_gaining = _GOAL < error < _LEAST_GAIN * last_error or by_row < _LEAST_GAIN * last_by_row
        if error <= _WORST_ACCEPTED and not is_gaining:
            break
    return error <= _WORST_ACCEPTED
