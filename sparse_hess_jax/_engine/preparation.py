"""What `prepare_hessian` and `prepare_jacobian` share: from a problem to a checked engine."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .._base.call import Call
from .._detection.detect import detect
from .._detection.sparsity import TooDense
from .._program.objective import Objective, trace_objective
from .._routes.interface import Declined
from .._routes.pinned import narrowed
from .._routes.problems import Problem
from .._routes.sharding import place
from .choice import plan_route
from .contract import Changes, Contract
from .engine import Engine
from .self_check import compare_once, compiling_meanwhile
from .static import Static
from .tasks import Evaluate

Prepared = TypeVar("Prepared", bound=Engine[Any])
# Each holds a route's arrays, and a loop over Python ints would make them without end.
_RETRACED_ENGINES_KEPT = 16


@dataclass(frozen=True)
class Preparation(Generic[Prepared]):
    kind: type[Prepared]
    f: Callable[..., Any]
    # As `Static.grad`, from `f` itself and not from its trace.
    grad: Callable[..., Any]
    sample: Call
    route: str
    rebuild: Callable[[str], Prepared]
    check: bool

    def with_pattern(self, problem: Problem) -> Prepared:
        static = Static(problem, self.grad, self.rebuild, has_value=True)
        return self._checked(
            problem, lambda: self.kind(static, plan_route(problem, self.route), problem.indices)
        )

    def with_detection(self, objective: Objective, problem: Problem) -> Prepared:
        def build() -> Prepared:
            contract = _contract(objective, problem, self.sample)
            engine = self._from_program(objective, contract, problem, self.route)
            retrace = functools.partial(self._retraced, contract, problem)
            engine._static.retraced = functools.lru_cache(_RETRACED_ENGINES_KEPT)(retrace)
            return engine

        return self._checked(problem, build)

    def _checked(self, problem: Problem, build: Callable[[], Prepared]) -> Prepared:
        reference = Static(problem, self.grad, self.rebuild, has_value=True, runs_once=True)
        meanwhile = compiling_meanwhile(reference, self.sample)
        with meanwhile if self.check else contextlib.nullcontext():
            engine = build()
        if self.check:
            compare_once(lambda c: engine._evaluate(Evaluate(), c).values, reference, self.sample)
        return engine

    def _from_program(
        self, objective: Objective, contract: Contract, problem: Problem, route: str
    ) -> Prepared:
        static = Static(
            problem,
            objective.vector,
            self.rebuild,
            has_value=True,
            contract=contract,
            route_is_free=route == "auto",
        )
        pinned = place(tuple(map(narrowed, contract.pinned.values())), problem.options.mesh)
        return self.kind(static, plan_route(problem, route), problem.indices, pinned)

    def _retraced(
        self, contract: Contract, problem: Problem, changes: Changes, x64: bool
    ) -> Prepared:
        """An engine with the same structure, for a call that differs in what was compiled in.

        `x64` is the present mode, which keeps the engines of the two apart in the cache.
        """
        options, pattern, is_scalar = problem.options, problem.pattern, problem.order == 2
        sample = contract.sample_with(changes)
        objective = trace_objective(self.f, sample, options.argnums, options.has_aux, is_scalar)
        if not is_scalar and objective.program.outputs[0].size != problem.structure.shape[0]:
            raise contract.refusal(changes)
        try:
            program, found = detect(objective.program, objective.integers, pattern.nnz)
        except TooDense:
            raise contract.refusal(changes) from None
        if (found.pattern | pattern).nnz > pattern.nnz:
            raise contract.refusal(changes)
        objective, problem = objective._replace(program=program), problem.with_detection(found)
        own = _contract(objective, problem, sample)
        try:
            return self._from_program(objective, own, problem, self.route)
        except Declined:
            return self._from_program(objective, own, problem, "auto")


def _contract(objective: Objective, problem: Problem, sample: Call) -> Contract:
    assert problem.detection is not None
    pinned = problem.detection.pinned
    return Contract(objective, pinned, sample, problem.options.argnums, problem.noun)
