"""The route for `convex=`, on which each term's Hessian is made positive semidefinite.

A *block* is a set of a term's variables that its Hessian couples. Kernels project the blocks as
they compute them. If some term cannot be unrolled into a kernel, all terms are probed, each with
its own copies of the variables, and JAX projects the blocks afterwards. `graph/projection.py`
explains the *strength*.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ..._base.errors import PatternError
from ..._base.xla import STATIC, Array
from ..._detection.detect import Detection, read_pattern
from ..._detection.sparsity import TooDense
from ..._kernels.assembly import Assembler
from ..._kernels.backends.price import CostEstimate
from ..._kernels.graph.convex import component_labels
from ..._kernels.graph.nodes import ABSENT
from ..._kernels.graph.projection import projected
from ..._kernels.unroll.expand import LONGEST_SUM
from ..._kernels.unroll.kernel import Unrolled, unroll_convex
from ..._kernels.unroll.unroller import MOST_VARIABLES
from ..._kernels.unroll.whole_terms import summed_arrays
from ..._pattern import Pattern
from ..._probing.schedule import Schedule
from ..._program.program import Program, Var, trace
from .coloring import ColoringRoute
from .interface import exact_detection
from .kernels import KernelRoute, Strength, TermRoute
from .options import CONVEX_STRENGTHS, Options
from .problems import Problem
from .rest import Rest, RestPlan, RestPlanner

_ASKED_FOR = "route='terms' was asked for"


def with_blocks(
    detection: Detection[Pattern], options: Options, unrolled: Unrolled | None, unrolls: bool
) -> tuple[Detection[Pattern], Unrolled]:
    """Returns the detection with full blocks in its pattern, and the terms for `convex_route`."""
    unrolled = unrolled or _unrolled(detection, options, unrolls)
    tables = _ProbedBlocks.of(detection, options, unrolled).tables if unrolled.rest else []
    pattern, n = detection.pattern, detection.pattern.n
    for table in [*unrolled.blocks, *tables]:
        if table.shape[1] > 1:
            is_read = table != ABSENT
            starts = np.append(0, np.cumsum(is_read.sum(axis=1)))
            reads = sp.csr_array(
                (np.ones(starts[-1], bool), table[is_read], starts), (len(table), n)
            )
            pattern |= Pattern(reads.T @ reads)
    return detection._replace(pattern=pattern), unrolled


def convex_route(problem: Problem, name: str) -> KernelRoute:
    """Plans the route for a problem whose pattern has come from `with_blocks`."""
    detection, options = exact_detection(problem, name), problem.options
    unrolled, problem.unrolled = problem.unrolled, None
    if unrolled is None or name == TermRoute.name:
        unrolled = _unrolled(detection, options, name != TermRoute.name)
    plan = _ProbedBlocks.of(detection, options, unrolled) if unrolled.rest else None
    backend = _planner(detection, options).backend
    price = CostEstimate.of(unrolled, detection.program, backend, None)
    kind = TermRoute if name == TermRoute.name else KernelRoute
    route = kind.assembled(unrolled, problem, backend, plan, price)
    if route.code.has_dropped:
        raise PatternError(
            "With these arguments, convex= gives entries outside the prepared pattern. Prepare the "
            "Hessian again for them."
        )
    return route


def with_strength(tree: Any, projects: Any) -> Any:
    """Returns an engine or a route that gives the exact Hessian, unless `projects` is true."""

    def switched(part: Any) -> Any:
        return Strength(part.value * projects) if _is_strength(part) else part

    return jax.tree.map(switched, tree, is_leaf=_is_strength)


def is_projected(route: Any) -> jax.Array | None:
    """Returns whether the route's projection is switched on, or None if it has none."""
    strengths = filter(_is_strength, jax.tree.leaves(route, is_leaf=_is_strength))
    return next((strength.value > 0 for strength in strengths), None)


def _is_strength(part: Any) -> bool:
    return isinstance(part, Strength)


def _planner(detection: Detection[Pattern], options: Options) -> RestPlanner:
    return RestPlanner(detection.program, detection.pinned, detection.trusts_zero_weights, options)


def _unrolled(detection: Detection[Pattern], options: Options, unrolls: bool) -> Unrolled:
    if not unrolls:
        return Unrolled.nothing_of(detection.program, _ASKED_FOR)
    return unroll_convex(detection.program, detection.pinned, options.method == "vjp")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ProjectedRest:
    """Probes the entries of all terms, gathers them into blocks, and projects those."""

    # The input of the summation that takes the blocks' lower triangles.
    values: Var = field(metadata=STATIC)
    # The number of blocks of each size, and that size.
    shapes: tuple[tuple[int, int], ...] = field(metadata=STATIC)
    probed: Rest
    # The place of each probed entry in the blocks, which lie one after the other.
    places: Array
    strength: Strength

    @property
    def route(self) -> Any:
        return self.probed.route

    @property
    def problem(self) -> Problem:
        return self.probed.problem

    def evaluate(self, x: jax.Array, arguments: list[jax.Array], schedule: Schedule) -> jax.Array:
        entries = self.probed.evaluate(x, arguments, schedule)
        ends = np.cumsum([count * size * size for count, size in self.shapes])
        flat = jax.ops.segment_sum(entries, self.places, int(ends[-1]))
        triangles = []
        for part, (count, size) in zip(jnp.split(flat, ends[:-1]), self.shapes, strict=True):
            blocks = projected(part.reshape(count, size, size), jnp.asarray(self.strength.value))
            triangles.append(blocks[(..., *np.tril_indices(size))].ravel())
        return jnp.concatenate(triangles)

    def describe(self, reason: str) -> str:
        return self.probed.describe(reason)


