"""Traces a user's function, detects its pattern, and warns of anything the user should know."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from .._base.call import Call, as_static_leaf, is_whole_number
from .._base.checks import whole_number
from .._base.dtypes import with_weak_type
from .._base.errors import warn
from .._base.limits import MAX_ENTRIES
from .._base.log import stage
from .._detection.detect import Detection, detect, helpful_constants, unknown_primitive
from .._detection.sparsity import TooDense
from .._kernels.backends.choice import choose_backend
from .._kernels.unroll.designs import designs_in
from .._kernels.unroll.kernel import Unrolled, unroll_convex, unroll_objective
from .._program.objective import Objective, trace_objective
from .._program.program import Program
from .._program.settle import settle
from .call_spec import argument_name
from .routes.convex import with_blocks
from .routes.options import Options
from .routes.pinned import index_arguments
from .routes.problems import Problem

# The default `max_entries` is the larger of two bounds: a count that fits on any machine, and a
# count for each variable that is far above the row length of any mesh.
_ENTRIES_ALWAYS_ALLOWED = 2**24
_ENTRIES_PER_VARIABLE = 1_000
# A dense matrix gets a warning from this many rows and columns on. A smaller one is cheap, and no
# surprise.
_WARN_FROM = 50


def read_objective(
    kind: type[Problem],
    f: Callable[..., Any],
    sample: Call,
    options: Options,
    max_entries: int | None,
    unrolls: bool = False,
) -> tuple[Objective, Detection[Any], Unrolled | None]:
    """Returns the traced function, its detected pattern, and its unrolled kernels or None.

    With `unrolls`, a scalar objective is first unrolled into kernels, which are scalar code for
    each term. The pattern then comes from that code, and the kernel route can reuse it.
    """
    argnums = options.argnums
    trace = partial(
        trace_objective, f, argnums=argnums, has_aux=options.has_aux, is_scalar=kind.order == 2
    )
    with stage("tracing"):
        objective = trace(sample)
    n, value = objective.layout.size, objective.program.outputs[0]
    rows = value.size if value.shape else n
    limit = entry_limit(max_entries, max(rows, n))

    def advice() -> str:
        return _advice_to_close_over(objective, sample.without_variable(argnums), limit)

    indices = index_arguments(objective.program.first_result(), objective.integers)
    unrolled = _unrolled(objective, indices, options) if unrolls and kind.order == 2 else None
    # With this, detection takes the unrolled terms' pattern from their scalar code.
    shortcut = unrolled.shortcut if unrolled else None
    # Indices define the terms that `convex=` projects, even where the pattern is full.
    kept = indices if options.convex else {}
    try:
        with stage("detecting the pattern"):
            program, detection = detect(
                objective.program, objective.integers, limit, shortcut, kept
            )
    except TooDense as error:
        needs = " convex= also needs a sum of small terms." if options.convex else ""
        raise TooDense(f"{error}{advice()}{needs}") from None
    for op in detection.unknown:
        warn(unknown_primitive(op))
    if detection.bad_indices:
        warn(detection.bad_indices)
    is_large = min(rows, n) >= _WARN_FROM
    # A regression on a dense design has a dense Hessian by nature, and gets it by matrix products.
    is_suspect = detection.is_dense and is_large and not options.convex
    if is_suspect and ((closing_over := advice()) or not _is_a_regression(program, n)):
        remedy = closing_over or f" Rewrite that term, or use jax.{kind.noun.lower()}."
        warn(
            f"The {kind.noun} is dense, with {detection.pattern.nnz:,} entries for {n:,} "
            f"variables: {detection.main_cause()}.{remedy}"
        )
    wider = _for_other_integers(trace, sample, limit)
    if wider is not None and not (wider.is_dense and is_large):
        detection = detection._replace(pattern=detection.pattern | wider.pattern)
    # The kernels have the index arguments' values built in. They are kept only if those are exactly
    # the arguments that the pattern depends on, which later calls must not change.
    unrolled = unrolled if indices.keys() == detection.pinned.keys() else None
    if options.convex and kind.order == 2:
        detection, unrolled = with_blocks(detection, options, unrolled, unrolls)
        if detection.pattern.nnz > limit:
            raise TooDense(
                f"With convex=, each term's block is full, which gives {detection.pattern.nnz:,} "
                f"entries. Raise max_entries, which is {limit:,}, or use smaller terms."
            )
    # The engine keeps the objective, and must not keep the caller's arrays with it.
    return objective._replace(program=program, floats={}), detection, unrolled


def _is_a_regression(program: Program, n: int) -> bool:
    """Returns whether a scalar program has a dense design with more rows than it has variables."""
    designs = [] if program.outputs[0].shape else designs_in(program)
    return any(design.op.outputs[0].size > n for design in designs)


def _unrolled(
    objective: Objective, indices: dict[int, np.ndarray], options: Options
) -> Unrolled | None:
    """Returns the objective's kernels, or None if they cannot be made before detection."""
    program = objective.program.first_result()
    # Detection or the route will meet any error again, and knows what to do about it.
    with suppress(Exception):
        # Indices that depend on rounding can be made constants only after detection has found which
        # arguments must keep their values.
        if settle(program, indices) is program:
            backend = choose_backend(program.inputs[0].dtype, options.native, options.mesh)
            reverse = options.method == "vjp"
            if options.convex:
                return unroll_convex(program, indices, reverse)
            return unroll_objective(program, indices, reverse, backend.most_operations)
    return None


def entry_limit(max_entries: int | None, size: int) -> int:
    """Returns the most entries allowed in a pattern whose longer side is `size`."""
    default = max(_ENTRIES_ALWAYS_ALLOWED, _ENTRIES_PER_VARIABLE * size)
    limit = default if max_entries is None else whole_number("max_entries", max_entries)
    return min(limit, MAX_ENTRIES)


def _advice_to_close_over(objective: Objective, others: Call, limit: int) -> str:
    """Returns advice to close over floating arguments whose values make the pattern sparse.

    The advice is empty if there are no such arguments. `others` is the call without x.
    """
    helpful = helpful_constants(objective.program, objective.integers, objective.floats, limit)
    paths = [
        path for path, leaf in jax.tree.flatten_with_path(others)[0] if not as_static_leaf(leaf)
    ]
    names = " and ".join(argument_name(paths[k - 1]) for k in helpful)
    return names and (
        f" {names} is floating, so the pattern must hold for any values of it. With these values "
        "it is sparse: if they never change, close over them instead."
    )


def _for_other_integers(
    trace: Callable[[Call], Objective], sample: Call, limit: int
) -> Detection[Any] | None:
    """Detects the pattern with Python ints traced as arrays, so a weight of 0 hides no entries.

    Returns None if there are no such ints, or if that trace or its detection fails.
    """

    def is_number(leaf: object) -> bool:
        return is_whole_number(leaf) and not isinstance(leaf, bool | np.bool_)

    def as_array(leaf: Any) -> Any:
        if not is_number(leaf):
            return leaf
        return with_weak_type(np.asarray(leaf), isinstance(leaf, int))

    if not any(map(is_number, jax.tree.leaves(sample))):
        return None
    try:
        objective = trace(jax.tree.map(as_array, sample))
        _, detection = detect(objective.program, objective.integers, limit)
    except Exception:
        # One of the ints is a shape or a bound, and the user's code may then raise any error.
        return None
    return detection
