"""The numeric multifrontal Cholesky factorization and its log-determinant, in Numba on addresses.

A supernode is `width` consecutive columns of the factor with the same `height` rows below them. Its
*panel* holds those columns, row by row. Its *update* is the square matrix that its elimination adds
to the rows below, and is added into its parent's panel and update. A leaf has `size == width`.

The *plan* holds the supernodes and the options. A *lenient* plan compares each pivot only with its
own diagonal entry. Otherwise a forward substitution on random numbers runs alongside, whose results
estimate how much rounding error reaches each pivot, as `singularity.py` explains.
"""

import math

import numpy as np

from ..._native import abi
from ..._native.raw import WORD_BYTES, call, inlined, numbers, on_stack, raw, record
from .raw_plan import (
    HEADER_BYTES,
    LEFT,
    MINUS_ONE,
    ONE,
    PLAIN,
    PLAN,
    TRANSPOSED,
    UPPER,
    ZERO,
    by_address,
    has_failed,
    indices,
    read,
    reals,
    write,
)
from .singularity import is_only_rounding, least_pivot_share, random_weight
from .substitution import forward_by_blas, forward_by_loops
from .supernodes import NODE, is_for_blas

# The running product of the factor's diagonal is moved into a sum of logarithms when it leaves
# these bounds. Within them, multiplying by the root of any float64 cannot overflow or underflow.
_LEAST_PRODUCT, _MOST_PRODUCT = 1e-100, 1e100
# Entries (i, j) and (j, i) may differ by this power of eps, times the largest entry. They then
# agree in half their digits, and differ by rounding alone.
SYMMETRY_POWER = 0.5


# The state of one factorization. The first six fields are addresses. `gap` is the largest
# difference between entries (i, j) and (j, i), and `largest` is the largest magnitude on the
# diagonal. `suspect` is the column with the greatest estimate of rounding error, and `worst` is
# that estimate.
_CALL = abi.struct(
    "values shift panels estimates own_diagonal updates gap:f8 largest:f8 suspect worst:f8"
)
_CALL_WORDS = _CALL.itemsize // WORD_BYTES


def factorize(data: int, values: int, shift: int, factor: int, scratch: int) -> int:
    """Writes the factor of the shifted matrix, and records in its header whether that succeeded.

    All arguments are addresses, and `data` holds the plan. The plan's `variant` is 1 if each
    variable has its own shift, and 0 for a scalar shift. `scratch` holds the workspace of a
    substitution, then one panel's diagonal entries of the matrix, and then the updates.
    """
    plan, state = record(data, PLAN, 0), record(on_stack(_CALL_WORDS), _CALL, 0)
    state.values, state.shift = values, shift
    state.panels, state.estimates = factor + HEADER_BYTES, scratch
    state.own_diagonal = scratch + WORD_BYTES * (plan.n + plan.tallest)
    state.updates = state.own_diagonal + WORD_BYTES * plan.widest
    state.gap, state.largest, state.suspect, state.worst = 0, 0, 0, 0
    reals(factor, 0)[0] = 0
    # Callers skip a factorization by passing a NaN shift, so this case must not touch the panels.
    if np.isnan(read(shift, 0, plan.is_single)):
        return 0
    _clear(reals(scratch, 0), plan.n)
    for s in range(plan.count):
        if not _eliminate(plan, state, s):
            return 0
    if not plan.is_lenient and is_only_rounding(
        plan, values, shift, state.panels, scratch, state.suspect
    ):
        return 0
    # The matrix must be symmetric.
    tolerance = plan.eps**SYMMETRY_POWER
    if state.gap > tolerance * state.largest:
        # With a shift, the largest value need not lie on the diagonal.
        sources = indices(plan.sources, 0)
        for k in range(record(plan.nodes, NODE, plan.count).entries):
            state.largest = max(state.largest, abs(read(values, sources[k], plan.is_single)))
    reals(factor, 0)[0] = state.gap <= tolerance * state.largest
    return 0


