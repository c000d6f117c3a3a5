"""Selected entries of an inverse, from the Cholesky factor (Takahashi, Fagan and Chin 1973).

A supernode's *panel*, its columns of the factor, is a triangle T above a rectangle B. Let Y = B
inv(T), and let Z be the block of the inverse on the rows of B. Then the inverse is -Z Y on those
rows and the panel's columns, and inv(T T') + Y' Z Y on the panel's columns alone.

These blocks form the supernode's *front*, a square of which only the lower triangle is kept. Z is a
part of the parent's front, so the fronts are computed from the roots down. The code is compiled,
and works on raw addresses.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import WORD_BYTES, call, indices, on_stack, reals, record, write
from ..raw_plan import (
    HEADER_BYTES,
    LEFT,
    MINUS_ONE,
    ONE,
    PLAIN,
    PLAN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    ZERO,
    by_address,
    has_failed,
)
from ..symbolic.supernodes import NODE, is_for_products

STORED_ENTRIES, DIAGONAL = range(2)
# The number of columns that `_by_loops` handles together. Its four sums are written out to match.
_AT_ONCE = 4


@compilable
def invert(data: int, factor: int, _: int, result: int, scratch: int) -> int:
    """Writes the inverse's diagonal or its stored entries, as the plan's variant selects.

    All arguments are addresses, and `data` holds the plan. `scratch` holds room for the largest
    panel, and then the fronts.
    """
    plan = record(data, PLAN, 0)
    if has_failed(plan, factor, result):
        return 0
    fronts, single = scratch + WORD_BYTES * plan.largest, plan.is_single
    sources, mirrors, targets = (
        indices(plan.sources, 0),
        indices(plan.mirrors, 0),
        indices(plan.targets, 0),
    )
    places = indices(plan.order if plan.variant == DIAGONAL else plan.on_diagonal, 0)
    for s in range(plan.count - 1, -1, -1):
        node = record(plan.nodes, NODE, s)
        width, side, front = node.width, node.width + node.height, reals(fronts, node.front)
        if node.parent >= 0:
            _take_from_parent(plan, node, fronts)
        top = factor + HEADER_BYTES + WORD_BYTES * node.panel
        if is_for_products(2 * width, node.height):
            _by_blas(plan, node, top, fronts + WORD_BYTES * node.front, scratch)
        else:
            _by_loops(reals(top, 0), width, side, front)
        for j in range(width):
            write(result, places[node.first + j], single, front[j * side + j])
        if plan.variant == STORED_ENTRIES:
            for k in range(node.entries, record(plan.nodes, NODE, s + 1).entries):
                row = targets[k] // width
                value = front[targets[k] + row * node.height]
                write(result, sources[k], single, value)
                write(result, mirrors[k], single, value)
    return 0


@inlined
def _take_from_parent(plan: np.record, node: np.record, fronts: int) -> None:
    """Copies Z from the parent's front into the lower right block of this supernode's front."""
    parent, places = record(plan.nodes, NODE, node.parent), indices(plan.in_parent, node.rows)
    for i in range(node.height):
        source = reals(fronts, parent.front + places[i] * (parent.width + parent.height))
        row = reals(fronts, node.front + (node.width + i) * (node.width + node.height) + node.width)
        for j in range(i + 1):
            row[j] = source[places[j]]


@inlined
def _by_loops(panel: np.ndarray, width: int, side: int, front: np.ndarray) -> None:
    """Computes the first `width` columns of a front with `side` rows, given Z.

    The long sums of a few columns are formed together, so that they run side by side. Those columns
    are then finished one at a time.
    """
    for end in range(width, 0, -_AT_ONCE):
        start = max(0, end - _AT_ONCE)
        j0, j1, j2, j3 = start, min(start + 1, end - 1), min(start + 2, end - 1), end - 1
        for i in range(end, side):
            a = b = c = d = 0.0
            for k in range(end, side):
                z, row = front[max(i, k) * side + min(i, k)], k * width
                a, b = a - z * panel[row + j0], b - z * panel[row + j1]
                c, d = c - z * panel[row + j2], d - z * panel[row + j3]
            row = i * side
            front[row + j0], front[row + j1], front[row + j2], front[row + j3] = a, b, c, d
        for j in range(end - 1, start - 1, -1):
            scale = 1 / panel[j * width + j]
            for k in range(j + 1, end):
                weight = panel[k * width + j]
                for i in range(end, side):
                    front[i * side + j] -= front[i * side + k] * weight
            for i in range(end, side):
                front[i * side + j] *= scale
            for i in range(end - 1, j - 1, -1):
                total = scale if i == j else 0.0
                for k in range(j + 1, side):
                    total -= front[max(i, k) * side + min(i, k)] * panel[k * width + j]
                front[i * side + j] = total * scale


@compilable
def _by_blas(plan: np.record, node: np.record, top: int, front: int, y: int) -> None:
    """Does the work of `_by_loops` with BLAS. `top` points to the panel, and `y` to room for Y."""
    width, height, flag, scalar = node.width, node.height, plan.letters, plan.scalars
    w, h, side, _ = by_address(on_stack(4), width, height)
    for i in range(width):
        row, given = reals(front, i * (width + height)), reals(top, i * width)
        for j in range(width):
            row[j] = given[j]
    call(plan.dpotri, (flag + UPPER, w, front, side, on_stack(1)))
    if not height:
        return
    copy, below = reals(y, 0), reals(top, width * width)
    for k in range(width * height):
        copy[k] = below[k]
    beside = front + WORD_BYTES * width * (width + height)
    how = (flag + LEFT, flag + UPPER, flag + PLAIN, flag + PLAIN)
    call(plan.dtrsm, (*how, w, h, scalar + ONE, top, w, y, w))
    by_square = (flag + RIGHT, flag + UPPER, w, h, scalar + MINUS_ONE, beside + WORD_BYTES * width)
    call(plan.dsymm, (*by_square, side, y, w, scalar + ZERO, beside, side))
    product = (flag + PLAIN, flag + TRANSPOSED, w, w, h, scalar + MINUS_ONE, y, w, beside, side)
    call(plan.dgemm, (*product, scalar + ONE, front, side))
