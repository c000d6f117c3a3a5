"""The multifrontal LDL' factorization with delayed pivots, in raw code.

Each supernode has a *planned front*, a packed triangle over its own columns and the rows below
them. A child adds its update to that front as soon as it is done. The columns that it delays wait
on a stack, which grows down from the end of the store. If any wait for a supernode, its front is
widened: the delayed variables go between its own columns and its other rows.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native import abi
from ..._native.raw import WORD_BYTES, indices, keep_loops_plain, numbers, on_stack, reals, record
from ..dense import clear, column, copy, corner, element, largest_magnitude, packed, packed_words
from ..raw_plan import EPS
from ..symbolic.supernodes import NODE
from .front import FRONT, FRONT_WORDS, take_pivots, take_pivots_in_order, workspace_words
from .records import (
    BLOCK,
    FACTORED,
    FORCED_ERROR,
    OUT_OF_ROOM,
    SINGULAR,
    fixed_words,
    label_words,
    vector,
)

# A pivot is delayed if it is below this share of an entry in a row that is not fully summed. The
# usual threshold delays few pivots, and the strict one is for a matrix on which that loses digits.
_USUAL_THRESHOLD, _STRICT_THRESHOLD = 1e-3, 0.1
# A front takes at most twice as many delayed variables as it has rows, and these many more. Without
# a limit, many small diagonal entries around one dense row would make a front of the whole matrix.
_USUAL_ALLOWANCE, _STRICT_ALLOWANCE = 32, 1_000
# A front with at most this many rows, or with at most this many pivots, is first tried in order.
_SMALL_SIDE, _FEW_PIVOTS = 20, 2

# The variables that wait for a supernode, and how many of them are zero in each other's rows.
_WAITING = abi.struct("count:i4 uncoupled:i4")
# The start of an item on the stack: `count` delayed columns of supernode `child`. Their variables
# and then their entries follow, as in a block of L.
_DELAYED = abi.struct("child:i4 count:i4")


@compilable
def factor_tree(plan: np.record, state: np.record) -> int:
    """Fills the store with the factors of the scaled matrix, and returns the outcome.

    `SINGULAR` means that some variable has no pivot at all. A pivot that is only rounding error is
    not noticed here.
    """
    keep_loops_plain()
    front, waiting = record(on_stack(FRONT_WORDS), FRONT, 0), state.fronts
    fronts = waiting + WORD_BYTES * plan.count
    clear(reals(waiting, 0), plan.count)
    state.has_forced = 0
    # The blocks of L end at `used`, and the stack starts at `top`.
    used = state.store + WORD_BYTES * fixed_words(plan.n, plan.count)
    top = state.store + WORD_BYTES * state.capacity
    for s in range(plan.count):
        node, extra = record(plan.nodes, NODE, s), record(waiting, _WAITING, s).count
        front.address, front.variables = fronts + WORD_BYTES * node.front, used + WORD_BYTES
        front.summed, front.side = node.width + extra, node.width + extra + node.height
        front.pivots = front.applied = 0
        front.threshold = _STRICT_THRESHOLD if state.is_strict else _USUAL_THRESHOLD
        columns = used + WORD_BYTES * label_words(front.side)
        # A widened front is built where its columns of L will stay.
        held = packed_words(front.side, front.side if extra else front.summed)
        front.workspace = columns + WORD_BYTES * held
        if front.workspace + WORD_BYTES * workspace_words(front.side, front.summed) > top:
            return OUT_OF_ROOM
        _assemble(plan, state, node, front)
        if extra:
            top = _widen(plan, node, front, columns, top)
        if front.side <= _SMALL_SIDE or front.summed <= _FEW_PIVOTS:
            take_pivots_in_order(state, front)
        if front.pivots < front.summed:
            take_pivots(state, front)
        if front.pivots < front.summed:
            if node.parent < 0 or not _admit_delayed(plan, state, node, front):
                return SINGULAR
            top = _push_delayed(s, front, top)
            if not top:
                return OUT_OF_ROOM
        if node.parent >= 0:
            _extend_add(plan, node, front, fronts)
        kept = packed_words(front.side, front.pivots)
        if not extra:
            copy(columns, front.address, kept)
        block = record(used, BLOCK, 0)
        block.pivots, block.side = front.pivots, front.side
        numbers(state.blocks, np.int64)[s] = used - state.store
        used = columns + WORD_BYTES * kept
    return FACTORED


@inlined
def _assemble(plan: np.record, state: np.record, node: np.record, front: np.record) -> None:
    """Adds the matrix's entries to the planned front, and lists the front's own variables."""
    side, variables = node.width + node.height, indices(front.variables, 0)
    if node.size == node.width:
        clear(reals(front.address, 0), packed_words(side, side))
    starts, places = indices(plan.column_starts, node.first), indices(plan.targets, 0)
    entries, diagonal = reals(state.entries, 0), reals(state.diagonal_entries, node.first)
    for j in range(node.width):
        target, variables[j] = column(packed(front.address, side), j), node.first + j
        target[j] += diagonal[j] + state.lift
        for k in range(starts[j], starts[j + 1]):
            target[places[k]] += entries[k]
    rows = indices(plan.rows, node.rows)
    for i in range(node.height):
        variables[front.summed + i] = rows[i]


@compilable
def _widen(plan: np.record, node: np.record, front: np.record, address: int, top: int) -> int:
    """Moves the front to `address`, with the columns that wait for it. Returns the stack's top."""
    keep_loops_plain()
    width, extra = node.width, front.summed - node.width
    planned, wide = packed(front.address, front.side - extra), packed(address, front.side)
    clear(reals(address, 0), packed_words(front.side, front.summed))
    for j in range(width):
        source, target = column(planned, j), column(wide, j)
        for i in range(j, front.side - extra):
            target[i if i < width else i + extra] = source[i]
    height = node.height
    below = element(wide, front.summed, front.summed)
    copy(below, element(planned, width, width), packed_words(height, height))
    front.address, start = address, width
    while start < front.summed:
        item = record(top, _DELAYED, 0)
        child, count = record(plan.nodes, NODE, item.child), item.count
        places, side = indices(plan.in_parent, child.rows), count + child.height
        delayed = packed(top + WORD_BYTES * label_words(count), side)
        for j in range(count):
            indices(front.variables, start)[j] = indices(top + WORD_BYTES, 0)[j]
            source, target = column(delayed, j), column(wide, start + j)
            for i in range(j, count):
                target[start + i] = source[i]
            for i in range(child.height):
                if places[i] < width:
                    column(wide, places[i])[start + j] = source[count + i]
                else:
                    target[places[i] + extra] = source[count + i]
        start, top = start + count, element(delayed, count, count)
    return top


