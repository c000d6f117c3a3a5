"""The numeric multifrontal Cholesky factorization and its log-determinant, in raw code.

A supernode is `width` consecutive columns of the factor with the same `height` rows below them. Its
*panel* holds those columns, row by row. Its *update* is the square matrix that its elimination adds
to the rows below, and is added into its parent's panel and update. A leaf has `size == width`.

The *plan* holds the supernodes and the options. A *lenient* plan compares each pivot only with its
own diagonal entry. Otherwise a forward substitution on random numbers runs alongside, whose results
estimate how much rounding error reaches each pivot, as `singularity.py` explains.
"""

import math

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native import abi
from ..._native.raw import (
    WORD_BYTES,
    indices,
    keep_loops_plain,
    read,
    reals,
    record,
    write,
)
from ..dense import clear, factor_by_loops
from ..dense_product import product_words
from ..lanes import DOWN, JOB, TRUNK, exchange_rows, lane_of, pool_for, workspace_of
from ..raw_plan import (
    HEADER_BYTES,
    LEAST_PRODUCT,
    MOST_PRODUCT,
    PLAN,
    SYMMETRY_POWER,
    has_failed,
    random_weight,
)
from ..symbolic.branches import SPAN
from ..symbolic.supernodes import NODE, WIDEST_UNROLLED, is_for_products
from .large_panels import eliminate_large
from .singularity import is_only_rounding, least_pivot_share
from .substitution import forward_by_loops, forward_by_vectors
from .tall_leaves import eliminate_leaves, is_tall_leaf

# The state of one lane. The first nine fields are addresses. `is_mirrored` says that
# all entries (i, j) and (j, i) so far were equal. `suspect` is the column with the greatest
# estimate of rounding error, and `worst` is that estimate.
_CALL = abi.struct(
    "plan values shift panels estimates own_diagonal updates products pool "
    "is_sound is_mirrored suspect worst:f8"
)
_CALL_WORDS = _CALL.itemsize // WORD_BYTES


@inlined
def lane_words(n: int, widest: int, tallest: int) -> int:
    """Returns the size of a lane's workspace.

    It holds that of a substitution, then one panel's diagonal entries of the matrix, the workspace
    of products, and the lane's `_CALL`.
    """
    return n + tallest + widest + product_words(widest + tallest, widest) + _CALL_WORDS


@compilable
def factorize(address: int, _: int, item: int, worker: int) -> int:
    """Writes the factor of the shifted matrix, and records in its header whether that succeeded.

    This runs in lanes, which share the updates. The job's operands are the values and the shift.
    The plan's `variant` is 1 if each variable has its own shift, and 0 for a scalar shift.
    """
    job = record(address, JOB, 0)
    plan, lane = record(job.plan, PLAN, 0), lane_of(job, item)
    values, shift, scratch = job.first, job.second, workspace_of(plan, job, lane)
    if job.phase == TRUNK:
        reals(job.result, 0)[0] = 0
    # Callers skip a factorization by passing a NaN shift, so this case must not touch the panels.
    if job.phase == DOWN or np.isnan(read(shift, 0, plan.is_single)):
        return 0
    state = _state_of(plan, job, lane)
    state.plan, state.values, state.shift, state.pool = job.plan, values, shift, pool_for(job)
    state.panels, state.estimates = job.result + HEADER_BYTES, scratch
    state.own_diagonal = scratch + WORD_BYTES * (plan.n + plan.tallest)
    state.products = state.own_diagonal + WORD_BYTES * plan.widest
    state.updates = workspace_of(plan, job, plan.lanes + 1)
    state.is_sound, state.is_mirrored, state.suspect, state.worst = 1, 1, 0, 0
    for other in range(1, 1 if lane else plan.lanes + 1):
        _merge(state, _state_of(plan, job, other))
    state.is_sound = state.is_sound and _eliminate_lane(plan, job, state, lane)
    if lane or not state.is_sound:
        return 0
    # The suspect's estimate may lie in another lane's vector.
    reals(scratch, 0)[state.suspect] = state.worst
    if not plan.is_lenient and is_only_rounding(
        plan, values, shift, state.panels, scratch, state.suspect
    ):
        return 0
    is_symmetric = state.is_mirrored or _is_nearly_symmetric(plan, values, shift, scratch)
    reals(job.result, 0)[0] = is_symmetric
    return 0


@inlined
def _state_of(plan: np.record, job: np.record, lane: int) -> np.record:
    return record(workspace_of(plan, job, lane + 1), _CALL, -1)


@inlined
def _merge(state: np.record, other: np.record) -> None:
    state.is_sound &= other.is_sound
    state.is_mirrored &= other.is_mirrored
    if other.worst > state.worst:
        state.suspect, state.worst = other.suspect, other.worst


