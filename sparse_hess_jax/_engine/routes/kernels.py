"""The routes that compute each term's derivatives by code of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.limits import MAX_ENTRIES
from ..._base.log import stage
from ..._base.strict import is_strict
from ..._base.xla import STATIC
from ..._detection.detect import Detection, read_jacobian, read_pattern
from ..._kernels.assembly import Assembler, HessianAssembler, JacobianAssembler
from ..._kernels.backends.backend import Backend, Emitted
from ..._kernels.backends.choice import choose_backend, emit
from ..._kernels.backends.price import Price
from ..._kernels.unroll.kernel import Unrolled, unroll_objective
from ..._kernels.unroll.vector import unroll_function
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
# Terms with this few probes cost about their arithmetic.
_FEW_PROBES = 2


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
    backend: Backend
    price: Price
    # The terms that are probed, the input for their entries, and why they are.
    rest: Problem | None
    rest_values: Var | None
    reason: str


@dataclass(frozen=True, eq=False)
class KernelRoute(Route[Asked], Generic[Asked]):
    name = "kernels"

    code: _Code = field(metadata=STATIC)
    summation: Emitted
    rest_route: Route[Any] | None

    @classmethod
    def assembled(
        cls,
        unrolled: Unrolled,
        assembler: Assembler,
        rest: Rest | None,
        options: Options,
        holds_x: bool,
        backend: Backend,
        price: Price,
    ) -> Self:
        x = unrolled.data.inputs[0]
        with stage("planning the assembly"):
            for kernel in unrolled.kernels:
                assembler.add_kernel(kernel)
        inputs, rest_values = [x, *unrolled.data.outputs], None
        if rest is not None and rest.problem.structure.nnz:
            rest_values = Var((rest.problem.structure.nnz,), x.dtype)
            assembler.add_entries(rest_values, rest.problem.structure)
            inputs.append(rest_values)
        else:
            rest = None
        with stage("emitting the kernels"):
            backend, summation = emit(backend, assembler.summation(inputs))
        counts = " + ".join(f"{kernel.terms:,}" for kernel in unrolled.kernels)
        description = f"kernels for {counts or 0} terms, {backend.description}"
        code = _Code(
            unrolled.data,
            holds_x,
            description,
            backend,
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
        price, is_reliable = self.code.price, self.code.backend.has_reliable_prices
        return is_reliable and price.beats_probing(_CERTAIN_GAIN, problem.rough_probes)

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
        unrolled, backend, price = _worth_unrolling(unroll_objective, problem, found, forced)
        is_assembly = not forced and backend.is_mostly_assembly(unrolled.kernels)
        if is_assembly and (terms := _with_few_probes(problem)):
            raise Declined("a few probes of each term should be faster", instead=terms)
        if unrolled.rest is not None:
            own = read_pattern(unrolled.rest, found.pinned, MAX_ENTRIES, found.reads_amounts)
            part = problem.part(own._replace(pinned=found.pinned))
            try:
                rest = Rest(part, TermRoute.plan(part, forced=False))
            except Declined:
                rest = Rest(part, ColoringRoute.plan(part, forced=True))
        assembler = HessianAssembler(problem.structure, x, backend.wants_sorted_terms)
        return cls.assembled(unrolled, assembler, rest, problem.options, False, backend, price)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class JacobianKernels(KernelRoute[Problem]):
    @classmethod
    def plan(cls, problem: Problem, forced: bool) -> Self:
        found, options = exact_detection(problem, cls.name), problem.options
        unrolled, backend, price = _worth_unrolling(unroll_function, problem, found, forced)
        x = unrolled.data.inputs[0]
        assembler = JacobianAssembler(problem.structure, x, backend.wants_sorted_terms)
        rest = jacobian_rest(unrolled, found.pinned, MAX_ENTRIES, found.reads_amounts, options)
        return cls.assembled(unrolled, assembler, rest, options, True, backend, price)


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


def backend_for(options: Options, program: Program) -> Backend:
    return choose_backend(program.inputs[0].dtype, options.native, options.mesh)


def _worth_unrolling(
    unroll: Callable[[Program, Mapping[int, np.ndarray], bool], Unrolled],
    problem: Problem,
    found: Detection[Any],
    forced: bool,
) -> tuple[Unrolled, Backend, Price]:
    try:
        with stage("unrolling and differentiating the terms"):
            unrolled = unroll(found.program, found.pinned, problem.product_method == "vjp")
    except Exception as error:
        # Another route can serve any program, so nobody who did not ask for this one fails.
        if forced or is_strict():
            raise
        raise Declined(note=f"kernels were passed over, for {error!r}") from error
    backend = backend_for(problem.options, found.program)
    price = Price.of(unrolled, found.program, backend)
    if not (forced or price.beats_probing(LEAST_GAIN, problem.rough_probes)):
        note = unrolled.reason and f"kernels were passed over, for {unrolled.reason}"
        raise Declined("the cost model expects probing to be about as fast", note)
    return unrolled, backend, price


def _with_few_probes(problem: HessianProblem) -> Route[HessianProblem] | None:
    try:
        route = TermRoute.plan(problem, forced=False)
    except Declined:
        return None
    return route if max(route.probes) <= _FEW_PROBES else None
