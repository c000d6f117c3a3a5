"""The routes that compute each term's derivatives by code of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.limits import MAX_ENTRIES
from ..._base.strict import is_strict
from ..._base.xla import STATIC, platform
from ..._detection.detect import Detection, read_jacobian, read_pattern
from ..._kernels.assembly import Assembler, HessianAssembler, JacobianAssembler
from ..._kernels.backends.in_jax import JaxSummation
from ..._kernels.backends.llvm.primitive import NativeSummation
from ..._kernels.backends.price import FEW_PROBES, Price, is_mostly_assembly
from ..._kernels.graph.summation import Summation
from ..._kernels.unroll.kernel import Unrolled, unroll_objective
from ..._kernels.unroll.vector import unroll_function
from ..._native.support import obstacle
from ..._probing.schedule import Schedule
from ..._probing.schemes import Primal
from ..._program.program import Program, Var
from ..._program.work import LEAST_GAIN
from .coloring import ColoringRoute
from .interface import Asked, Declined, Point, Route, exact_detection
from .options import Options
from .problems import HessianProblem, JacobianProblem, Problem
from .terms.route import TermRoute
from .two_sided import TwoSidedRoute

# The estimates have been off by up to about three times.
_CERTAIN_GAIN = 4


class Rest(NamedTuple):
    """The terms that could not be unrolled."""

    problem: Problem
    route: Route[Any]


@dataclass(frozen=True, eq=False)
class _Code:
    data: Program
    # Whether the programs read x once more, after the arguments.
    holds_x: bool
    description: str
    price: Price
    # The terms that are probed, the input for their entries, and why they are.
    rest: Problem | None
    rest_values: Var | None
    reason: str


@dataclass(frozen=True, eq=False)
class KernelRoute(Route[Asked], Generic[Asked]):
    name = "kernels"

    code: _Code = field(metadata=STATIC)
    summation: JaxSummation | NativeSummation
    rest_route: Route[Any] | None

    @classmethod
    def assembled(
        cls,
        unrolled: Unrolled,
        assembler: Assembler,
        rest: Rest | None,
        options: Options,
        holds_x: bool,
        price: Price,
    ) -> Self:
        x = unrolled.data.inputs[0]
        for kernel in unrolled.kernels:
            assembler.add_kernel(kernel)
        inputs, rest_values = [x, *unrolled.data.outputs], None
        if rest is not None and rest.problem.structure.nnz:
            rest_values = Var((rest.problem.structure.nnz,), x.dtype)
            assembler.add_entries(rest_values, rest.problem.structure)
            inputs.append(rest_values)
        else:
            rest = None
        summation, how = _emitted(assembler.summation(inputs), options)
        counts = " + ".join(f"{kernel.terms:,}" for kernel in unrolled.kernels)
        description = f"kernels for {counts or 0} terms, {how}"
        code = _Code(
            unrolled.data,
            holds_x,
            description,
            price,
            rest and rest.problem,
            rest_values,
            unrolled.reason,
        )
        return cls(
            rest.route.probes if rest else (),
            Schedule(options.batch_limit),
            code,
            summation,
            rest.route if rest else None,
        )

    def is_unrivalled(self, problem: Asked) -> bool:
        is_native = isinstance(self.summation, NativeSummation)
        return is_native and self.code.price.beats_probing(_CERTAIN_GAIN, problem.rough_probes)

    def evaluate(self, problem: Asked, point: Point) -> tuple[jax.Array, Primal]:
        code, variable = self.code, self.code.data.inputs[0]
        x = point.x.astype(variable.dtype)
        arguments = code.data.as_arguments([*point.call.args[1:], *[x] * code.holds_x])
        arrays = dict(zip(code.data.outputs, code.data(x, *arguments), strict=True)) | {variable: x}
        if code.rest and code.rest_values and self.rest_route:
            at = point._replace(x=x)
            arrays[code.rest_values] = self._probed(code.rest, self.rest_route, at, arguments)
        operands = (jnp.asarray(arrays[var], var.dtype) for var in self.summation.inputs)
        return self.summation(*operands), lambda: point.gradient(point.x)

    def _probed(
        self, rest: Problem, route: Route[Any], point: Point, arguments: list[jax.Array]
    ) -> jax.Array:
        program = exact_detection(rest, self.name).program

        def value(x: jax.Array) -> jax.Array:
            return program(x, *arguments)[0]

        vector = jax.grad(value) if rest.order == 2 else value
        route = replace(route, schedule=self.schedule)
        return route.evaluate(rest, point._replace(gradient=lambda x: (vector(x), None)))[0]

    def describe(self, problem: Asked) -> str:
        code = self.code
        if not (code.rest and self.rest_route):
            return code.description
        rest = self.rest_route.describe(code.rest)
        return f"{code.description}; the rest by {rest}, for {code.reason}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HessianKernels(KernelRoute[HessianProblem]):
    @classmethod
    def plan(cls, problem: HessianProblem, forced: bool) -> Self:
        found = exact_detection(problem, cls.name)
        x, rest = found.program.inputs[0], None
        unrolled, price = _worth_unrolling(unroll_objective, problem, found, forced)
        is_native = not hindrance(problem.options, x.dtype)
        is_assembly = not (is_native or forced) and is_mostly_assembly(unrolled)
        if is_assembly and (terms := _with_few_probes(problem)):
            raise Declined(instead=terms)
        if unrolled.rest is not None:
            own = read_pattern(unrolled.rest, found.pinned, MAX_ENTRIES, found.reads_amounts)
            part = problem.part(own._replace(pinned=found.pinned))
            try:
                rest = Rest(part, TermRoute.plan(part, forced=False))
            except Declined:
                rest = Rest(part, ColoringRoute.plan(part, forced=True))
        assembler = HessianAssembler(problem.structure, x, is_native)
        return cls.assembled(unrolled, assembler, rest, problem.options, False, price)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JacobianKernels(KernelRoute[Problem]):
    @classmethod
    def plan(cls, problem: Problem, forced: bool) -> Self:
        found, options = exact_detection(problem, cls.name), problem.options
        unrolled, price = _worth_unrolling(unroll_function, problem, found, forced)
        x = unrolled.data.inputs[0]
        assembler = JacobianAssembler(problem.structure, x, not hindrance(options, x.dtype))
        rest = jacobian_rest(unrolled, found.pinned, MAX_ENTRIES, found.reads_amounts, options)
        return cls.assembled(unrolled, assembler, rest, options, True, price)


def jacobian_rest(
    unrolled: Unrolled,
    pinned: Mapping[int, np.ndarray],
    limit: int,
    reads_amounts: bool,
    options: Options,
) -> Rest | None:
    if unrolled.rest is None:
        return None
    found = read_jacobian(unrolled.rest, pinned, limit, reads_amounts)
    part = JacobianProblem(found.pattern, options, found)
    return Rest(part, TwoSidedRoute.plan(part, forced=True))


def hindrance(options: Options, dtype: np.dtype) -> str:
    """Why kernels cannot be machine code, or nothing."""
    if not options.native:
        return "native=False"
    if options.mesh is not None:
        return "a mesh shares the terms"
    if platform() != "cpu":
        return f"the device is a {platform().upper()}"
    return obstacle() if dtype in (np.float32, np.float64) else f"x is {dtype}"


def _worth_unrolling(
    unroll: Callable[[Program, Mapping[int, np.ndarray], bool], Unrolled],
    problem: Problem,
    found: Detection[Any],
    forced: bool,
) -> tuple[Unrolled, Price]:
    try:
        unrolled = unroll(found.program, found.pinned, problem.product_method == "vjp")
    except Exception as error:
        # Another route can serve any program, so nobody who did not ask for this one fails.
        if forced or is_strict():
            raise
        raise Declined(note=f"kernels were passed over, for {error!r}") from error
    is_native = not hindrance(problem.options, found.program.inputs[0].dtype)
    price = Price.of(unrolled, found.program, is_native)
    if not (forced or price.beats_probing(LEAST_GAIN, problem.rough_probes)):
        raise Declined(note=unrolled.reason and f"kernels were passed over, for {unrolled.reason}")
    return unrolled, price


def _emitted(summation: Summation, options: Options) -> tuple[JaxSummation | NativeSummation, str]:
    why = hindrance(options, summation.dtype) if summation.sources.size else "it has no entries"
    if not why:
        native = NativeSummation(summation)
        try:
            native.compile()
        except Exception as error:
            if is_strict():
                raise
            why = f"generating native code failed with {error!r}"
        else:
            return native, "native"
    return JaxSummation.of(summation, options.mesh), f"in JAX as {why}"


def _with_few_probes(problem: HessianProblem) -> Route[HessianProblem] | None:
    try:
        route = TermRoute.plan(problem, forced=False)
    except Declined:
        return None
    return route if max(route.probes) <= FEW_PROBES else None