class _ProbedBlocks(NamedTuple):
    """The plan for a `ProjectedRest`."""

    plan: RestPlan
    # For each size, a table with the variables of one block in each row.
    tables: list[np.ndarray]
    # Which of the probed entries belong to a block, and the place of each of those.
    is_kept: np.ndarray
    places: np.ndarray

    @classmethod
    def of(
        cls, detection: Detection[Pattern], options: Options, unrolled: Unrolled
    ) -> "_ProbedBlocks":
        """Returns the plan, or raises if the objective does not split into small terms."""
        planner, n = _planner(detection, options), detection.pattern.n
        refusal = ValueError(
            f"convex={options.convex!r} needs an objective that is a sum of small terms, and this "
            f"one does not split into such terms: {unrolled.reason}. Rewrite that part, or prepare "
            "it apart without convex= and add the two matrices."
        )
        try:
            plan = planner.by_term(summed_arrays(detection.program).program)
            plan = plan or planner.together(detection.program, MOST_VARIABLES * n)
            variables = plan.terms.cols if plan.terms else np.arange(n)
            reads = _copies_of_each_term(exact_detection(plan.problem, "terms"))
        except TooDense:
            raise refusal from None
        if (found := _unknowns(reads, variables)) is None:
            raise refusal
        (unknown_of, variable_of), structure = found, plan.problem.structure
        rows, cols = unknown_of[structure.rows], unknown_of[structure.cols]
        is_kept = (rows != ABSENT) & (cols != ABSENT)
        rows, cols = rows[is_kept], cols[is_kept]
        block = component_labels(rows, cols, variable_of.size)
        sizes = np.bincount(block)[block]
        if sizes.max(initial=0) > min(MOST_VARIABLES, max(LONGEST_SUM, n // 2)):
            raise refusal

        order = np.lexsort((block, sizes))
        row_starts, column = np.empty((2, order.size), np.int64)
        row_starts[order], tables = np.cumsum(sizes[order]) - sizes[order], []
        for size in np.unique(sizes):
            members = order[sizes[order] == size].reshape(-1, size)
            column[members] = np.arange(size)
            tables.append(variable_of[members])
        return cls(plan, tables, is_kept, row_starts[rows] + column[cols])

    def added_to(self, assembler: Assembler, dtype: np.dtype) -> ProjectedRest | None:
        """Adds the blocks' entries to `assembler`, and returns what computes them."""
        if not self.tables:
            return None
        problem = self.plan.problem
        route = ColoringRoute.plan(problem, forced=True)  # type: ignore[arg-type]
        route = replace(route, sources=route.sources[self.is_kept])
        probed = Rest(problem, self.plan.terms is not None, Var(self.places.shape, dtype), route)
        rows, cols = map(partial(_in_triangles, self.tables), range(2))
        values, shapes = Var(rows.shape, dtype), tuple((len(t), len(t[0])) for t in self.tables)
        assembler.add_entries(values, rows, cols)
        strength = Strength(np.int32(CONVEX_STRENGTHS[problem.options.convex]))
        return ProjectedRest(values, shapes, probed, self.places.astype(np.int32), strength)


def _in_triangles(tables: Sequence[np.ndarray], side: int) -> np.ndarray:
    """Returns the row (`side` 0) or column (`side` 1) of each entry in the blocks' triangles."""
    parts = [table[:, np.tril_indices(table.shape[1])[side]].ravel() for table in tables]
    return np.concatenate(parts, dtype=np.int32)


def _copies_of_each_term(detection: Detection[Any]) -> sp.coo_array:
    """Returns a matrix with a row for each term, which marks the variables that the term reads."""
    tail = summed_arrays(detection.program)
    head, x = tail.program.between(tail.program.inputs, tail.terms), tail.program.inputs[0]

    def terms(*inputs: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, head(*inputs))], dtype=x.dtype)

    program: Program = trace(terms, *head.inputs)
    limit = MOST_VARIABLES * program.outputs[0].size
    entries = read_pattern(program, detection.pinned, limit, detection.trusts_zero_weights).pattern
    return sp.coo_array((np.ones(entries.nnz), (entries.rows, entries.cols)), entries.shape)


def _unknowns(reads: sp.coo_array, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Numbers the pairs of a term and a variable. Returns each copy's pair, and each's variable.

    Terms that share a copy count as one. The result is None if the copies do not set the terms
    apart, that is, if some of these groups has no term that reads all its variables.
    """
    (terms, copies), (count, width) = reads.coords, reads.shape
    terms, copies = (side[variables[copies] != ABSENT] for side in (terms, copies))
    group, stride = component_labels(terms, count + copies, count + width), int(variables.max()) + 1
    pairs, number = np.unique(group[terms] * stride + variables[copies], return_inverse=True)
    own = np.unique(terms.astype(np.int64) * stride + variables[copies]) // stride
    widest = np.zeros(count + width, int)
    np.maximum.at(widest, group[:count], np.bincount(own, minlength=count))
    if (np.bincount(pairs // stride, minlength=widest.size) > widest).any():
        return None
    unknown_of = np.full(width, ABSENT)
    unknown_of[copies] = number
    return unknown_of, pairs % stride
