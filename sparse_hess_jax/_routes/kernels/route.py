"""The route that computes each term's second derivatives by code of its own."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.limits import MAX_ENTRIES
from ..._base.xla import platform
from ..._detection.detect import read_pattern
from ..._native.support import obstacle
from ..._program.program import Program, Var
from ..interface import STATIC, Declined, Point, Primal, Problem, Route
from ..options import Options, Schedule
from ..probing.route import ColoringRoute
from ..terms.route import TermRoute
from .assembly import Assembler
from .in_jax import JaxSummation
from .kernel import unroll_objective
from .native.primitive import NativeSummation
from .price import FEW_PROBES, is_mostly_assembly, kernels_pay
from .summation import Summation


@dataclass(frozen=True, eq=False)
class _Code:
    data: Program
    description: str
    # The terms that could not be unrolled, the input for their entries, and why.
    rest: Problem | None
    rest_values: Var | None
    reason: str


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KernelRoute(Route):
    name = "kernels"

    code: _Code = field(metadata=STATIC)
    summation: JaxSummation | NativeSummation
    rest_route: Route | None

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
        x = found.program.inputs[0]
        hindrance = _hindrance(problem.options, x.dtype)
        if not (forced or kernels_pay(problem, unrolled, is_native=not hindrance)):
            raise Declined(
                note=unrolled.reason and f"kernels were passed over, for {unrolled.reason}"
            )
        is_assembly = hindrance and not forced and is_mostly_assembly(unrolled)
        if is_assembly and (terms := _with_few_probes(problem)):
            raise Declined(instead=terms)
        assembler = Assembler(problem.structure, x, is_native=not hindrance)
        for kernel in unrolled.kernels:
            assembler.add_kernel(kernel)
        inputs = [x, *unrolled.data.outputs]

        rest_route: Route | None = None
        rest = rest_values = None
        if unrolled.rest is not None:
            own = read_pattern(unrolled.rest, found.pinned, MAX_ENTRIES, found.reads_amounts)
            rest = problem.part(own._replace(pinned=found.pinned))
            try:
                rest_route = TermRoute.plan(rest, forced=False)
            except Declined:
                rest_route = ColoringRoute.plan(rest, forced=True)
            rest_values = Var((rest.structure.nnz,), x.dtype)
            assembler.add_triangle(rest_values, rest.structure)
            inputs.append(rest_values)
        summation, how = _emitted(assembler.summation(inputs), problem.options, hindrance)
        counts = " + ".join(f"{kernel.terms:,}" for kernel in unrolled.kernels)
        description = f"kernels for {counts or 0} terms, {how}"
        return cls(
            rest_route.probes if rest_route else (),
            Schedule(problem.options.batch_limit),
            _Code(unrolled.data, description, rest, rest_values, unrolled.reason),
            summation,
            rest_route,
        )

    def evaluate(self, problem: Problem, point: Point) -> tuple[jax.Array, Primal]:
        code, variable = self.code, self.code.data.inputs[0]
        x, arguments = point.x.astype(variable.dtype), code.data.as_arguments(point.arguments)
        arrays = dict(zip(code.data.outputs, code.data(x, *arguments), strict=True)) | {variable: x}
        if code.rest and code.rest_values and self.rest_route:
            at = point._replace(x=x)
            arrays[code.rest_values] = self._probed(code.rest, self.rest_route, at, arguments)
        operands = (jnp.asarray(arrays[var], var.dtype) for var in self.summation.inputs)
        return self.summation(*operands), lambda: point.gradient(point.x)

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
        if not (code.rest and self.rest_route):
            return code.description
        rest = self.rest_route.describe(code.rest)
        return f"{code.description}; the rest by {rest}, for {code.reason}"


def _hindrance(options: Options, dtype: np.dtype) -> str:
    """Why kernels cannot be machine code, or nothing."""
    if not options.native:
        return "native=False"
    if options.mesh is not None:
        return "a mesh shares the terms"
    if platform() != "cpu":
        return f"the device is a {platform().upper()}"
    return obstacle() if dtype in (np.float32, np.float64) else f"x is {dtype}"


def _emitted(
    summation: Summation, options: Options, hindrance: str
) -> tuple[JaxSummation | NativeSummation, str]:
    if not hindrance:
        native = NativeSummation(summation)
        try:
            native.compile()
        except Exception as error:
            hindrance = f"generating native code failed with {error!r}"
        else:
            return native, "native"
    return JaxSummation.of(summation, options.mesh), f"in JAX as {hindrance}"


def _with_few_probes(problem: Problem) -> Route | None:
    try:
        route = TermRoute.plan(problem, forced=False)
    except Declined:
        return None
    return route if max(route.probes) <= FEW_PROBES else None