@inlined
def _eliminate_lane(plan: np.record, job: np.record, state: np.record, lane: int) -> bool:
    """Eliminates a lane's supernodes, and returns False if a pivot is not safely positive.

    The trunk adds each branch's update where it would have come without lanes, so the factor is the
    same for any number of lanes.
    """
    for k in range(plan.span_count):
        span = record(plan.spans, SPAN, k)
        if span.lane == lane:
            clear(reals(state.estimates, span.first), span.end - span.first)
    exchange_rows(plan, job, lane)
    for k in range(plan.span_count):
        span = record(plan.spans, SPAN, k)
        if lane == 0 and span.lane and span.parent >= 0:
            _hand_over(plan, state, span)
        s = span.start if span.lane == lane else span.stop
        while s < span.stop:
            node = record(plan.nodes, NODE, s)
            if plan.work_on_leaves and is_tall_leaf(node.width, node.height, node.size):
                s = _tall_leaves(plan, state, s)
            else:
                s = s + 1 if _eliminate(plan, state, s) else -1
            if s < 0:
                return False
    return True


@compilable
def _hand_over(plan: np.record, state: np.record, branch: np.record) -> None:
    """Adds the update of a branch's root into its parent."""
    keep_loops_plain()
    root = record(plan.nodes, NODE, branch.stop - 1)
    is_subtracted = root.width > WIDEST_UNROLLED and is_for_products(root.width, root.height)
    _extend_add(plan, state, root, branch.parent, 0 if is_subtracted else root.width, root.height)


@compilable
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
            if not LEAST_PRODUCT < product < MOST_PRODUCT:
                total, product = total + math.log(product), 1.0
    write(result, 0, plan.is_single, 2 * (total + math.log(product)))
    return 0


@compilable
def _is_nearly_symmetric(plan: np.record, values: int, shift: int, scratch: int) -> bool:
    """Returns whether the entries (i, j) and (j, i) of a definite matrix differ only by rounding.

    Their gap must be small beside the diagonal entries of their rows, which bound them whatever the
    units. It must also be small beside the largest value, so that a shift cannot hide it.
    """
    sources, mirrors, single = indices(plan.sources, 0), indices(plan.mirrors, 0), plan.is_single
    roots, largest = reals(scratch, 0), 0.0
    for j in range(plan.n):
        value = read(values, indices(plan.on_diagonal, 0)[j], single)
        roots[j] = np.sqrt(value + read(shift, indices(plan.order, 0)[j] * plan.variant, single))
        largest = max(largest, abs(value))
    for k in range(record(plan.nodes, NODE, plan.count).entries):
        largest = max(largest, abs(read(values, sources[k], single)))
    tolerance = plan.eps**SYMMETRY_POWER
    for s in range(plan.count):
        node = record(plan.nodes, NODE, s)
        for k in range(node.entries, record(plan.nodes, NODE, s + 1).entries):
            row, j = divmod(indices(plan.targets, 0)[k], node.width)
            below = row - node.width
            i = node.first + row if below < 0 else indices(plan.rows, node.rows)[below]
            gap = abs(read(values, sources[k], single) - read(values, mirrors[k], single))
            if not gap <= tolerance * min(largest, roots[i] * roots[node.first + j]):
                return False
    return True


@inlined
def _eliminate(plan: np.record, state: np.record, s: int) -> bool:
    """Eliminates supernode `s`, and returns False if a pivot is not safely positive.

    Most supernodes are narrow, so small widths are passed as constants, which unrolls their loops.
    """
    node = record(plan.nodes, NODE, s)
    width, height = node.width, node.height
    if node.size == 1 and height == 1:
        return _lone_column(plan, state, node, 1)
    if node.size == 1:
        return _lone_column(plan, state, node, height)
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
    if not is_for_products(width, height):
        return _in_loops(plan, state, s, width, height)
    _assemble(plan, state, s, width, height)
    eliminate_large(node, state.panels, state.updates, (plan.multiply, state.pool, state.products))
    if node.parent >= 0:
        _extend_add(plan, state, node, node.parent, 0, height)
    if not plan.is_lenient:
        forward_by_vectors(plan, node, state.panels, state.estimates)
    return _has_true_pivots(plan, state, node, width)