def log_determinant(data: int, factor: int, _: int, result: int, scratch: int) -> int:
    """Writes the log-determinant of the factored matrix to `result`."""
    plan = record(data, PLAN, 0)
    if has_failed(plan, factor, result):
        return 0
    total, product = 0.0, 1.0
    for s in range(plan.count):
        node = record(plan.nodes, NODE, s)
        panel = reals(factor + HEADER_BYTES, node.panel)
        for j in range(node.width):
            product *= panel[j * node.width + j]
            if not _LEAST_PRODUCT < product < _MOST_PRODUCT:
                total, product = total + math.log(product), 1.0
    write(result, 0, plan.is_single, 2 * (total + math.log(product)))
    return 0


@inlined
def _eliminate(plan: np.record, state: np.record, s: int) -> bool:
    """Eliminates supernode `s`, and returns False if a pivot is not safely positive.

    Most supernodes are narrow, so small widths are passed as constants, which unrolls their loops.
    """
    node = record(plan.nodes, NODE, s)
    width, height = node.width, node.height
    if width == 1 and height == 1:
        return _in_loops(plan, state, s, 1, 1)
    if width == 1:
        return _in_loops(plan, state, s, 1, height)
    if width == 2:
        return _in_loops(plan, state, s, 2, height)
    if width == 3:
        return _in_loops(plan, state, s, 3, height)
    if width == 4:
        return _in_loops(plan, state, s, 4, height)
    if not is_for_blas(width, height):
        return _in_loops(plan, state, s, width, height)
    _assemble(plan, state, s, width, height)
    if not _by_blas(plan, node, state.panels, state.updates):
        return False
    if node.parent >= 0:
        _extend_add(plan, node, state.panels, state.updates, 0, height)
    if not plan.is_lenient:
        forward_by_blas(plan, node, state.panels, state.estimates)
    return _has_true_pivots(plan, state, node, width)


@inlined
def _in_loops(plan: np.record, state: np.record, s: int, width: int, height: int) -> bool:
    """Does the work of `_eliminate` in plain loops, without BLAS."""
    node = record(plan.nodes, NODE, s)
    panel = reals(state.panels, node.panel)
    _assemble(plan, state, s, width, height)
    _by_loops(panel, width, height)
    if node.parent >= 0:
        _extend_add(plan, node, state.panels, state.updates, width, height)
    if not plan.is_lenient:
        forward_by_loops(plan, node, state.panels, state.estimates, width)
    return _has_true_pivots(plan, state, node, width)


@inlined
def _assemble(plan: np.record, state: np.record, s: int, width: int, height: int) -> None:
    """Adds the matrix's entries and shift to a panel, which already holds its children's updates.

    It also tracks the asymmetry, and adds the random right-hand side for the rounding estimates.
    """
    node, single = record(plan.nodes, NODE, s), plan.is_single
    panel, diagonal = reals(state.panels, node.panel), reals(state.own_diagonal, 0)
    if node.size == width:
        _clear(panel, width * (width + height))
    sources, mirrors = indices(plan.sources, 0), indices(plan.mirrors, 0)
    for k in range(node.entries, record(plan.nodes, NODE, s + 1).entries):
        value = read(state.values, sources[k], single)
        asymmetry = abs(value - read(state.values, mirrors[k], single))
        if not asymmetry <= state.gap:
            state.gap = asymmetry if asymmetry < np.inf else np.inf
        panel[indices(plan.targets, 0)[k]] += value
    places, order = indices(plan.on_diagonal, node.first), indices(plan.order, node.first)
    for j in range(width):
        value = read(state.values, places[j], single)
        diagonal[j] = value + read(state.shift, order[j] * plan.variant, single)
        state.largest = max(state.largest, abs(value))
        panel[j * width + j] += diagonal[j]
        if not plan.is_lenient:
            weight = random_weight(node.first + j)
            reals(state.estimates, node.first)[j] += weight * np.sqrt(diagonal[j])


@inlined
def _clear(array: np.ndarray, count: int) -> None:
    for k in range(count):
        array[k] = 0


