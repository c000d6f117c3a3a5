"""Selected entries of an inverse, from the Cholesky factor (Takahashi, Fagan and Chin 1973).

A few columns of the factor, a *strip*, are a triangle T above a rectangle B. Let W = inv(T) and
Y = B W, and let Z be the block of the inverse on the rows of B. Then the inverse is X = -Z Y on
those rows and the strip's columns, and W'W - Y'X on the strip's columns alone.

The blocks of a supernode's strips form its *front*, a square of which the lower triangle is kept.
The first Z is a part of the parent's front, so the fronts are computed from the roots down. The
code is compiled, and works on raw addresses.
"""

import numpy as np

from ..._loops.marks import compilable, fusing, inlined
from ..._native.raw import (
    WORD_BYTES,
    Pack,
    indices,
    keep_loops_plain,
    numbers,
    reals,
    record,
    write,
)
from ..dense import by_columns, by_rows, clear, copy, corner
from ..dense_product import UPPER_PART, WHOLE, Resources, product_words, subtract_product
from ..lanes import JOB, UP, has_failed_in, lane_of, pool_for, workspace_of
from ..raw_plan import HEADER_BYTES, PLAN
from ..symbolic.branches import SPAN
from ..symbolic.supernodes import NODE

STORED_ENTRIES, DIAGONAL = range(2)
# A narrow strip has up to this many columns, so that each of its rows is one SIMD pack.
_LANES = 4
_PACK = np.dtype((np.float64, _LANES))
# A supernode with more columns than this goes through matrix products, in strips of this width.
_WIDEST_BY_PACKS, _WIDE = 16, 48
# A square is mirrored in blocks of this many rows, which stay in the first-level cache.
_MIRRORED_AT_ONCE = 16


@inlined
def workspace_words(side: int) -> int:
    """Returns the size of a lane's workspace, if no front has more rows than `side`."""
    return _WIDE * (side + _WIDE) + product_words(side, side)


@compilable
def invert(address: int, _: int, item: int, worker: int) -> int:
    """Writes the inverse's diagonal or its stored entries, as the plan's variant selects.

    This runs in lanes. The job's first operand is the factor, and the lanes share the fronts.
    """
    keep_loops_plain()
    job = record(address, JOB, 0)
    plan, lane = record(job.plan, PLAN, 0), lane_of(job, item)
    if job.phase == UP or has_failed_in(plan, job):
        return 0
    fronts = workspace_of(plan, job, plan.lanes + 1)
    for k in range(plan.span_count - 1, -1, -1):
        span = record(plan.spans, SPAN, k)
        if span.lane == lane:
            _invert_span(plan, job, span, fronts)
        elif lane == 0:
            # The parent's front will have been overwritten by the time that the branch runs.
            _take_from(plan, span.parent, record(plan.nodes, NODE, span.stop - 1), fronts)
    return 0


