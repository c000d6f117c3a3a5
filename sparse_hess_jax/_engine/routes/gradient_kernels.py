"""The kernel route for a Hessian of which only the gradient is known.

The Hessian is computed as the gradient's Jacobian, by kernels: scalar code for each term's
derivatives. The kernels serve only calls like the sample that the gradient was traced on. Any other
call is probed, that is, computed from Hessian-vector products by a coloring. *The rest* are the
terms that cannot be unrolled into kernels. `Lanes` hold one position in an array for each term.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from ..._base.call import Call, Signature, split
from ..._base.layout import Layout
from ..._base.replication import alike_on_all_devices
from ..._base.xla import STATIC, Array
from ..._detection.sparsity import TooDense
from ..._kernels.graph.builder import ExpressionGraph
from ..._kernels.graph.matrices import DerivativeNodes, jacobian
from ..._kernels.graph.nodes import Lanes, Node
from ..._kernels.unroll.vector import unroll_function
from ..._probing.schemes import Primal
from ..._program.settle import settle
from .interface import EvaluationPoint, Route, RouteDeclined
from .kernels import KernelRoute
from .pinned import any_differs, index_arguments, narrowed
from .problems import HessianProblem
from .rest import RestPlanner

# The terms that cannot be unrolled may have `_REST_GROWTH` times the pattern's entries, and always
# `_SMALL_REST`. They can outgrow the pattern because detection cannot see terms cancel.
_REST_GROWTH, _SMALL_REST = 4, 10_000


@dataclass(frozen=True, eq=False)
class _Sample:
    """The properties of the sample call that a later call must share to use the kernels."""

    layout: Layout
    signature: Signature
    # The shape and dtype of each traced leaf of the arguments other than x, and the positions of
    # the leaves that hold indices.
    types: list[tuple[tuple[int, ...], np.dtype]]
    pinned: list[int]
    # Whether 64-bit mode was on, which decides the dtypes in the trace.
    x64: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GradientKernels(Route[HessianProblem]):
    """Runs the gradient's kernels for calls like the sample, and probes for any other call."""

    name = "kernels"

    sample: _Sample = field(metadata=STATIC)
    kernels: KernelRoute
    # The values of the sample's index arguments, which the kernels have built in.
    pinned: tuple[Array, ...]
    # The route for other calls. While it is None, only the sample's own indices may be passed.
    probing: Route[HessianProblem] | None

    @classmethod
    def plan(cls, problem: HessianProblem, forced: bool) -> Self:
        gradient, options = problem.gradient, problem.options
        assert gradient is not None
        program = gradient.program.first_result()
        pinned = index_arguments(program, gradient.integers)
        program = settle(program, pinned) if pinned else program
        # `"exact"` allows both forward and reverse probes, which a Hessian's dense rows need.
        planner = RestPlanner(program, pinned, True, options._replace(method="exact"))
        reverse, most_operations = options.method == "vjp", planner.backend.most_operations
        unrolled = unroll_function(program, pinned, reverse, most_operations, _lower_triangle)
        limit = max(_REST_GROWTH * problem.pattern.nnz, _SMALL_REST)
        try:
            # `tune` will time this route, so the cost model may decline it only if some terms must
            # be probed.
            kernels = KernelRoute.of(unrolled, problem, planner, int(bool(unrolled.rest)), limit)
        except TooDense:
            raise RouteDeclined(note=f"kernels were passed over, for {unrolled.reason}") from None
        sample = _Sample(
            gradient.layout,
            gradient.signature,
            [(var.shape, var.dtype) for var in program.inputs[1:]],
            [k - 1 for k in pinned],
            jax.enable_x64.value,
        )
        values = tuple(map(narrowed, pinned.values()))
        return cls(kernels.probes, kernels.schedule, sample, kernels, values, None)

    def is_unrivalled(self, problem: HessianProblem) -> bool:
        return self.kernels.is_unrivalled(problem)

    def evaluate(self, problem: HessianProblem, point: EvaluationPoint) -> tuple[jax.Array, Primal]:
        sample, probing, argnums = self.sample, self.probing, problem.options.argnums
        signature, leaves = split(point.call.without_variable(argnums))
        if probing and not (
            signature == sample.signature
            and jax.enable_x64.value == sample.x64
            and [(leaf.shape, leaf.dtype) for leaf in leaves] == sample.types
            and Layout.of(point.call.variable(argnums)) == sample.layout
        ):
            return probing.evaluate(problem, point)

        def values(
            route: Route[HessianProblem] | KernelRoute, route_point: EvaluationPoint
        ) -> jax.Array:
            entries = route.evaluate(problem, route_point)[0].astype(route_point.x.dtype)
            return alike_on_all_devices([entries, route_point.x, *leaves])[0]

        kernels = replace(self.kernels, schedule=self.schedule)
        flat = point._replace(call=Call((point.x, *leaves), {}))
        if probing and self.pinned:
            differs = any_differs(zip((leaves[k] for k in sample.pinned), self.pinned, strict=True))
            result = jax.lax.cond(
                differs, lambda: values(probing, point), lambda: values(kernels, flat)
            )
        else:
            result = values(kernels, flat)
        return result, lambda: point.gradient(point.x)

    def describe(self, problem: HessianProblem) -> str:
        others = f"; for other arguments, {self.probing.describe(problem)}" if self.probing else ""
        return f"{self.kernels.describe(problem)}{others}"


def _lower_triangle(
    graph: ExpressionGraph, weighted: Sequence[tuple[Node, Node]], reverse: bool
) -> DerivativeNodes:
    """Differentiates the gradient's terms, and keeps what they add on and below the diagonal.

    A term of the gradient need not have a symmetric Jacobian, since one term of the objective may
    be spread over several. So no term's own symmetry is used.
    """

    def sides(row: Lanes, col: Lanes) -> np.ndarray:
        """Returns row minus column for each term with this entry: positive below the diagonal."""
        return (row.positions - col.positions)[row.present & col.present]

    def is_wanted(row: Node, col: Node) -> bool:
        return bool(sides(row.lanes, col.lanes).max(initial=-1) >= 0)

    derivatives = jacobian(graph, weighted, reverse, is_wanted)
    waiting = {(row.lanes, col.lanes): node for (row, col), node in derivatives.items()}
    entries: DerivativeNodes = {}
    for place in derivatives:
        row, col = (leaf.lanes for leaf in place)
        if (node := waiting.pop((row, col), None)) is None:
            continue
        if row is not col and (side := sides(row, col)).min() <= 0:
            # An entry and its mirror image go to one sum, so one addition serves both.
            mirror = waiting.pop((col, row), None) or graph.constant(0, node.dtype)
            mirror = graph.convert(mirror, node.dtype)
            i, j = (graph.table(lanes.positions.astype(np.int32)) for lanes in (row, col))
            mean = graph.lax("mul", graph.lax("add", node, mirror), graph.constant(0.5, node.dtype))
            node = graph.where(graph.lax("gt", i, j), node, mirror)
            # The assembler doubles an entry that falls on the diagonal, so it gets the mean there.
            node = node if side.all() else graph.where(graph.lax("eq", i, j), mean, node)
        entries[place] = node
    return entries
