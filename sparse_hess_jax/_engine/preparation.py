"""The steps from a function to a checked engine, for `prepare_hessian` and `prepare_jacobian`.

The function is traced, its pattern is detected, and a route to its entries is planned. The engine's
matrix is then compared with products that are taken from the function itself. An *engine* is a
`SparseHessian` or `SparseJacobian`, and a *route* is a way to compute its stored entries.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from .._base.call import Call
from .._base.checks import check_choice
from .._base.device import planning_for
from .._base.errors import warn
from .._base.log import stage
from .._base.ownership import SampleCall
from .._base.sharding import place
from .._base.xla import is_traced
from .._detection.detect import detect
from .._detection.sparsity import TooDense
from .._program.objective import Objective, trace_objective
from .call_spec import CallSpec, ChangedArguments
from .check_result import AT_A_START, CheckResult
from .choice import check_route, plan_route
from .dynamic.problem import DynamicProblem, read_dynamic
from .dynamic.route import DynamicRoute
from .engine import Engine
from .reading import read_objective
from .routes.coloring import ColoringRoute
from .routes.interface import Route, RouteDeclined
from .routes.kernels import KernelRoute
from .routes.options import Options, checked_dynamic_argnums
from .routes.pinned import index_arguments, narrowed
from .routes.problems import HessianProblem, JacobianProblem, Problem
from .self_check import PASSES, compiling_meanwhile, faults_near
from .snapshot import snapshot
from .static import StaticPart

Prepared = TypeVar("Prepared", bound=Engine[Any])
# The most engines that are cached for calls which needed a new trace. Each holds a route's arrays,
# and a loop over a Python int argument would otherwise add engines without end.
_RETRACED_ENGINES_KEPT = 16


@dataclass(frozen=True)
class MatrixKind(Generic[Prepared]):
    """The parts of the preparation that differ between a Hessian and a Jacobian."""

    engine: type[Prepared]
    problem: type[HessianProblem] | type[JacobianProblem]
    # The names that `**options` may hold, and the allowed values of the option `method`.
    options: Collection[str]
    methods: Collection[str]
    # Takes `f`, and returns the function whose Jacobian is wanted, with `(value, aux)` as its aux.
    function: Callable[[Callable[..., Any], Options], Callable[..., Any]]
    # Takes a user's pattern, `f` and the sample call. Returns the problem, and a copy of the
    # pattern for the engine to keep.
    with_pattern: Callable[[Any, Callable[..., Any], Call, Options], tuple[Problem, Any]]

    def prepare(
        self,
        f: Callable[..., Any],
        sample: Call,
        *,
        pattern: Any,
        route: str,
        native: bool,
        max_entries: int | None,
        check: object,
        dynamic_argnums: Any,
        options: dict[str, Any],
    ) -> Prepared:
        """Returns the engine for `f`. The arguments are those of the public function."""
        check_route(self.problem, route)
        for name in options:
            check_choice("option", name, self.options)
        check_choice("method", options.get("method", "jvp"), self.methods)
        checked = Options.checked(**options, native=native)
        checked = checked._replace(method=options.get("method", "exact"))

        needs_probes = pattern is not None or route == ColoringRoute.name or not checked.is_exact
        if checked.convex and needs_probes:
            raise ValueError(
                "convex= projects each term's Hessian, but pattern=, route='coloring' and a method "
                "of differences see only the sum of the terms. Drop them."
            )
        dynamic = checked_dynamic_argnums(dynamic_argnums, sample, checked.argnums)
        sample = sample.with_arrays_at(dynamic)
        objective: Objective | None
        problem: Problem
        if dynamic and (pattern is not None or not checked.is_exact):
            raise ValueError(
                "dynamic_argnums needs detection and an exact method. Drop pattern= and method=."
            )
        if dynamic:
            objective, problem = read_dynamic(
                self.problem, f, sample, dynamic, checked, max_entries
            )
        elif pattern is None:
            unrolls = route in ("auto", KernelRoute.name) and checked.is_exact
            read = read_objective(self.problem, f, sample, checked, max_entries, unrolls)
            objective, detection, unrolled = read
            problem = self.problem(detection.pattern, checked, detection)
            problem.unrolled = unrolled
        else:
            objective, (problem, pattern) = None, self.with_pattern(pattern, f, sample, checked)
        keywords = {"pattern": pattern, "native": native, "max_entries": max_entries}
        keywords["dynamic_argnums"] = dynamic
        prepare_again = functools.partial(
            self.prepare, f, **keywords, check=False, options=checked.as_given(options)
        )
        rebuild = functools.partial(_rebuild, prepare_again, SampleCall(sample))
        preparation = _Preparation(self.engine, f, self.function(f, checked), route, rebuild)
        if not check:
            return preparation.build(objective, problem, sample)
        return preparation.build_and_check(objective, problem, sample, check)


@dataclass(frozen=True)
class _Preparation(Generic[Prepared]):
    """Builds the engines for one function: the first, and those for calls that need a new trace.

    An engine keeps this object, so it must hold none of the caller's arrays.
    """

    kind: type[Prepared]
    f: Callable[..., Any]
    # This is like `StaticPart.grad`, but always calls `f` itself and not its traced program.
    grad: Callable[..., Any]
    route: str
    rebuild: Callable[[str], Prepared]

    def build(self, objective: Objective | None, problem: Problem, sample: Call) -> Prepared:
        """Returns an unchecked engine. `objective` is None if the user gave the pattern."""
        if objective is None:
            static = StaticPart(problem, self.grad, self.rebuild, has_value=True)
            return self.kind(static, plan_route(problem, self.route), problem.indices)
        call_spec = _call_spec(objective, problem, sample)
        engine = self._from_program(objective, call_spec, problem, self.route)
        retrace = functools.partial(self._retraced, call_spec, problem)
        engine._static.retraced = functools.lru_cache(_RETRACED_ENGINES_KEPT)(retrace)
        return engine

    def build_and_check(
        self, objective: Objective | None, problem: Problem, sample: Call, check: object
    ) -> Prepared:
        """Returns an engine, and warns if it disagrees with true products of `f`.

        If `"auto"` chose a route that fails the check, the coloring route takes its place.
        """
        reference = StaticPart(
            problem, self.grad, self.rebuild, has_value=True, compiles_quickly=True
        )

        # A user will call the engine itself, but a solver only compiles it into its own loop.
        passes = PASSES if check == AT_A_START else 0

        def outcome_of(engine: Prepared) -> CheckResult:
            with stage("checking the engine"):
                if is_traced(sample):
                    return CheckResult()
                reference.problem, values_at = snapshot(engine, sample, passes)
                return faults_near(values_at, reference, sample)

        with compiling_meanwhile(reference, sample):
            engine = self.build(objective, problem, sample)
            # The check will meet any error again.
            with contextlib.suppress(Exception), stage("compiling the engine"):
                engine._compile(sample, passes)
        outcome, route = outcome_of(engine), engine._route.name
        warning = outcome.warning(problem, check)
        may_probe = self.route == "auto" and not problem.options.convex
        if outcome.blames_the_route and may_probe and route != ColoringRoute.name:
            # Probing may need more colors than the limits allow. The first warning then stands.
            with contextlib.suppress(ValueError):
                engine = replace(self, route=ColoringRoute.name).build(objective, problem, sample)
                problem.notes += (f"the route {route!r} failed the check",)
                warning = outcome_of(engine).warning(problem, check) or outcome.warning_of_probing(
                    problem, route
                )
        engine._static.was_not_compared = bool(outcome.obstacle)
        engine._static.needs_xla = reference.needs_xla
        if warning:
            warn(warning)
        return engine

    def _from_program(
        self, objective: Objective, call_spec: CallSpec, problem: Problem, route: str
    ) -> Prepared:
        """Returns an engine that evaluates the traced `objective` on the named route."""
        static = StaticPart(
            problem,
            objective.vector,
            self.rebuild,
            has_value=True,
            call_spec=call_spec,
            dynamic_argnums=problem.dynamic_argnums if isinstance(problem, DynamicProblem) else (),
            route_is_free=route == "auto" and not problem.options.convex,
        )
        pinned = place(tuple(map(narrowed, call_spec.pinned.values())), problem.options.mesh)
        if route != ColoringRoute.name and problem.options.mesh is None:
            static.route_for = functools.cache(functools.partial(_route_for, problem, route))
        return self.kind(static, _planned(problem, route), problem.indices, pinned)

    def _retraced(
        self, call_spec: CallSpec, problem: Problem, changes: ChangedArguments, x64: bool
    ) -> Prepared:
        """Returns an engine with the same structure, for a call that needs a new trace.

        Raises `PatternError` if the new trace has entries outside the prepared pattern. `x64` says
        whether 64-bit mode is on, and serves only as a part of the cache's key.
        """
        options, is_scalar = problem.options, problem.order == 2
        sample = call_spec.sample_with(changes)
        objective = trace_objective(self.f, sample, options.argnums, options.has_aux, is_scalar)
        if not is_scalar and objective.program.outputs[0].size != problem.structure.shape[0]:
            raise call_spec.refusal(changes)
        if isinstance(problem, DynamicProblem):
            objective, problem = problem.for_another_trace(objective, sample)
            new_spec = _call_spec(objective, problem, sample)
            return self._from_program(objective, new_spec, problem, self.route)
        pattern = problem.pattern
        program, integers = objective.program, objective.integers
        kept = index_arguments(program.first_result(), integers) if options.convex else {}
        try:
            program, detection = detect(program, integers, pattern.nnz, kept=kept)
        except TooDense:
            raise call_spec.refusal(changes) from None
        if (detection.pattern | pattern).nnz > pattern.nnz:
            raise call_spec.refusal(changes)
        objective, problem = objective._replace(program=program), problem.with_detection(detection)
        new_spec = _call_spec(objective, problem, sample)
        try:
            return self._from_program(objective, new_spec, problem, self.route)
        except RouteDeclined:
            return self._from_program(objective, new_spec, problem, "auto")


def _planned(problem: Problem, route: str) -> Route[Any]:
    plan: Any = DynamicRoute.named if problem.is_dynamic else plan_route
    return plan(problem, route)


def _route_for(problem: Problem, route: str, platform: str) -> Route[Any]:
    # Planning adds notes to its problem, which are not meant for the engine's own `repr`.
    with planning_for(platform):
        return _planned(copy.copy(problem), route)


def _rebuild(prepare: Callable[..., Prepared], sample: SampleCall, route: str) -> Prepared:
    return prepare(sample.call(), route=route)


def _call_spec(objective: Objective, problem: Problem, sample: Call) -> CallSpec:
    assert problem.detection is not None
    pinned = problem.detection.pinned
    return CallSpec(objective, pinned, sample, problem.options.argnums, problem.noun)
