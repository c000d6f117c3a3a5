"""Eliminates a run of narrow, tall leaves with one parent, on several threads, in raw code.

The points of a bundle adjustment are such leaves, and the sum of their updates is its Schur
complement. A leaf's *panel* ends in a rectangle `B`, and its update is `B @ B.T`. The threads first
share the leaves, to factor their panels. They then share *stripes* of the parent's columns, so each
entry gets the same subtractions in the same order, however many threads there are.

The rows of `B` whose places in the parent lie close together form a *window*. It stays in SIMD
registers, with zeros in its gaps, while all later rows are multiplied by it. In a stripe that is
narrower than itself, a window reaches into the next row, where it subtracts only zeros.
"""

from typing import Any

import numpy as np

from ..._loops.marks import compilable, fusing, inlined
from ..._native import abi
from ..._native.procedure import share_items
from ..._native.raw import (
    WORD_BYTES,
    Pack,
    call,
    indices,
    numbers,
    on_stack,
    read,
    reals,
    record,
)
from ..dense import clear, factor_by_loops
from ..raw_plan import PLAN
from ..symbolic.supernodes import NODE
from .singularity import least_pivot_share

# The lanes of a pack, and the most packs in a window and columns of `B` in one pass. With these, a
# window takes 9 of the 16 registers of AVX2.
_LANES, _PACKS, _DEPTH = 4, 3, 3
_PACK = np.dtype((np.float64, _LANES))
# The length of a window. The factor and the workspace must end in this many spare numbers.
WINDOW = _LANES * _PACKS
_WINDOW_WORDS = WINDOW * (_DEPTH + 1)
# Plain loops are as fast for a shorter leaf, and matrix products for a wider one.
_LEAST_HEIGHT, _MOST_WIDTH = 12, 9
# Updates with this many entries in all repay compiling this code, and waking other threads.
_MANY_ENTRIES = 500_000
# The leaves in one work item, and the stripes of a shared run. Each stripe reads the leaves again.
_LEAVES_AT_ONCE, _STRIPES, _MOST_WORKERS = 128, 4, 16

# The leaves from `first` up to `stop`. The first five fields are addresses. `stripes` is zero while
# the panels are factored. The last two fields are only ever cleared, so threads need no lock.
_RUN = abi.struct("plan values shift panels updates first stop stripes is_sound is_mirrored")
_RUN_WORDS = _RUN.itemsize // WORD_BYTES


@inlined
def is_tall_leaf(width: Any, height: Any, size: Any) -> Any:
    return (size == width) & (width <= _MOST_WIDTH) & (height >= _LEAST_HEIGHT)


def has_many_tall_leaves(nodes: np.ndarray) -> bool:
    heights = nodes["height"][is_tall_leaf(nodes["width"], nodes["height"], nodes["size"])]
    return bool(np.sum(heights.astype(float) ** 2) / 2 >= _MANY_ENTRIES)