@compilable
def _admit_delayed(plan: np.record, state: np.record, node: np.record, front: np.record) -> bool:
    """Counts a front's leftover variables as waiting. Returns False if the matrix is singular.

    If the parent has no room for them, pivots are first forced, without regard to the rows below.
    """
    parent = record(plan.nodes, NODE, node.parent)
    waiting, side = record(state.fronts, _WAITING, node.parent), parent.width + parent.height
    allowance = 2 * side + (_STRICT_ALLOWANCE if state.is_strict else _USUAL_ALLOWANCE)
    if waiting.count + front.summed - front.pivots > allowance:
        front.threshold = 0
        take_pivots(state, front)
        _note_forced_error(plan, state, front)
        waiting.uncoupled += front.summed - front.pivots
    waiting.count += front.summed - front.pivots
    # The uncoupled columns are nonzero only in the rows of the parent's planned front. If there are
    # more such columns than rows, they are linearly dependent.
    return waiting.uncoupled <= side


@inlined
def _note_forced_error(plan: np.record, state: np.record, front: np.record) -> None:
    """Adds the rounding of a front's update, which forced pivots can make huge, to its rows."""
    errors, height = reals(vector(plan, state, FORCED_ERROR), 0), front.side - front.summed
    if not state.has_forced:
        clear(errors, plan.n)
        state.has_forced = 1
    update = element(packed(front.address, front.side), front.summed, front.summed)
    error = EPS * largest_magnitude(update, 0, packed_words(height, height))
    for i in range(front.summed, front.side):
        errors[indices(front.variables, 0)[i]] += error


@compilable
def _push_delayed(s: int, front: np.record, top: int) -> int:
    """Puts a front's leftover columns on the stack. Returns its new top, or 0 if it is full."""
    keep_loops_plain()
    count = front.summed - front.pivots
    if not count:
        return top
    size = packed_words(front.side - front.pivots, count)
    top -= WORD_BYTES * (label_words(count) + size)
    if top < front.workspace:
        return 0
    item = record(top, _DELAYED, 0)
    item.child, item.count = s, count
    for j in range(count):
        indices(top + WORD_BYTES, 0)[j] = indices(front.variables, front.pivots)[j]
    rest = element(packed(front.address, front.side), front.pivots, front.pivots)
    copy(top + WORD_BYTES * label_words(count), rest, size)
    return top


@inlined
def _extend_add(plan: np.record, node: np.record, front: np.record, fronts: int) -> None:
    """Adds the update of the rows below a supernode into its parent's planned front."""
    parent, places = record(plan.nodes, NODE, node.parent), indices(plan.in_parent, node.rows)
    side, address = parent.width + parent.height, fronts + WORD_BYTES * parent.front
    if node.is_first_child:
        clear(reals(address, 0), packed_words(side, side))
    update = corner(packed(front.address, front.side), front.summed, front.summed)
    for j in range(node.height):
        source, target = column(update, j), column(packed(address, side), places[j])
        for i in range(j, node.height):
            target[places[i]] += source[i]
