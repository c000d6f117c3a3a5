"""Raw code for the Cholesky factor, supernode by supernode, and for its log-determinant."""

import math

import numpy as np

from .._native.raw import WORD_BYTES, call, numbers, on_stack, raw, record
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
from .supernodes import NODE, is_for_blas

# A pivot within this many times its rounding error may stand for a zero.
_PIVOT_MARGIN = 4
_EPS = float(np.finfo(float).eps)
# No root of a float64, times a product within these bounds, can leave its range.
_LEAST_PRODUCT, _MOST_PRODUCT = 1e-100, 1e100


def factorize(data: int, values: int, shift: int, factor: int, scratch: int) -> int:
    """The variant is 1 for a shift of each variable. Scratch holds a diagonal, and the updates."""
    plan = record(data, PLAN, 0)
    panels, updates = factor + HEADER_BYTES, scratch + WORD_BYTES * plan.widest
    sources, mirrors, targets = (
        indices(plan.sources, 0),
        indices(plan.mirrors, 0),
        indices(plan.targets, 0),
    )
    order, places, diagonal = indices(plan.order, 0), indices(plan.diagonal, 0), reals(scratch, 0)
    reals(factor, 0)[0], single = 0, plan.is_single
    gap = largest = 0.0
    for s in range(plan.count):
        node = record(plan.nodes, NODE, s)
        width, panel = node.width, reals(panels, node.panel)
        if node.size == width:
            _clear(panel, width * (width + node.height))
        for k in range(node.entries, record(plan.nodes, NODE, s + 1).entries):
            value = read(values, sources[k], single)
            apart = abs(value - read(values, mirrors[k], single))
            if not apart <= gap:
                if not apart < np.inf:
                    return 0
                gap = apart
            panel[targets[k]] += value
        for j in range(width):
            value = read(values, places[node.first + j], single)
            largest = max(largest, abs(value))
            diagonal[j] = value + read(shift, order[node.first + j] * plan.variant, single)
            panel[j * width + j] += diagonal[j]

        by_blas = is_for_blas(width, node.height)
        if not by_blas:
            _by_loops(panel, width, node.height)
        elif not _by_blas(plan, node, panels, updates):
            return 0
        if not _has_true_pivots(node, panel, diagonal, plan.eps):
            return 0
        if node.parent >= 0:
            _hand_up(plan, node, panels, updates, by_blas)
    # Mirror images that agree in half their digits differ by rounding alone.
    if gap > math.sqrt(plan.eps) * largest:
        for k in range(record(plan.nodes, NODE, plan.count).entries):
            largest = max(largest, abs(read(values, sources[k], single)))
    reals(factor, 0)[0] = gap <= math.sqrt(plan.eps) * largest
    return 0


def log_determinant(data: int, factor: int, _: int, result: int, scratch: int) -> int:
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


@raw
def _clear(array: np.ndarray, count: int) -> None:
    for k in range(count):
        array[k] = 0


@raw
def _by_loops(panel: np.ndarray, width: int, height: int) -> None:
    """A pivot that is not positive leaves NaN or zero."""
    for j in range(width):
        own, scale = j * width, 0.0
        for i in range(j, width + height):
            rest = panel[i * width + j]
            for k in range(j):
                rest -= panel[i * width + k] * panel[own + k]
            if i == j:
                root = np.sqrt(rest)
                panel[own + j], scale = root, 1 / root
            else:
                panel[i * width + j] = rest * scale


@raw
def _by_blas(plan: np.record, node: np.record, panels: int, updates: int) -> bool:
    """It also takes the panel's square from the update."""
    width, height, _, _ = by_address(on_stack(4), node.width, node.height)
    top, failure, flag, scalar = (
        panels + WORD_BYTES * node.panel,
        on_stack(1),
        plan.letters,
        plan.scalars,
    )
    numbers(failure, np.int64)[0] = 0
    call(plan.dpotrf, (flag + UPPER, width, top, width, failure))
    if numbers(failure, np.int64)[0] or not node.height:
        return not numbers(failure, np.int64)[0]
    below, update = top + WORD_BYTES * node.width**2, updates + WORD_BYTES * node.update
    how = (flag + LEFT, flag + UPPER, flag + TRANSPOSED, flag + PLAIN)
    call(plan.dtrsm, (*how, width, height, scalar + ONE, top, width, below, width))
    kept = scalar + (ZERO if node.size == node.width else ONE)
    square = (flag + UPPER, flag + TRANSPOSED, height, width, scalar + MINUS_ONE, below, width)
    call(plan.dsyrk, (*square, kept, update, height))
    return True


@raw
def _has_true_pivots(node: np.record, panel: np.ndarray, diagonal: np.ndarray, eps: float) -> bool:
    """A pivot holds the rounding errors of all that were eliminated into it: ours at their worst,
    and those that the values came with as a random walk.
    """
    noise = _PIVOT_MARGIN * max(node.size * _EPS, math.sqrt(node.size) * eps)
    for j in range(node.width):  # noqa: SIM110
        if not panel[j * node.width + j] ** 2 > noise * diagonal[j]:
            return False
    return True


@raw
def _hand_up(plan: np.record, node: np.record, panels: int, updates: int, is_whole: bool) -> None:
    """Add the update to the parent's panel and update. Unless whole, its own square is to come."""
    above, width, height = record(plan.nodes, NODE, node.parent), node.width, node.height
    if node.is_first_child:
        _clear(reals(panels, above.panel), above.width * (above.width + above.height))
        for i in range(above.height):
            _clear(reals(updates, above.update + i * above.height), i + 1)
    places, split = indices(plan.in_parent, node.rows), 0
    while split < height and places[split] < above.width:
        split += 1
    below, is_leaf = reals(panels, node.panel + width * width), node.size == width
    for i in range(height):
        row = reals(updates, node.update + i * height)
        if not is_whole:
            for j in range(i + 1):
                rest = 0.0 if is_leaf else row[j]
                for k in range(width):
                    rest -= below[i * width + k] * below[j * width + k]
                row[j] = rest
        target = reals(panels, above.panel + places[i] * above.width)
        for j in range(min(i + 1, split)):
            target[places[j]] += row[j]
        target = reals(
            updates, above.update + (places[i] - above.width) * above.height - above.width
        )
        for j in range(split, i + 1):
            target[places[j]] += row[j]