@inlined
def _invert_span(plan: np.record, job: np.record, span: np.record, fronts: int) -> None:
    scratch, result, single = workspace_of(plan, job, span.lane), job.result, plan.is_single
    products = scratch + WORD_BYTES * _WIDE * (plan.widest + plan.tallest + _WIDE)
    resources = plan.multiply, pool_for(job), products
    sources, mirrors = indices(plan.sources, 0), indices(plan.mirrors, 0)
    targets = indices(plan.targets, 0)
    places = indices(plan.order if plan.variant == DIAGONAL else plan.on_diagonal, 0)
    for s in range(span.stop - 1, span.start - 1, -1):
        node = record(plan.nodes, NODE, s)
        width, side = node.width, node.width + node.height
        panel = job.first + HEADER_BYTES + WORD_BYTES * node.panel
        # Most supernodes are leaves of one column. Nothing else reads their Z, so it is not copied.
        if node.size == 1:
            _by_packs(plan, node, fronts, panel, scratch, 0, 1, True)
        else:
            _take_from(plan, node.parent, node, fronts)
            if width > _WIDEST_BY_PACKS:
                _by_products(node, panel, fronts + WORD_BYTES * node.front, scratch, resources)
            else:
                _by_narrow_strips(plan, node, fronts, panel, scratch)
        front = reals(fronts, node.front)
        for j in range(width):
            write(result, places[node.first + j], single, front[j * side + j])
        if plan.variant == STORED_ENTRIES:
            for k in range(node.entries, record(plan.nodes, NODE, s + 1).entries):
                value = front[targets[k] + (targets[k] // width) * node.height]
                write(result, sources[k], single, value)
                write(result, mirrors[k], single, value)


@inlined
def _take_from(plan: np.record, s: int, node: np.record, fronts: int) -> None:
    """Copies Z from the front of the parent `s`, if there is one, into this supernode's front."""
    parent, places = record(plan.nodes, NODE, s), indices(plan.in_parent, node.rows)
    for i in range(node.height if s >= 0 else 0):
        source = reals(fronts, parent.front + places[i] * (parent.width + parent.height))
        row = reals(fronts, node.front + (node.width + i) * (node.width + node.height) + node.width)
        for j in range(i + 1):
            row[j] = source[places[j]]


@inlined
def _invert_triangle(top: int, step: int, columns: int, w: int, packs: int) -> None:
    """Writes `inv(T)` to `w`, in rows of this many `packs`. Those of T are `step` numbers apart."""
    rows = numbers(w, _PACK)
    for i in range(columns):
        given = reals(top, i * step)
        clear(reals(w, i * packs * _LANES), packs * _LANES)
        reals(w, i * packs * _LANES)[i], scale = 1.0, 1 / given[i]
        for j in range(i // _LANES + 1):
            total = rows[i * packs + j]
            for k in range(j * _LANES, i):
                total = _plus(total, rows[k * packs + j], -given[k])
            rows[i * packs + j] = total * scale


@inlined
def _of_square(w: int, packs: int, columns: int, i: int, j: int) -> Pack:
    """Returns pack `j` of row `i` of W'W."""
    rows, step = numbers(w, _PACK), packs * _LANES
    total = rows[i * packs + j] * reals(w, i)[i * step]
    for k in range(i + 1, columns):
        total = _plus(total, rows[k * packs + j], reals(w, i)[k * step])
    return total


@inlined
def _by_narrow_strips(
    plan: np.record, node: np.record, fronts: int, panel: int, scratch: int
) -> None:
    """Passes each strip's width as a constant, which unrolls the loops over its columns."""
    for stop in range(node.width, 0, -_LANES):
        if stop >= _LANES:
            _by_packs(plan, node, fronts, panel, scratch, stop - _LANES, _LANES, False)
        elif stop == 3:
            _by_packs(plan, node, fronts, panel, scratch, 0, 3, False)
        elif stop == 2:
            _by_packs(plan, node, fronts, panel, scratch, 0, 2, False)
        else:
            _by_packs(plan, node, fronts, panel, scratch, 0, 1, False)


@inlined
def _by_packs(
    plan: np.record,
    node: np.record,
    fronts: int,
    panel: int,
    scratch: int,
    start: int,
    columns: int,
    is_in_parent: bool,
) -> None:
    """Computes a narrow strip of a front, from its column `start` on.

    Z is read from the parent's front if it `is_in_parent`, and else from the supernode's own.
    """
    width, side, stop = node.width, node.width + node.height, start + columns
    count, front = side - stop, reals(fronts, node.front)
    w_address, y_address = scratch, scratch + WORD_BYTES * _LANES * _LANES
    x_address = y_address + WORD_BYTES * _LANES * count
    w, y, x = numbers(w_address, _PACK), numbers(y_address, _PACK), numbers(x_address, _PACK)
    _invert_triangle(panel + WORD_BYTES * start * (width + 1), width, columns, w_address, 1)
    parent, places = record(plan.nodes, NODE, node.parent), indices(plan.in_parent, node.rows)
    for i in range(count):
        given = reals(panel, (stop + i) * width + start)
        own = w[0] * given[0]
        for j in range(1, columns):
            own = _plus(own, w[j], given[j])
        if is_in_parent:
            z = reals(fronts, parent.front + places[i] * (parent.width + parent.height))
        else:
            z = reals(fronts, node.front + (stop + i) * side + stop)
        # Each entry below the diagonal also stands for its mirror image.
        total = own * z[places[i] if is_in_parent else i]
        for k in range(i):
            entry = z[places[k] if is_in_parent else k]
            total, x[k] = _plus(total, y[k], entry), _plus(x[k], own, entry)
        y[i], x[i] = own, total
    for j in range(columns):
        total = _of_square(w_address, 1, columns, j, 0)
        for k in range(count):
            total = _plus(total, x[k], reals(y_address, k * _LANES)[j])
            front[(stop + k) * side + start + j] = -reals(x_address, k * _LANES)[j]
        x[count] = total
        for k in range(j + 1):
            front[(start + j) * side + start + k] = reals(x_address, count * _LANES)[k]


@fusing
def _plus(total: Pack, pack: Pack, weight: float) -> Pack:
    return total + pack * weight


@compilable
def _by_products(
    node: np.record, panel: int, front: int, scratch: int, resources: Resources
) -> None:
    """Computes all strips of a wide supernode. A product reads both triangles of Z."""
    keep_loops_plain()
    width, side = node.width, node.width + node.height
    y_address, mirrored = scratch + WORD_BYTES * _WIDE * _WIDE, side
    # As the target of a product, which must have contiguous columns, the front is transposed.
    rows, transposed = by_rows(front, side), by_columns(front, side)
    for stop in range(width, 0, -_WIDE):
        start = max(0, stop - _WIDE)
        columns, count, own = stop - start, side - stop, corner(transposed, start, start)
        _mirror(reals(front, 0), side, stop, mirrored)
        top, mirrored = panel + WORD_BYTES * start * (width + 1), stop
        _invert_triangle(top, width, columns, scratch, _WIDE // _LANES)
        for i in range(columns):
            for j in range(i // _LANES + 1):
                numbers(y_address, _PACK)[j] = _of_square(scratch, _WIDE // _LANES, columns, i, j)
            copy(front + WORD_BYTES * ((start + i) * side + start), y_address, i + 1)
        if count:
            # A product can only subtract, so Y comes from -W.
            for k in range(columns * _WIDE // _LANES):
                numbers(scratch, _PACK)[k] = numbers(scratch, _PACK)[k] * -1.0
            for i in range(stop, side):
                clear(reals(front, i * side + start), columns)
            clear(reals(y_address, 0), count * columns)
            y = by_columns(y_address, columns)
            below, x = corner(by_rows(panel, width), stop, start), corner(transposed, start, stop)
            shape = columns, count, columns
            subtract_product(y, by_columns(scratch, _WIDE), below, shape, WHOLE, resources)
            shape = columns, count, count
            subtract_product(x, y, corner(rows, stop, stop), shape, WHOLE, resources)
            subtract_product(own, y, x, (columns, columns, count), UPPER_PART, resources)


@inlined
def _mirror(front: np.ndarray, side: int, start: int, stop: int) -> None:
    """Copies the columns from `start` to `stop` of the lower triangle into the upper one."""
    for low in range(start, side, _MIRRORED_AT_ONCE):
        for j in range(start, min(low + _MIRRORED_AT_ONCE, stop)):
            for i in range(max(low, j + 1), min(low + _MIRRORED_AT_ONCE, side)):
                front[j * side + i] = front[i * side + j]