@inlined
def eliminate_leaves(plan: np.record, state: np.record, first: int) -> int:
    """Eliminates the run that starts at `first`. Returns its end, or -1 if a pivot is too small.

    `state` is that of the factorization, and the parent must be ready for additions.
    """
    address, parent = on_stack(_RUN_WORDS), record(plan.nodes, NODE, first).parent
    run, node, stop, entries = record(address, _RUN, 0), record(plan.nodes, NODE, first), first, 0
    while node.parent == parent and is_tall_leaf(node.width, node.height, node.size):
        stop, entries = stop + 1, entries + node.height * node.height // 2
        node = record(plan.nodes, NODE, stop)
    run.plan, run.values, run.shift = state.plan, state.values, state.shift
    run.panels, run.updates, run.first, run.stop = state.panels, state.updates, first, stop
    run.stripes, run.is_sound, run.is_mirrored = 0, 1, state.is_mirrored
    pool = state.pool if entries >= _MANY_ENTRIES else 0

    def run_items(count: int) -> None:
        if pool:
            share_items(pool, plan.work_on_leaves, address, count, _MOST_WORKERS)
        for item in range(0 if pool else count):
            call(plan.work_on_leaves, (address, 0, item, 0))

    run_items((stop - first + _LEAVES_AT_ONCE - 1) // _LEAVES_AT_ONCE)
    if not run.is_sound:
        return -1
    run.stripes, state.is_mirrored = _STRIPES if pool else 1, run.is_mirrored
    run_items(run.stripes)
    return stop


@compilable
def work_on_leaves(address: int, _: int, item: int, worker: int) -> int:
    """Factors some leaves of the run at `address`, or subtracts one stripe of all their updates."""
    run = record(address, _RUN, 0)
    plan = record(run.plan, PLAN, 0)
    if not run.stripes:
        first = run.first + item * _LEAVES_AT_ONCE
        for s in range(first, min(first + _LEAVES_AT_ONCE, run.stop)):
            _factor_leaf(plan, run, s)
        return 0
    parent = record(plan.nodes, NODE, record(plan.nodes, NODE, run.first).parent)
    low, high = _edge(parent, item / run.stripes), _edge(parent, (item + 1) / run.stripes)
    # A column lies either in the parent's panel or in its update.
    in_panel = run.panels + WORD_BYTES * parent.panel
    _subtract_stripe(plan, run, low, min(high, parent.width), in_panel, parent.width)
    in_update = run.updates + WORD_BYTES * (parent.update - parent.width * (parent.height + 1))
    _subtract_stripe(plan, run, max(low, parent.width), high, in_update, parent.height)
    return 0


@inlined
def _edge(parent: np.record, share: float) -> int:
    """Returns the column before which about this share of the parent's lower triangle lies.

    It cuts neither the panel nor the update into a part that is narrower than a window.
    """
    side = parent.width + parent.height
    column = int(side * (1 - np.sqrt(1 - share)))
    start, stop = (0, parent.width) if column < parent.width else (parent.width, side)
    rounded = start + (column - start) // WINDOW * WINDOW
    return stop if column > 0 and stop - rounded < WINDOW else rounded


@inlined
def _factor_leaf(plan: np.record, run: np.record, s: int) -> None:
    node, single, diagonal = record(plan.nodes, NODE, s), plan.is_single, on_stack(_MOST_WIDTH)
    panel, width, height = reals(run.panels, node.panel), node.width, node.height
    count = record(plan.nodes, NODE, s + 1).entries - node.entries
    clear(panel, width * (width + height))
    if single:
        is_mirrored = _copy_entries(plan, node, count, numbers(run.values, np.float32), panel)
    else:
        is_mirrored = _copy_entries(plan, node, count, reals(run.values, 0), panel)
    if not is_mirrored:
        run.is_mirrored = 0
    places, order = indices(plan.on_diagonal, node.first), indices(plan.order, node.first)
    for j in range(width):
        shift = read(run.shift, order[j] * plan.variant, single)
        panel[j * width + j] = reals(diagonal, 0)[j] = read(run.values, places[j], single) + shift
    # Points in space are the commonest leaves, and a constant width unrolls the loops.
    if width == 3:
        factor_by_loops(panel, 3, height)
    else:
        factor_by_loops(panel, width, height)
    share = least_pivot_share(width, plan.eps)
    for j in range(width):
        if not panel[j * width + j] ** 2 > share * reals(diagonal, 0)[j]:
            run.is_sound = 0


@inlined
def _copy_entries(
    plan: np.record, node: np.record, count: int, values: np.ndarray, panel: np.ndarray
) -> bool:
    """Copies a leaf's entries to its panel, and returns whether they equal their mirror images."""
    sources, targets = indices(plan.sources, node.entries), indices(plan.targets, node.entries)
    for k in range(count):
        panel[targets[k]] = values[sources[k]]
    mirrors = indices(plan.mirrors, node.entries)
    for k in range(0 if plan.mirrors == plan.sources else count):
        if values[mirrors[k]] != panel[targets[k]]:
            return False
    return True


@compilable
def _subtract_stripe(
    plan: np.record, run: np.record, low: int, high: int, corner: int, step: int
) -> None:
    """Subtracts all updates from the parent's columns between `low` and `high`.

    `corner` is the address that row 0 and column 0 would have, if rows are `step` numbers apart.
    """
    window = on_stack(_WINDOW_WORDS)
    for k in range(WINDOW):
        reals(window, _DEPTH * WINDOW)[k] = k
    for s in range(run.first, run.stop if low < high else 0):
        node = record(plan.nodes, NODE, s)
        places, width, height, first = (
            indices(plan.in_parent, node.rows),
            node.width,
            node.height,
            0,
        )
        if places[height - 1] < low:
            continue
        while places[first] < low:
            first += 1
        while first < height and places[first] < high:
            stop, limit = first + 1, min(places[first] + WINDOW, high)
            while stop < height and places[stop] < limit:
                stop += 1
            packs = (places[stop - 1] - places[first]) // _LANES + 1
            start = max(low, min(places[first], high - _LANES * packs))
            target = corner + WORD_BYTES * start
            for k in range(0, width, _DEPTH):
                below = reals(run.panels, node.panel + width * width + k)
                depth = min(_DEPTH, width - k)
                clear(reals(window, 0), _DEPTH * WINDOW)
                for j in range(first, stop):
                    for d in range(depth):
                        reals(window, d * WINDOW)[places[j] - start] = below[j * width + d]
                rows = below, width, depth, places, first, stop, height
                if packs == 3:
                    _subtract_rows(rows, window, start, target, step, 3)
                elif packs == 2:
                    _subtract_rows(rows, window, start, target, step, 2)
                else:
                    _subtract_rows(rows, window, start, target, step, 1)
            first = stop


@inlined
def _subtract_rows(
    rows: tuple, window: int, start: int, target: int, step: int, packs: int
) -> None:
    """Subtracts the window, times each row of `B` from its own on, from that row of the parent."""
    below, width, depth, places, first, stop, height = rows
    held = numbers(window, _PACK)
    a, b, c = (held[0], held[3], held[6]), (held[1], held[4], held[7]), (held[2], held[5], held[8])
    # The window has zeros for the columns that `B` lacks, so any finite weight will do for them.
    second, third = min(1, depth - 1), min(2, depth - 1)
    for i in range(first, stop):
        weights = below[i * width], below[i * width + second], below[i * width + third]
        row, last = numbers(target + WORD_BYTES * step * places[i], _PACK), places[i] - start
        # The window's own rows end at the diagonal. Its last packs count the lanes.
        row[0] = _minus(row[0], _only(held[9] <= last, a), weights)
        if packs > 1:
            row[1] = _minus(row[1], _only(held[10] <= last, b), weights)
        if packs > 2:
            row[2] = _minus(row[2], _only(held[11] <= last, c), weights)
    for i in range(stop, height):
        weights = below[i * width], below[i * width + second], below[i * width + third]
        row = numbers(target + WORD_BYTES * step * places[i], _PACK)
        row[0] = _minus(row[0], a, weights)
        if packs > 1:
            row[1] = _minus(row[1], b, weights)
        if packs > 2:
            row[2] = _minus(row[2], c, weights)


@inlined
def _only(mask: Any, columns: tuple[Pack, ...]) -> tuple[Pack, ...]:
    """Zeroes the other lanes. Masking the store instead would be slow on AMD's processors."""
    a, b, c = columns
    return np.where(mask, a, 0.0), np.where(mask, b, 0.0), np.where(mask, c, 0.0)


@fusing
def _minus(old: Pack, columns: tuple[Pack, ...], weights: tuple[float, ...]) -> Pack:
    return old - columns[0] * weights[0] - columns[1] * weights[1] - columns[2] * weights[2]