@inlined
def _by_loops(panel: np.ndarray, width: int, height: int) -> None:
    """Factors a panel in place. A pivot that is not positive leaves NaN or zero on the diagonal."""
    for j in range(width):
        pivot_row, pivot = j * width, panel[j * width + j]
        for k in range(j):
            pivot -= panel[pivot_row + k] * panel[pivot_row + k]
        panel[pivot_row + j] = root = np.sqrt(pivot)
        scale = 1 / root
        for i in range(j + 1, width + height):
            entry = panel[i * width + j]
            for k in range(j):
                entry -= panel[i * width + k] * panel[pivot_row + k]
            panel[i * width + j] = entry * scale


@raw
def _by_blas(plan: np.record, node: np.record, panels: int, updates: int) -> bool:
    """Factors a panel in place, and returns False at a pivot that is not positive.

    It also subtracts `B @ B.T` from the update, where `B` is the panel's part below its triangle.
    """
    width, height, _, _ = by_address(on_stack(4), node.width, node.height)
    top, failure = panels + WORD_BYTES * node.panel, on_stack(1)
    flag, scalar = plan.letters, plan.scalars
    numbers(failure, np.int64)[0] = 0
    call(plan.dpotrf, (flag + UPPER, width, top, width, failure))
    if numbers(failure, np.int64)[0] or not node.height:
        return not numbers(failure, np.int64)[0]
    below, update = top + WORD_BYTES * node.width**2, updates + WORD_BYTES * node.update
    how = (flag + LEFT, flag + UPPER, flag + TRANSPOSED, flag + PLAIN)
    call(plan.dtrsm, (*how, width, height, scalar + ONE, top, width, below, width))
    beta = scalar + (ZERO if node.size == node.width else ONE)
    square = (flag + UPPER, flag + TRANSPOSED, height, width, scalar + MINUS_ONE, below, width)
    call(plan.dsyrk, (*square, beta, update, height))
    return True


@inlined
def _has_true_pivots(plan: np.record, state: np.record, node: np.record, width: int) -> bool:
    """Returns whether every pivot of a panel is large enough beside its own diagonal entry.

    It also keeps track of the suspect, the pivot that gets an exact test at the end.
    """
    panel, diagonal = reals(state.panels, node.panel), reals(state.own_diagonal, 0)
    share = least_pivot_share(node.size, plan.eps)
    for j in range(width):
        if not panel[j * width + j] ** 2 > share * diagonal[j]:
            return False
        estimate = abs(reals(state.estimates, node.first)[j])
        if estimate > state.worst:
            state.suspect, state.worst = node.first + j, estimate
    return True


@inlined
def _extend_add(
    plan: np.record, node: np.record, panels: int, updates: int, width: int, height: int
) -> None:
    """Adds a supernode's update, minus `B @ B.T`, into its parent's panel and update.

    `B` is the panel's part below its triangle. `width` is 0 if BLAS has already subtracted that
    product.
    """
    parent = record(plan.nodes, NODE, node.parent)
    if node.is_first_child:
        _open(parent, panels, updates)
    columns, rows = np.intp(parent.width), np.intp(parent.height)
    places, split = indices(plan.in_parent, node.rows), 0
    while split < height and places[split] < columns:
        split += 1
    below, update = reals(panels, node.panel + width * width), reals(updates, node.update)
    # A leaf's update has not been written, unless BLAS wrote it.
    is_empty = width > 0 and node.size == width
    in_panel, in_update = reals(panels, parent.panel), reals(updates, parent.update)
    for i in range(height):
        panel_row, update_row = places[i] * columns, (places[i] - columns) * rows - columns
        for j in range(i + 1):
            entry = 0.0 if is_empty else update[i * height + j]
            for k in range(width):
                entry -= below[i * width + k] * below[j * width + k]
            if j < split:
                in_panel[panel_row + places[j]] += entry
            else:
                in_update[update_row + places[j]] += entry


@raw
def _open(node: np.record, panels: int, updates: int) -> None:
    """Zeroes a supernode's panel and update, before its first child adds to them."""
    _clear(reals(panels, node.panel), node.width * (node.width + node.height))
    for i in range(node.height):
        _clear(reals(updates, node.update + i * node.height), i + 1)
