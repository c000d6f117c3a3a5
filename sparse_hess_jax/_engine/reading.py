"""From a user's objective and sample call to its program and pattern, with the advice due."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.call import ArgNums, Call, as_fixed, is_whole_number
from .._base.checks import whole_number
from .._base.limits import MAX_ENTRIES
from .._detection.detect import Detection, detect, helpful_constants, unknown_primitive
from .._detection.sparsity import TooDense
from .._pattern import Pattern
from .._program.objective import Objective, trace_objective
from .contract import argument_name

# The default `max_entries`: what fits any machine, or else rows far longer than any mesh has.
_ENTRIES_ALWAYS_ALLOWED = 2**24
_ENTRIES_PER_VARIABLE = 1_000
# Below this size a dense Hessian is cheap, and no surprise.
_WARN_FROM = 50


def read_objective(
    f: Callable[..., Any], sample: Call, argnums: ArgNums, has_aux: bool, max_entries: int | None
) -> tuple[Objective, Detection]:
    objective = trace_objective(f, sample, argnums, has_aux)
    n = objective.layout.size
    limit = max(_ENTRIES_ALWAYS_ALLOWED, _ENTRIES_PER_VARIABLE * n)
    if max_entries is not None:
        limit = whole_number("max_entries", max_entries)
    limit = min(limit, MAX_ENTRIES)

    def advice() -> str:
        return _closing_advice(objective, sample.without_variable(argnums), limit)

    try:
        program, found = detect(objective.program, objective.integers, limit)
    except TooDense as error:
        raise TooDense(f"{error}{advice()}") from None
    for op in found.unknown:
        warnings.warn(unknown_primitive(op), stacklevel=3)
    if found.is_dense and n >= _WARN_FROM:
        warnings.warn(
            f"The Hessian is dense, with {found.pattern.nnz:,} entries for {n:,} variables: "
            f"{found.main_cause()}.{advice() or ' Rewrite that term, or use jax.hessian.'}",
            stacklevel=3,
        )
    wider = _for_other_integers(f, sample, argnums, has_aux, limit)
    if wider is not None:
        found = found._replace(pattern=found.pattern | wider)
    return objective._replace(program=program), found


def _closing_advice(objective: Objective, others: Call, limit: int) -> str:
    helpful = helpful_constants(objective.program, objective.integers, objective.floats, limit)
    paths = [path for path, leaf in jax.tree.flatten_with_path(others)[0] if not as_fixed(leaf)]
    names = " and ".join(argument_name(paths[k - 1]) for k in helpful)
    return names and (
        f" {names} is floating, so the pattern must hold for any values of it. With these values "
        "it is sparse: if they never change, close over them instead."
    )


def _for_other_integers(
    f: Callable[..., Any], sample: Call, argnums: ArgNums, has_aux: bool, limit: int
) -> Pattern | None:
    """The pattern with Python ints taken as arrays, so that a weight of 0 hides no entries."""

    def is_number(leaf: object) -> bool:
        return is_whole_number(leaf) and not isinstance(leaf, bool | np.bool_)

    if not any(map(is_number, jax.tree.leaves(sample))):
        return None
    try:
        traced = jax.tree.map(lambda leaf: np.asarray(leaf) if is_number(leaf) else leaf, sample)
        objective = trace_objective(f, traced, argnums, has_aux)
        _, found = detect(objective.program, objective.integers, limit)
    except Exception:
        # One of them is a shape or a bound, and the user's code may say so in any way.
        return None
    return None if found.is_dense and found.pattern.n >= _WARN_FROM else found.pattern
