"""What `prepare_hessian` and `prepare_jacobian` share: from a problem to a checked engine."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from .._base.call import Call
from .._base.errors import users_level
from .._base.ownership import SampleCall
from .._base.sharding import place
from .._detection.detect import detect
from .._detection.sparsity import TooDense
from .._program.objective import Objective, trace_objective
from .choice import plan_route
from .contract import Changes, Contract
from .engine import Engine
from .routes.coloring import ColoringRoute
from .routes.interface import Declined
from .routes.pinned import narrowed
from .routes.problems import Problem
from .self_check import compiling_meanwhile, faults_near
from .static import Static
from .tasks import Evaluate
from .verdict import Verdict

Prepared = TypeVar("Prepared", bound=Engine[Any])
# Each holds a route's arrays, and a loop over Python ints would make them without end.
_RETRACED_ENGINES_KEPT = 16


@dataclass(frozen=True)
class Preparation(Generic[Prepared]):
    """An engine keeps it, so it holds none of the caller's arrays."""

    kind: type[Prepared]
    f: Callable[..., Any]
    # As `Static.grad`, from `f` itself and not from its trace.
    grad: Callable[..., Any]
    route: str
    rebuild: Callable[[str], Prepared]

    @classmethod
    def of(
        cls,
        kind: type[Prepared],
        prepare: Callable[..., Prepared],
        f: Callable[..., Any],
        grad: Callable[..., Any],
        route: str,
        sample: Call,
        keywords: dict[str, Any],
    ) -> "Preparation[Prepared]":
        """`prepare` is the public function that was called, with these `keywords`."""
        rebuild = functools.partial(_rebuild, prepare, f, SampleCall(sample), keywords)
        return cls(kind, f, grad, route, rebuild)

    def with_pattern(self, problem: Problem, sample: Call, check: object) -> Prepared:
        def build(preparation: Preparation[Prepared]) -> Prepared:
            static = Static(problem, self.grad, self.rebuild, has_value=True)
            return self.kind(static, plan_route(problem, preparation.route), problem.indices)

        return self._checked(problem, build, sample, check)

    def with_detection(
        self, objective: Objective, problem: Problem, sample: Call, check: object
    ) -> Prepared:
        def build(preparation: Preparation[Prepared]) -> Prepared:
            contract = _contract(objective, problem, sample)
            engine = preparation._from_program(objective, contract, problem, preparation.route)
            retrace = functools.partial(preparation._retraced, contract, problem)
            engine._static.retraced = functools.lru_cache(_RETRACED_ENGINES_KEPT)(retrace)
            return engine

        return self._checked(problem, build, sample, check)

    def _checked(
        self,
        problem: Problem,
        build: Callable[["Preparation[Prepared]"], Prepared],
        sample: Call,
        check: object,
    ) -> Prepared:
        if not check:
            return build(self)
        reference = Static(problem, self.grad, self.rebuild, has_value=True, runs_once=True)

        def verdict_on(engine: Prepared) -> Verdict:
            return faults_near(lambda c: engine._evaluate(Evaluate(), c).values, reference, sample)

        with compiling_meanwhile(reference, sample):
            engine = build(self)
        verdict, route = verdict_on(engine), engine._route.name
        warning = verdict.warning(problem, check)
        if verdict.blames_the_route and self.route == "auto" and route != ColoringRoute.name:
            # Probing may need more colors than the limits allow. The first warning then stands.
            with contextlib.suppress(ValueError):
                engine = build(replace(self, route=ColoringRoute.name))
                problem.notes += (f"the route {route!r} failed the check",)
                warning = verdict_on(engine).warning(problem, check) or verdict.warning_of_probing(
                    problem, route
                )
        if warning:
            warnings.warn(warning, stacklevel=users_level())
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


def _rebuild(
    prepare: Callable[..., Prepared],
    f: Callable[..., Any],
    sample: SampleCall,
    keywords: dict[str, Any],
    route: str,
) -> Prepared:
    x, *args = sample.call().args
    return prepare(f, x, args, route=route, check=False, **keywords)


def _contract(objective: Objective, problem: Problem, sample: Call) -> Contract:
    assert problem.detection is not None
    pinned = problem.detection.pinned
    return Contract(objective, pinned, sample, problem.options.argnums, problem.noun)