@inlined
def _lone_column(plan: np.record, state: np.record, node: np.record, height: int) -> bool:
    """Does the work of `_eliminate` for a leaf of one column, as most of a mixed model's are.

    Nothing has been added to it, so its panel is the matrix's column over the root of its diagonal.
    """
    first, single, values = node.first, plan.is_single, state.values
    sources, mirrors = indices(plan.sources, node.entries), indices(plan.mirrors, node.entries)
    panel, rows = reals(state.panels, node.panel), indices(plan.rows, node.rows)
    estimates, weight = reals(state.estimates, 0), 0.0 if plan.is_lenient else random_weight(first)
    pivot = read(values, indices(plan.on_diagonal, 0)[first], single)
    pivot += read(state.shift, indices(plan.order, 0)[first] * plan.variant, single)
    if not 0 < pivot < np.inf:
        return False
    root = np.sqrt(pivot)
    scale = 1 / root
    for i in range(height):
        value = read(values, sources[i], single)
        if value != read(values, mirrors[i], single):
            state.is_mirrored = 0
        estimates[rows[i]] -= value * scale * weight
        panel[1 + i] = value * scale
    panel[0] = root
    if height:
        _extend_add(plan, state, node, node.parent, 1, height)
    return True


@compilable
def _tall_leaves(plan: np.record, state: np.record, first: int) -> int:
    """Eliminates the run of tall leaves that starts at `first`. Returns its end, or -1."""
    keep_loops_plain()
    node = record(plan.nodes, NODE, first)
    if node.is_first_child:
        _open(record(plan.nodes, NODE, node.parent), state.panels, state.updates)
    stop = eliminate_leaves(plan, state, first)
    for s in range(first, 0 if plan.is_lenient else stop):
        node = record(plan.nodes, NODE, s)
        _read_diagonal(plan, state, node, node.width)
        forward_by_loops(plan, node, state.panels, state.estimates, node.width)
        _has_true_pivots(plan, state, node, node.width)
    return stop


@inlined
def _in_loops(plan: np.record, state: np.record, s: int, width: int, height: int) -> bool:
    """Does the work of `_eliminate` in plain loops."""
    node = record(plan.nodes, NODE, s)
    panel = reals(state.panels, node.panel)
    _assemble(plan, state, s, width, height)
    factor_by_loops(panel, width, height)
    if node.parent >= 0:
        _extend_add(plan, state, node, node.parent, width, height)
    if not plan.is_lenient:
        forward_by_loops(plan, node, state.panels, state.estimates, width)
    return _has_true_pivots(plan, state, node, width)


@inlined
def _assemble(plan: np.record, state: np.record, s: int, width: int, height: int) -> None:
    """Adds the matrix's entries and shift to a panel, and tracks the asymmetry.

    The panel already holds its children's updates.
    """
    node, single = record(plan.nodes, NODE, s), plan.is_single
    panel, diagonal = reals(state.panels, node.panel), reals(state.own_diagonal, 0)
    if node.size == width:
        clear(panel, width * (width + height))
    sources, mirrors = indices(plan.sources, 0), indices(plan.mirrors, 0)
    for k in range(node.entries, record(plan.nodes, NODE, s + 1).entries):
        value = read(state.values, sources[k], single)
        if value != read(state.values, mirrors[k], single):
            state.is_mirrored = 0
        panel[indices(plan.targets, 0)[k]] += value
    _read_diagonal(plan, state, node, width)
    for j in range(width):
        panel[j * width + j] += diagonal[j]


@inlined
def _read_diagonal(plan: np.record, state: np.record, node: np.record, width: int) -> None:
    """Fills `own_diagonal`, and adds the random right-hand side for the rounding estimates."""
    diagonal, single = reals(state.own_diagonal, 0), plan.is_single
    places, order = indices(plan.on_diagonal, node.first), indices(plan.order, node.first)
    for j in range(width):
        value = read(state.values, places[j], single)
        diagonal[j] = value + read(state.shift, order[j] * plan.variant, single)
        if not plan.is_lenient:
            weight = random_weight(node.first + j)
            reals(state.estimates, node.first)[j] += weight * np.sqrt(diagonal[j])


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
    plan: np.record, state: np.record, node: np.record, s: int, width: int, height: int
) -> None:
    """Adds a supernode's update, minus `B @ B.T`, into the panel and update of its parent `s`.

    `B` is the panel's part below its triangle. `width` is 0 if that product has already
    been subtracted.
    """
    parent, panels, updates = record(plan.nodes, NODE, s), state.panels, state.updates
    if node.is_first_child:
        _open(parent, panels, updates)
    columns, rows = parent.width, parent.height
    places, split = indices(plan.in_parent, node.rows), 0
    while split < height and places[split] < columns:
        split += 1
    below, update = reals(panels, node.panel + width * width), reals(updates, node.update)
    # A leaf's update has not been written, unless a product wrote it.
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


@compilable
def _open(node: np.record, panels: int, updates: int) -> None:
    """Zeroes a supernode's panel and update, before its first child adds to them."""
    clear(reals(panels, node.panel), node.width * (node.width + node.height))
    for i in range(node.height):
        clear(reals(updates, node.update + i * node.height), i + 1)
