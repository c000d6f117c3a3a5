"""The routes that compute a matrix term by term, and add up the terms' derivatives.

A kernel is scalar code for the derivatives of one term, and runs over all the terms of its kind.
The terms that cannot be unrolled into such code are called the rest. They are probed: their entries
are recovered from matrix-vector products, by a coloring.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.limits import MAX_ENTRIES
from ..._base.log import stage
from ..._base.strict import is_strict
from ..._base.xla import STATIC
from ..._kernels.assembly import Assembler, HessianAssembler
from ..._kernels.backends.backend import Backend, Emitted
from ..._kernels.backends.choice import emit
from ..._kernels.backends.price import CostEstimate
from ..._kernels.graph.projection import STRENGTH
from ..._kernels.unroll.kernel import Unrolled, unroll_objective
from ..._kernels.unroll.vector import unroll_function
from ..._probing.schedule import Schedule
from ..._probing.schemes import Primal
from ..._program.program import Program
from ..._program.work import LEAST_GAIN
from .designs import DesignPlan, DesignTerms
from .interface import EvaluationPoint, Route, RouteDeclined, exact_detection
from .options import CONVEX_STRENGTHS
from .problems import Problem
from .rest import Rest, RestPlan, RestPlanner

# The estimated speed-up over coloring from which `tune` tries no other route. The estimates have
# been off by up to about three times.
_CERTAIN_GAIN = 4


@dataclass(frozen=True, eq=False)
class _Code:
    """The static part of a `KernelRoute`."""

    # The program that computes the arrays which the kernels read as data.
    data: Program
    description: str
    backend: Backend
    price: CostEstimate
    # Why the first of the terms that are probed could not be unrolled.
    reason: str
    # Whether some term has an entry outside the pattern, which is left out.
    has_dropped: bool
    # Whether some kernel gives limits where eigenvalues or singular values tie.
    takes_limits: bool


class Strength(NamedTuple):
    """Holds the strength of a projection (see `graph/projection.py`), so that it can be found."""

    value: Any


def _beats_probing(price: CostEstimate, gain: float, problem: Problem) -> bool:
    """Returns whether the kernels should be `gain` times as fast as coloring the whole matrix."""
    return price.beats_probing(gain, problem.least_probes, problem.rough_probes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KernelRoute(Route[Problem]):
    """Computes the entries by kernels, and probes only the terms that cannot be unrolled."""

    name = "kernels"

    code: _Code = field(metadata=STATIC)
    # The function that runs the kernels, and adds their results and the rest's into the entries.
    summation: Emitted
    rest: Rest | DesignTerms | None
    strength: Strength | None = None

    @classmethod
    def plan(cls, problem: Problem, forced: bool) -> Self:
        detection = exact_detection(problem, cls.name)
        unroll = unroll_objective if problem.order == 2 else unroll_function
        unrolled, problem.unrolled = problem.unrolled, None
        planner = RestPlanner(
            detection.program, detection.pinned, detection.trusts_zero_weights, problem.options
        )
        try:
            reverse, limit = problem.product_method == "vjp", planner.backend.most_operations
            unrolled = unrolled or unroll(detection.program, detection.pinned, reverse, limit)
        except Exception as error:
            # Another route can serve any program, so only a user who forced this one gets the
            # error.
            if forced or is_strict():
                raise
            raise RouteDeclined(note=f"kernels were passed over, for {error!r}") from error
        return cls.of(unrolled, problem, planner, 0 if forced else LEAST_GAIN)

    @classmethod
    def of(
        cls,
        unrolled: Unrolled,
        problem: Problem,
        planner: RestPlanner,
        least_gain: float,
        rest_limit: int = MAX_ENTRIES,
    ) -> Self:
        """Returns the route for terms that have already been unrolled.

        Raises `RouteDeclined` unless the route should be `least_gain` times as fast as coloring. A
        gain of 0 skips that test, and so do kernels that take limits, which probing could not give.
        `rest_limit` bounds the entries of the rest, if its terms are colored together.
        """
        backend = planner.backend
        plan: DesignPlan | RestPlan | None = None
        if unrolled.rest and cls is KernelRoute:
            plan_inner = partial(cls.plan, forced=True)
            plan = DesignPlan.of(unrolled.rest, planner, problem.pattern.nnz, plan_inner)
        if unrolled.rest:
            plan = plan or planner.by_term(unrolled.rest)
        price = CostEstimate.of(unrolled, planner.whole, backend, plan.price if plan else None)
        if (
            least_gain
            and not unrolled.takes_limits
            and not _beats_probing(price, least_gain, problem)
        ):
            note = unrolled.reason and f"kernels were passed over, for {unrolled.reason}"
            raise RouteDeclined("the cost model expects probing to be about as fast", note)
        if unrolled.rest and plan is None:
            plan = planner.together(unrolled.rest, rest_limit)
        elif unrolled.rest and isinstance(plan, RestPlan) and unrolled.kernels:
            # Without the unrolled terms, the rest may need few colors, so coloring it together may
            # be cheaper. If it needs too many, this raises and the plan by term stands.
            with suppress(ValueError):
                together = planner.together(unrolled.rest, rest_limit)
                plan = min(together, plan, key=lambda candidate: candidate.price)
        return cls.assembled(unrolled, problem, backend, plan, price)

    @classmethod
    def assembled(
        cls, unrolled: Unrolled, problem: Problem, backend: Backend, plan: Any, price: CostEstimate
    ) -> Self:
        """Returns the route that adds up the kernels' entries, and those of the rest's `plan`."""
        x, convex = unrolled.data.inputs[0], problem.options.convex if problem.order == 2 else None
        with stage("planning the assembly"):
            kind: Any = HessianAssembler if problem.order == 2 else Assembler
            assembler = kind(problem.structure, x, backend.wants_sorted_terms)
            for kernel in unrolled.kernels:
                assembler.add_kernel(kernel)
            rest = plan.added_to(assembler, x.dtype) if plan else None
        inputs = [x, *unrolled.data.outputs, *([rest.values] if rest else [])]
        inputs += [STRENGTH] if convex else []
        with stage("emitting the kernels"):
            backend, summation = emit(backend, assembler.summation(inputs))
        counts = " + ".join(f"{kernel.terms:,}" for kernel in unrolled.kernels)
        text = f"kernels for {counts or 0} terms, {backend.description}"
        code = _Code(
            unrolled.data,
            text,
            backend,
            price,
            unrolled.reason,
            assembler.has_dropped,
            unrolled.takes_limits,
        )
        probes = rest.route.probes if rest else ()
        strength = Strength(np.int32(CONVEX_STRENGTHS[convex])) if convex else None
        return cls(probes, Schedule(problem.options.batch_limit), code, summation, rest, strength)

    def is_unrivalled(self, problem: Problem) -> bool:
        price, is_reliable = self.code.price, self.code.backend.has_reliable_prices
        return self.code.takes_limits or (
            is_reliable and _beats_probing(price, _CERTAIN_GAIN, problem)
        )

    def evaluate(self, problem: Problem, point: EvaluationPoint) -> tuple[jax.Array, Primal]:
        data, variable = self.code.data, self.code.data.inputs[0]
        x = point.x.astype(variable.dtype)
        # The programs of a vector function read x once more, after the arguments.
        arguments = data.as_arguments([*point.call.args[1:], x][: len(data.inputs) - 1])
        arrays = dict(zip(data.outputs, data(x, *arguments), strict=True)) | {variable: x}
        if self.strength:
            arrays[STRENGTH] = self.strength.value
        if rest := self.rest:
            arrays[rest.values] = rest.evaluate(x, arguments, self.schedule)
        operands = (jnp.asarray(arrays[var], var.dtype) for var in self.summation.inputs)
        return self.summation(*operands), lambda: point.gradient(point.x)

    def describe(self, problem: Problem) -> str:
        code, rest = self.code, self.rest
        return f"{code.description}; {rest.describe(code.reason)}" if rest else code.description


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TermRoute(KernelRoute):
    """Unrolls nothing, and so probes every term as a part of the rest."""

    name = "terms"

    @classmethod
    def plan(cls, problem: Problem, forced: bool) -> Self:
        if not forced:
            raise RouteDeclined("the route 'kernels' includes it")
        detection = exact_detection(problem, cls.name)
        nothing = Unrolled.nothing_of(detection.program, "")
        planner = RestPlanner(
            detection.program, detection.pinned, detection.trusts_zero_weights, problem.options
        )
        return cls.of(nothing, problem, planner, 0)

    def describe(self, problem: Problem) -> str:
        rest: Any = self.rest
        return f"term by term with {rest.route.describe(rest.problem) if rest else 'no probes'}"
