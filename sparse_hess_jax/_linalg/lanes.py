"""Runs an operation on a factor's lanes and on its trunk, in raw code.

`symbolic/branches.py` explains these words. An operation has three *phases*: up through the
branches, the trunk, and down through the branches. It is a function `(job, _, item, worker)`, which
does one lane's part of one phase. Each lane has a workspace, and a shared one follows them.
"""

import numpy as np

from .._loops.marks import compilable, inlined
from .._native import abi
from .._native.procedure import pool_of, share_items
from .._native.raw import WORD_BYTES, call, indices, on_stack, reals, record
from .raw_plan import PLAN, has_failed
from .symbolic.branches import SPAN
from .symbolic.supernodes import NODE

UP, TRUNK, DOWN = range(3)
# The first five fields are the arguments of `run_in_lanes`.
JOB = abi.struct("plan first second result scratch phase")
_JOB_WORDS = JOB.itemsize // WORD_BYTES


@compilable
def run_in_lanes(data: int, first: int, second: int, result: int, scratch: int) -> int:
    """Runs all phases of the plan's operation. All arguments are addresses."""
    plan, address = record(data, PLAN, 0), on_stack(_JOB_WORDS)
    job, pool = record(address, JOB, 0), pool_of(scratch)
    job.plan, job.first, job.second, job.result, job.scratch = data, first, second, result, scratch
    for phase in range(DOWN + 1):
        job.phase, items = phase, 1 if phase == TRUNK else plan.lanes
        if pool and items > 1:
            share_items(pool, plan.operation, address, items, items)
        else:
            for item in range(items):
                call(plan.operation, (address, 0, item, 0))
    return 0


@inlined
def lane_of(job: np.record, item: int) -> int:
    return 0 if job.phase == TRUNK else item + 1


@inlined
def workspace_of(plan: np.record, job: np.record, lane: int) -> int:
    """Returns the address of a lane's workspace. After the last lane comes the shared one."""
    return job.scratch + WORD_BYTES * plan.lane_words * lane


@inlined
def pool_for(job: np.record) -> int:
    """Returns the pool for large products. While the lanes run, no thread is free for those."""
    return pool_of(job.scratch) if job.phase == TRUNK else 0


@inlined
def has_failed_in(plan: np.record, job: np.record) -> bool:
    """Returns whether the job's first operand is a failed factor. The result is then NaN."""
    if job.phase == TRUNK:
        return has_failed(plan, job.first, job.result)
    return reals(job.first, 0)[0] != 1


@inlined
def exchange_rows(plan: np.record, job: np.record, lane: int) -> None:
    """Readies the vector at the start of a lane's workspace for a forward substitution.

    A lane collects in its own vector what it subtracts from the rows of the trunk, so it clears
    those rows. The trunk, which runs later, adds them to its own.
    """
    for k in range(plan.span_count):
        span = record(plan.spans, SPAN, k)
        root = record(plan.nodes, NODE, span.stop - 1)
        own, rows = reals(workspace_of(plan, job, span.lane), 0), indices(plan.rows, root.rows)
        for i in range(root.height if span.lane and (lane == 0 or lane == span.lane) else 0):
            if lane == 0:
                reals(job.scratch, 0)[rows[i]] += own[rows[i]]
            # After an addition this matters too, since two branches may have the same row.
            own[rows[i]] = 0
