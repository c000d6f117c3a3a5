"""The route that computes each term's second derivatives by code of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._base.limits import MAX_ENTRIES
from ..._base.xla import REUSED_BYTES, Array, platform, take, unfused
from ..._detection.detect import read_pattern
from ..._program.program import Program, Var
from ..interface import STATIC, Declined, Point, Primal, Problem, Route
from ..options import Schedule
from ..probing.route import ColoringRoute
from ..sharding import own_share
from ..terms.route import TermRoute
from .assembly import SumPlanner, Target, add_at, add_terms
from .emit_jax import JaxKernel
from .kernel import unroll_objective
from .price import FEW_PROBES, is_mostly_assembly, kernels_pay

# On a CPU, terms whose vectors would need fresh pages on every call run in blocks of this size.
# Smaller ones leave cores idle.
_BLOCK_BYTES = 8 * 2**20


@dataclass(frozen=True, eq=False)
class _Code:
    kernels: tuple[JaxKernel, ...]
    data: Program
    sums: int
    # The terms that could not be unrolled, and why.
    rest: Problem | None
    reason: str


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KernelRoute(Route):
    name = "kernels"

    code: _Code = field(metadata=STATIC)
    # The positions and tables that the kernels read.
    held: tuple[Array, ...]
    targets: tuple[tuple[Target, ...], ...]
    # The sum that each stored entry reads.
    sources: Array
    rest_route: Route | None
    rest_sums: Array | None

    @classmethod
    def plan(cls, problem: Problem, forced: bool) -> Self:
        found = problem.exact_detection(cls.name)
        try:
            unrolled = unroll_objective(found.program, found.pinned)
        except Exception as error:
            # Another route can serve any program, so nobody who did not ask for this one fails.
            if forced:
                raise
            raise Declined(note=f"kernels were passed over, for {error!r}") from error
        if not (forced or kernels_pay(problem, unrolled)):
            raise Declined(
                note=unrolled.reason and f"kernels were passed over, for {unrolled.reason}"
            )
        if not forced and is_mostly_assembly(unrolled) and (terms := _with_few_probes(problem)):
            raise Declined(instead=terms)
        held: list[np.ndarray] = []
        kernels = tuple(JaxKernel(k, found.program.inputs[0], held) for k in unrolled.kernels)
        sums = SumPlanner(problem.structure)
        targets = tuple(tuple(map(sums.target, kernel.entries)) for kernel in unrolled.kernels)

        rest_route: Route | None = None
        rest = rest_sums = None
        if unrolled.rest is not None:
            own = read_pattern(unrolled.rest, found.pinned, MAX_ENTRIES, found.reads_amounts)
            rest = problem.part(own._replace(pinned=found.pinned))
            try:
                rest_route = TermRoute.plan(rest, forced=False)
            except Declined:
                rest_route = ColoringRoute.plan(rest, forced=True)
            rows, cols = (a.astype(np.int64) for a in (rest.structure.rows, rest.structure.cols))
            rest_sums = sums.sums_at(rows, cols, np.ones(rows.size, bool))
        return cls(
            rest_route.probes if rest_route else (),
            Schedule(problem.options.batch_limit),
            _Code(kernels, unrolled.data, sums.count, rest, unrolled.reason),
            tuple(held),
            targets,
            sums.sources(),
            rest_route,
            rest_sums,
        )

    def evaluate(self, problem: Problem, point: Point) -> tuple[jax.Array, Primal]:
        code, mesh = self.code, problem.options.mesh
        x, arguments = (
            point.x.astype(code.data.inputs[0].dtype),
            code.data.as_arguments(point.arguments),
        )
        arrays = {code.data.inputs[0]: x}
        arrays.update(
            zip(code.data.outputs, map(jnp.asarray, code.data(x, *arguments)), strict=True)
        )
        total = jnp.zeros(code.sums, x.dtype)
        for kernel, targets in zip(code.kernels, self.targets, strict=True):
            total = self._add_kernel(total, kernel, targets, arrays, mesh)
        if mesh is not None:
            total = jax.lax.psum(total, mesh.axis_names)
        if code.rest and self.rest_route and self.rest_sums is not None:
            values = self._probed(code.rest, self.rest_route, point._replace(x=x), arguments)
            total = add_at(total, self.rest_sums, values)
        return unfused(take, total, self.sources), lambda: point.gradient(point.x)

    def _add_kernel(
        self,
        total: jax.Array,
        kernel: JaxKernel,
        targets: Sequence[Target],
        arrays: Mapping[Var, jax.Array],
        mesh: Mesh | None,
    ) -> jax.Array:
        def add(total: jax.Array, chosen: jax.Array | None) -> jax.Array:
            within = None if chosen is None else jnp.minimum(chosen, kernel.terms - 1)
            entries = kernel.run(arrays, self.held, within)
            return add_terms(total, entries, targets, kernel.terms, chosen)

        if mesh is not None:
            return add(total, own_share(kernel.terms, mesh))
        held_bytes = kernel.terms * kernel.width * total.dtype.itemsize
        if held_bytes <= REUSED_BYTES or platform() != "cpu":
            return add(total, None)
        blocks = -(-held_bytes // _BLOCK_BYTES)
        size = -(-kernel.terms // blocks)

        def add_block(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            return add(total, first + jnp.arange(size, dtype=jnp.int32)), None

        return jax.lax.scan(add_block, total, size * jnp.arange(blocks, dtype=jnp.int32))[0]

    def _probed(
        self, rest: Problem, route: Route, point: Point, arguments: list[jax.Array]
    ) -> jax.Array:
        program = rest.exact_detection(self.name).program

        def gradient(x: jax.Array) -> tuple[jax.Array, None]:
            return jax.grad(lambda x: program(x, *arguments)[0])(x), None

        route = replace(route, schedule=self.schedule)
        return route.evaluate(rest, point._replace(gradient=gradient))[0]

    def describe(self, problem: Problem) -> str:
        code = self.code
        counts = " + ".join(f"{kernel.terms:,}" for kernel in code.kernels)
        unrolled = f"kernels for {counts or 0} terms"
        if not (code.rest and self.rest_route):
            return unrolled
        return f"{unrolled}; the rest by {self.rest_route.describe(code.rest)}, for {code.reason}"


def _with_few_probes(problem: Problem) -> Route | None:
    try:
        route = TermRoute.plan(problem, forced=False)
    except Declined:
        return None
    return route if max(route.probes) <= FEW_PROBES else None
