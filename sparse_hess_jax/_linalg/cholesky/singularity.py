"""Tests whether a positive Cholesky pivot may be only rounding error, in raw code.

A pivot equals `v' A v`, where `v` minimizes that form among the vectors that are 1 at the pivot's
variable and 0 at all later variables. So the rounding error of variable `i` reaches the pivot with
the weight `v[i]**2 * A[i, i]`. The weights do not depend on the units of any variable. They can be
far larger than the pivot's own diagonal entry, as at the soft end of a chain of stiff springs.

Finding `v` takes a back substitution, so it is done for only one pivot, the *suspect*. To choose
the suspect, the factorization runs a forward substitution on random numbers of the size
`sqrt(A[i, i])`. The square of each result estimates the sum of that pivot's weights divided by the
pivot, and the largest result marks the suspect.
"""

import numpy as np

from ..._loops.marks import compilable, inlined
from ..._native.raw import indices, read, reals, record
from ..raw_plan import EPS, PIVOT_MARGIN
from ..symbolic.supernodes import NODE
from .substitution import back_step

# The exact test is skipped if the suspect's estimated error is below this fraction of its pivot.
# Fewer than one random estimate in 10,000 is too low by so large a factor.
_LEAST_SUSPECTED = 1e-8


@inlined
def least_pivot_share(merged: int, eps: float) -> float:
    """Returns the fraction of its diagonal entry that a pivot must keep after `merged` updates.

    The factorization's own rounding errors add up as in the worst case. The errors in the given
    values, whose rounding unit is `eps`, add up as a random walk.
    """
    count = float(merged)
    return PIVOT_MARGIN * (count * EPS if eps == EPS else max(count * EPS, np.sqrt(count) * eps))


@compilable
def is_only_rounding(
    plan: np.record, values: int, shift: int, panels: int, scratch: int, column: int
) -> bool:
    """Returns whether the pivot of `column` may be only rounding error.

    `values`, `shift`, `panels` (the factor's numbers) and `scratch` are addresses. On entry,
    `scratch` holds the results of the random forward substitution, which are overwritten.
    """
    x, s = reals(scratch, 0), plan.count - 1
    if PIVOT_MARGIN * plan.eps * x[column] ** 2 < _LEAST_SUSPECTED:
        return False
    while record(plan.nodes, NODE, s).first > column:
        s -= 1
    node = record(plan.nodes, NODE, s)
    # Only the variables in the pivot's subtree of the elimination tree can have a nonzero weight.
    stop = node.first + node.width
    start = stop - node.size
    for j in range(start, stop):
        x[j] = j == column
    for i in range(node.height):
        x[indices(plan.rows, node.rows)[i]] = 0
    while s >= 0 and record(plan.nodes, NODE, s).first >= start:
        back_step(plan, record(plan.nodes, NODE, s), panels, scratch)
        s -= 1

    total = squares = 0.0
    for j in range(start, stop):
        diagonal = read(values, indices(plan.on_diagonal, 0)[j], plan.is_single)
        diagonal += read(shift, indices(plan.order, 0)[j] * plan.variant, plan.is_single)
        weight = x[j] * diagonal * x[j]
        total, squares = total + weight, squares + weight * weight
    return not PIVOT_MARGIN * max(EPS * total, plan.eps * np.sqrt(squares)) < 1
