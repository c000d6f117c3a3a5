"""Forward and back substitution with a supernodal Cholesky factor, in Numba on raw addresses.

A supernode is `width` consecutive columns of the factor with the same `height` rows below them. Its
*panel* holds those columns, row by row. Each step updates the vector at `scratch` in place. The
*plan* holds the supernodes and the options.
"""

import numpy as np

from ..._native.raw import WORD_BYTES, call, inlined, on_stack, raw, record
from .raw_plan import (
    HEADER_BYTES,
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
from .supernodes import NODE

BOTH_WAYS, BACK_ONLY, FORWARD_ONLY = range(3)
# A panel with at least this many numbers goes to BLAS, whose vector instructions then repay the
# cost of the calls.
_LEAST_FOR_BLAS = 200


def substitute(data: int, factor: int, given: int, result: int, scratch: int) -> int:
    """Solves for the right-hand side `given`, with the triangles that the plan's variant selects.

    All arguments are addresses, and `data` holds the plan. `scratch` holds the solution in
    elimination order, followed by room for the solution's entries at the rows below one supernode.
    """
    plan = record(data, PLAN, 0)
    if has_failed(plan, factor, result):
        return 0
    order, x, panels = indices(plan.order, 0), reals(scratch, 0), factor + HEADER_BYTES
    for j in range(plan.n):
        x[j] = read(given, order[j], plan.is_single)
    for s in range(0 if plan.variant == BACK_ONLY else plan.count):
        _step(plan, record(plan.nodes, NODE, s), panels, scratch, True)
    for s in range(-1 if plan.variant == FORWARD_ONLY else plan.count - 1, -1, -1):
        _step(plan, record(plan.nodes, NODE, s), panels, scratch, False)
    for j in range(plan.n):
        write(result, order[j], plan.is_single, x[j])
    return 0


@raw
def back_step(plan: np.record, node: np.record, panels: int, scratch: int) -> None:
    """Runs one supernode's step of the back substitution."""
    _step(plan, node, panels, scratch, False)


@inlined
def _step(plan: np.record, node: np.record, panels: int, scratch: int, is_forward: bool) -> None:
    """Runs one supernode's step of the forward or the back substitution.

    Most supernodes are narrow, so small widths are passed as constants, which unrolls their loops.
    """
    if node.width == 1:
        _in_loops(plan, node, panels, scratch, is_forward, 1)
    elif node.width == 2:
        _in_loops(plan, node, panels, scratch, is_forward, 2)
    elif node.width == 3:
        _in_loops(plan, node, panels, scratch, is_forward, 3)
    elif node.width == 4:
        _in_loops(plan, node, panels, scratch, is_forward, 4)
    elif node.width * (node.width + node.height) < _LEAST_FOR_BLAS:
        _in_loops(plan, node, panels, scratch, is_forward, node.width)
    elif is_forward:
        forward_by_blas(plan, node, panels, scratch)
    else:
        _back_by_blas(plan, node, panels, scratch)


@inlined
def _in_loops(
    plan: np.record, node: np.record, panels: int, scratch: int, is_forward: bool, width: int
) -> None:
    if is_forward:
        forward_by_loops(plan, node, panels, scratch, width)
    else:
        _back(plan, node, panels, scratch, width)


@inlined
def forward_by_loops(
    plan: np.record, node: np.record, panels: int, scratch: int, width: int
) -> None:
    """Solves for a supernode's variables, and subtracts their contribution from the rows below."""
    x, x_node, panel = reals(scratch, 0), reals(scratch, node.first), reals(panels, node.panel)
    rows = indices(plan.rows, node.rows)
    for i in range(width):
        residual = x_node[i]
        for k in range(i):
            residual -= panel[i * width + k] * x_node[k]
        x_node[i] = residual * (1 / panel[i * width + i])
    for i in range(node.height):
        residual = x[rows[i]]
        for k in range(width):
            residual -= panel[(width + i) * width + k] * x_node[k]
        x[rows[i]] = residual


@inlined
def _back(plan: np.record, node: np.record, panels: int, scratch: int, width: int) -> None:
    """Solves for a supernode's variables in the back substitution, from the rows below."""
    x, x_node, panel = reals(scratch, 0), reals(scratch, node.first), reals(panels, node.panel)
    rows = indices(plan.rows, node.rows)
    for j in range(width - 1, -1, -1):
        residual = x_node[j]
        for i in range(node.height):
            residual -= panel[(width + i) * width + j] * x[rows[i]]
        for i in range(width - 1, j, -1):
            residual -= panel[i * width + j] * x_node[i]
        x_node[j] = residual * (1 / panel[j * width + j])


@raw
def forward_by_blas(plan: np.record, node: np.record, panels: int, scratch: int) -> None:
    """Does the work of `forward_by_loops` with BLAS."""
    width, height, rows, x = (
        node.width,
        node.height,
        indices(plan.rows, node.rows),
        reals(scratch, 0),
    )
    w, h, _, step = by_address(on_stack(4), width, height)
    top, part, flag = (
        panels + WORD_BYTES * node.panel,
        scratch + WORD_BYTES * node.first,
        plan.letters,
    )
    call(plan.dtrsv, (flag + UPPER, flag + TRANSPOSED, flag + PLAIN, w, top, w, part, step))
    product = (
        flag + TRANSPOSED,
        w,
        h,
        plan.scalars + ONE,
        top + WORD_BYTES * width**2,
        w,
        part,
        step,
    )
    call(plan.dgemv, (*product, plan.scalars + ZERO, scratch + WORD_BYTES * plan.n, step))
    for i in range(height):
        x[rows[i]] -= x[plan.n + i]


@raw
def _back_by_blas(plan: np.record, node: np.record, panels: int, scratch: int) -> None:
    """Does the work of `_back` with BLAS."""
    width, height, rows, x = (
        node.width,
        node.height,
        indices(plan.rows, node.rows),
        reals(scratch, 0),
    )
    for i in range(height):
        x[plan.n + i] = x[rows[i]]
    w, h, _, step = by_address(on_stack(4), width, height)
    top, part, flag = (
        panels + WORD_BYTES * node.panel,
        scratch + WORD_BYTES * node.first,
        plan.letters,
    )
    product = (flag + PLAIN, w, h, plan.scalars + MINUS_ONE, top + WORD_BYTES * width**2, w)
    call(
        plan.dgemv, (*product, scratch + WORD_BYTES * plan.n, step, plan.scalars + ONE, part, step)
    )
    call(plan.dtrsv, (flag + UPPER, flag + PLAIN, flag + PLAIN, w, top, w, part, step))
