"""Fixes the structure of an engine with dynamic indices for one call, so that it can be checked."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.call import Call
from .._base.xla import allowing_nans, is_traced
from .._pattern import Pattern
from .._pattern.structure import Entries
from .engine import Engine
from .routes.problems import HessianProblem, JacobianProblem, Problem
from .tasks import Evaluate


class Snapshot(NamedTuple):
    """A problem of fixed structure, and its stored entries for calls with the same indices."""

    problem: Problem
    values: Callable[[Call], Any]


def snapshot(engine: Engine[Any], call: Call, passes: int = 0) -> Snapshot:
    """Returns the engine as it is for the indices in `call`. For `passes`, see `StaticPart.run`."""
    problem, evaluate = (
        engine._static.problem,
        partial(engine._evaluate, passes=passes, is_exact=True),
    )
    unchanged = Snapshot(problem, lambda c: evaluate(Evaluate(), c).values)
    if not problem.is_dynamic:
        return unchanged
    with allowing_nans():
        indices = evaluate(Evaluate(indices=True), call).indices
    if is_traced(indices):
        return unchanged
    rows, cols = np.asarray(indices).T
    stored = sp.csr_array((np.ones(rows.size, bool), (rows, cols)), problem.structure.shape)
    fixed: Problem
    if problem.order == 2:
        fixed = HessianProblem(Pattern(stored), problem.options, problem.detection)
    else:
        options = problem.options._replace(method=problem.product_method)
        fixed = JacobianProblem(Entries.of(stored), options, problem.detection)

    def values(call: Call) -> np.ndarray:
        # An index may also depend on x, which a check moves.
        output = evaluate(Evaluate(indices=True), call)
        data, places = np.asarray(output.values, float), tuple(np.asarray(output.indices).T)
        matrix, entries = sp.csr_array((data, places), stored.shape), fixed.structure
        return matrix[entries.rows, entries.cols] if entries.nnz else data

    return Snapshot(fixed, values)
