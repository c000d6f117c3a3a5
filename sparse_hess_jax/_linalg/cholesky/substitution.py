"""Forward and back substitution with a supernodal Cholesky factor, in raw code.

A supernode is `width` consecutive columns of the factor with the same `height` rows below them. Its
*panel* holds those columns, row by row. Each step updates the vector at `scratch` in place. The
*plan* holds the supernodes and the options.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import WORD_BYTES, indices, keep_loops_plain, read, reals, record, write
from ..dense import COLUMNS_AT_ONCE, by_columns, by_rows, column, corner, dot, subtract_columns
from ..lanes import DOWN, JOB, UP, exchange_rows, has_failed_in, lane_of, workspace_of
from ..raw_plan import HEADER_BYTES, PLAN
from ..symbolic.branches import SPAN
from ..symbolic.supernodes import NODE

BOTH_WAYS, BACK_ONLY, FORWARD_ONLY = range(3)
# The rows of a panel with at least this many columns are long enough for vector instructions.
LEAST_FOR_VECTORS = 12


@compilable
def substitute(address: int, _: int, item: int, worker: int) -> int:
    """Solves with the triangles that the plan's variant selects. This runs in lanes.

    The job's operands are the factor and the right-hand side. A lane's workspace holds the solution
    in elimination order, followed by room for its entries at the rows below one supernode.
    """
    job = record(address, JOB, 0)
    plan, lane = record(job.plan, PLAN, 0), lane_of(job, item)
    if has_failed_in(plan, job):
        return 0
    if job.phase != DOWN:
        _forward_in_lane(plan, job, lane)
    if job.phase != UP:
        _back_in_lane(plan, job, lane)
    return 0


@inlined
def _forward_in_lane(plan: np.record, job: np.record, lane: int) -> None:
    scratch, panels, given = workspace_of(plan, job, lane), job.first + HEADER_BYTES, job.second
    order, x = indices(plan.order, 0), reals(scratch, 0)
    for k in range(plan.span_count):
        span = record(plan.spans, SPAN, k)
        for j in range(span.first, span.end if span.lane == lane else 0):
            x[j] = read(given, order[j], plan.is_single)
    exchange_rows(plan, job, lane)
    for k in range(0 if plan.variant == BACK_ONLY else plan.span_count):
        span = record(plan.spans, SPAN, k)
        for s in range(span.start, span.stop if span.lane == lane else 0):
            _step(plan, record(plan.nodes, NODE, s), panels, scratch, True)


@inlined
def _back_in_lane(plan: np.record, job: np.record, lane: int) -> None:
    scratch, panels, result = workspace_of(plan, job, lane), job.first + HEADER_BYTES, job.result
    order, x = indices(plan.order, 0), reals(scratch, 0)
    for k in range(plan.span_count - 1, -1, -1):
        span = record(plan.spans, SPAN, k)
        if span.lane != lane:
            continue
        root = record(plan.nodes, NODE, span.stop - 1)
        for i in range(root.height if lane else 0):
            row = indices(plan.rows, root.rows)[i]
            x[row] = reals(job.scratch, 0)[row]
        for s in range(-1 if plan.variant == FORWARD_ONLY else span.stop - 1, span.start - 1, -1):
            _step(plan, record(plan.nodes, NODE, s), panels, scratch, False)
        for j in range(span.first, span.end):
            write(result, order[j], plan.is_single, x[j])


@compilable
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
    elif node.width < LEAST_FOR_VECTORS:
        _in_loops(plan, node, panels, scratch, is_forward, node.width)
    elif is_forward:
        forward_by_vectors(plan, node, panels, scratch)
    else:
        _back_by_vectors(plan, node, panels, scratch)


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
    rows, in_threes = indices(plan.rows, node.rows), width - width % 3
    # Three columns share one pass over the rows, so that their sums do not wait for one another.
    for j in range(0, in_threes, 3):
        a, b, c = x_node[j], x_node[j + 1], x_node[j + 2]
        for i in range(node.height):
            k, known = (width + i) * width + j, x[rows[i]]
            a, b, c = a - panel[k] * known, b - panel[k + 1] * known, c - panel[k + 2] * known
        x_node[j], x_node[j + 1], x_node[j + 2] = a, b, c
    for j in range(width - 1, -1, -1):
        residual = x_node[j]
        for i in range(0 if j < in_threes else node.height):
            residual -= panel[(width + i) * width + j] * x[rows[i]]
        for i in range(width - 1, j, -1):
            residual -= panel[i * width + j] * x_node[i]
        x_node[j] = residual * (1 / panel[j * width + j])


@compilable
def forward_by_vectors(plan: np.record, node: np.record, panels: int, scratch: int) -> None:
    """Does the work of `forward_by_loops` with vector instructions."""
    keep_loops_plain()
    width, rows = node.width, indices(plan.rows, node.rows)
    x, x_node = reals(scratch, 0), reals(scratch, node.first)
    for i in range(width):
        row = reals(panels, node.panel + i * width)
        x_node[i] = (x_node[i] - dot(row, x_node, i)) / row[i]
    for i in range(node.height):
        x[rows[i]] -= dot(reals(panels, node.panel + (width + i) * width), x_node, width)


@compilable
def _back_by_vectors(plan: np.record, node: np.record, panels: int, scratch: int) -> None:
    """Does the work of `_back` with vector instructions."""
    keep_loops_plain()
    width, height, rows = node.width, node.height, indices(plan.rows, node.rows)
    x, x_node = reals(scratch, 0), reals(scratch, node.first)
    transposed = by_columns(panels + WORD_BYTES * node.panel, width)
    for i in range(height):
        x[plan.n + i] = x[rows[i]]
    gathered = by_rows(scratch + WORD_BYTES * plan.n, 0)
    subtract_columns(x_node, corner(transposed, 0, width), gathered, width, height)
    for stop in range(width, 0, -COLUMNS_AT_ONCE):
        start = max(0, stop - COLUMNS_AT_ONCE)
        for j in range(stop - 1, start - 1, -1):
            row = column(transposed, j)
            x_node[j] /= row[j]
            for i in range(start, j):
                x_node[i] -= row[i] * x_node[j]
        solved = by_rows(scratch + WORD_BYTES * (node.first + start), 0)
        subtract_columns(x_node, corner(transposed, 0, start), solved, start, stop - start)
