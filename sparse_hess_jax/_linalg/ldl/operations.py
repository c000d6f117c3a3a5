"""The native entry point of the LDL' factorization, its solve and its determinant."""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import (
    WORD_BYTES,
    free,
    indices,
    keep_loops_plain,
    malloc,
    on_stack,
    read,
    reals,
    record,
    write,
)
from ..raw_plan import PIVOT_MARGIN, PLAN, fill_with_nan, has_failed
from .records import (
    FACTORED,
    HEADER,
    OUT_OF_ROOM,
    STATE,
    STATE_WORDS,
    UNKNOWN,
    open_factor,
    use_store,
    vector,
)
from .scaling import load_scaled
from .substitution import GIVEN, SOLUTION, solve_refined
from .tree import factor_tree
from .verdict import is_trustworthy, read_pivots

# The plan's variants. A factorization's variant is the number of dimensions of its shift.
FACTOR, FACTOR_WITH_SHIFTS, SOLVE, LOG_DETERMINANT = range(4)

# An eigenvalue of a singular scaled matrix counts as zero up to this size, which is well above a
# factorization's error. If none is that small, the bound grows by a factor, a few times.
_ZERO_EIGENVALUE, _BOUND_GROWTH, _MOST_BOUNDS = 1e-12, 32.0, 5


@compilable
def ldl(data: int, first: int, second: int, result: int, scratch: int) -> int:
    """Runs the task that the plan's variant selects. All arguments are addresses.

    The operands are the values and the shift for a factorization, and otherwise the factor and a
    right-hand side. The tasks share this function so that their common code is compiled once.
    """
    plan, state = record(data, PLAN, 0), record(on_stack(STATE_WORDS), STATE, 0)
    is_factoring = plan.variant <= FACTOR_WITH_SHIFTS
    open_factor(plan, state, result if is_factoring else first, scratch)
    if is_factoring:
        _factorize(plan, state, first, second, record(result, HEADER, 0))
    elif has_failed(plan, first, result):
        return 0
    elif plan.variant == LOG_DETERMINANT:
        write(result, 0, plan.is_single, record(first, HEADER, 0).log_determinant)
    elif not (restore(plan, state, first) and _solve(plan, state, second, result)):
        fill_with_nan(plan, result)
    free(state.borrowed)
    return 0


@inlined
def _factorize(
    plan: np.record, state: np.record, values: int, shift: int, header: np.record
) -> None:
    """Factors the matrix, once more with the strict threshold if necessary, and fills `header`."""
    header.is_valid = 0
    header.positive = header.negative = header.zero = UNKNOWN
    if not load_scaled(plan, state, values, shift):
        return
    for is_strict in range(2):
        state.is_strict = is_strict
        outcome = _factor_in_enough_room(plan, state)
        if outcome == OUT_OF_ROOM:
            return
        if outcome == FACTORED and is_trustworthy(plan, state):
            header.positive, header.log_determinant = read_pivots(plan, state)
            header.negative, header.zero = plan.n - header.positive, 0
            header.spilled_words = state.capacity if state.borrowed else 0
            header.is_valid, header.is_strict = 1, is_strict
            return
    _count_singular_inertia(plan, state, header)


@inlined
def _count_singular_inertia(plan: np.record, state: np.record, header: np.record) -> None:
    """Counts the eigenvalues above and below a small interval, by factoring at its two ends."""
    bound = max(_ZERO_EIGENVALUE, PIVOT_MARGIN * plan.eps)
    for _ in range(_MOST_BOUNDS):
        positive, not_negative = _count_above(plan, state, bound), _count_above(plan, state, -bound)
        if 0 <= positive < not_negative:
            header.positive, header.negative = positive, plan.n - not_negative
            header.zero = not_negative - positive
            return
        bound *= _BOUND_GROWTH


@compilable
def _count_above(plan: np.record, state: np.record, bound: float) -> int:
    """Returns how many eigenvalues of the scaled matrix exceed `bound`, or `UNKNOWN`."""
    state.lift = -bound
    is_factored = _factor_in_enough_room(plan, state) == FACTORED
    return read_pivots(plan, state)[0] if is_factored else UNKNOWN


@compilable
def _factor_in_enough_room(plan: np.record, state: np.record) -> int:
    """Factors the matrix, in ever larger borrowed stores while it does not fit."""
    keep_loops_plain()
    while True:
        outcome = factor_tree(plan, state)
        if outcome != OUT_OF_ROOM or not _borrow(plan, state, 2 * state.capacity):
            return outcome


@compilable
def _borrow(plan: np.record, state: np.record, capacity: int) -> bool:
    """Takes a store of `capacity` words and the fronts' workspace from `malloc`, if it can."""
    words = capacity + plan.front_words
    free(state.borrowed)
    state.borrowed = malloc(WORD_BYTES * words) if words <= plan.memory_words else 0
    use_store(plan, state, state.borrowed, capacity)
    state.fronts = state.borrowed + WORD_BYTES * capacity
    return state.borrowed != 0


@inlined
def restore(plan: np.record, state: np.record, factor: int) -> bool:
    """Factors the matrix again if its factor was spilled. Returns whether the store is usable."""
    header = record(factor, HEADER, 0)
    if not header.spilled_words:
        return True
    state.is_strict = header.is_strict
    return _borrow(plan, state, header.spilled_words) and factor_tree(plan, state) == FACTORED


@inlined
def _solve(plan: np.record, state: np.record, given: int, result: int) -> bool:
    """Solves in the user's order and units. Returns whether the solution can be trusted."""
    order, scale = indices(plan.order, 0), reals(state.scale, 0)
    b, x = reals(vector(plan, state, GIVEN), 0), reals(vector(plan, state, SOLUTION), 0)
    for j in range(plan.n):
        b[j] = scale[j] * read(given, order[j], plan.is_single)
    is_solved = solve_refined(plan, state)
    for j in range(plan.n):
        write(result, order[j], plan.is_single, scale[j] * x[j])
    return is_solved
