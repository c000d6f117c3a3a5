"""Lets `tune` try kernels on an engine that was built from a gradient and a pattern.

Such an engine normally probes: it takes one Hessian-vector product for each color. Given a sample
call, the gradient can instead be unrolled into kernels, which are scalar code for each term's
derivatives. The kernels are used only if true products of the gradient confirm them.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

from .._base.call import Call
from .._base.checks import list_some
from .._base.errors import PatternError, warn
from .._base.ownership import SampleCall
from .._base.sharding import place
from .._base.strict import is_strict
from .._program.objective import trace_objective
from .check import missing_entries_error
from .engine import Engine
from .routes.gradient_kernels import GradientKernels
from .routes.interface import RouteDeclined
from .routes.problems import HessianProblem
from .self_check import compiling_meanwhile, faults_near
from .tasks import Evaluate

Hessian = TypeVar("Hessian", bound=Engine[HessianProblem])
# The distance from x, relative to its size, of a further check. It is enough to cross most kinks.
_FAR = (2.0,)


def on_kernels(engine: Hessian, call: Call) -> Hessian | None:
    """Returns a checked copy of `engine` that runs on kernels, or None if they cannot be used.

    The copy serves only calls like `call`, until it has been passed to `with_fallback`. Raises
    `PatternError` if the pattern lacks entries that are nonzero for these arguments.
    """
    # A user who asked for finite differences may have a gradient that JAX cannot differentiate.
    if not engine._static.problem.options.is_exact:
        return None
    # The true products for the check come from `reference`, and compile in the background.
    reference = replace(engine._static, compiles_quickly=True)
    try:
        with compiling_meanwhile(reference, call):
            unrolled = _unrolled(engine, SampleCall(call))
    except Exception as error:
        if is_strict() and not isinstance(error, RouteDeclined | PatternError):
            raise
        # Probing serves any gradient, and will raise any error that the user needs to see.
        note = error.note if isinstance(error, RouteDeclined) else ""
        return _passed_over(engine, note or f"kernels were passed over, for {error!r}")

    faults = partial(
        faults_near, lambda c: unrolled._evaluate(Evaluate(), c).values, reference, call
    )
    # Every check moves x a little. This one also moves the other arguments off their zeros.
    near = faults()
    if cast(GradientKernels, unrolled._route).kernels.code.has_dropped:
        # Some terms have entries outside the pattern. That need not be a fault: the entries may
        # cancel, or the pattern may rely on their being zero for these particular arguments. So
        # they are an error if they show with the arguments as given. If they show only for other
        # arguments, or far from x, they get a warning.
        if (here := faults(moves_arguments=False)).missing:
            raise missing_entries_error(here.missing)
        elsewhere = near if near.missing else faults(distances=_FAR)
        if elsewhere.missing:
            warn(
                f"The pattern lacks entries of the Hessian, among them "
                f"{list_some(elsewhere.missing)}, counted from 0. They are zero here, but not for "
                "every x and argument. Add them, unless they will stay zero."
            )
        near = near._replace(missing=[])
    if not near.is_clean:
        return _passed_over(
            engine, "kernels were passed over, as true products do not confirm them"
        )
    return unrolled


def with_fallback(engine: Hessian, probing: Hessian) -> Hessian:
    """Makes an `engine` on kernels use the route of `probing` for calls unlike its sample."""
    route = engine._route
    if isinstance(route, GradientKernels):
        engine._route = replace(route, probing=probing._route)
    return engine


def on_probes(engine: Hessian) -> Hessian:
    """Returns a copy of `engine` without the kernels and the notes of an earlier `tune`.

    An engine whose pattern was detected, and which so has a `call_spec`, is returned as it is. Its
    kernels come from the objective, and not from `tune`.
    """
    route, problem = engine._route, copy.copy(engine._static.problem)
    if engine._static.call_spec is not None:
        return engine
    problem.notes, rebuild = (), engine._static.rebuild
    if isinstance(route, GradientKernels) and isinstance(rebuild, _Rebuild) and route.probing:
        route, rebuild = route.probing, rebuild.probing
    return engine._on(route, problem=problem, rebuild=rebuild)


def _passed_over(engine: Engine[HessianProblem], note: str) -> Any:
    """Records in the engine's `repr` why kernels are not used, and returns None."""
    engine._static.problem.notes = (note,)


def _unrolled(engine: Hessian, sample: SampleCall) -> Hessian:
    """Traces the gradient on `sample`, and returns an unchecked engine on its kernels."""
    static, options = engine._static, engine._static.problem.options
    has_aux = options.has_aux or static.has_value
    gradient = trace_objective(
        static.grad, sample.call(), options.argnums, has_aux, is_scalar=False
    )
    for size in (gradient.layout.size, gradient.program.outputs[0].size):
        if size != static.problem.structure.n:
            raise RouteDeclined
    route = GradientKernels.plan(static.problem.with_gradient(gradient), forced=False)
    return engine._on(place(route, options.mesh), rebuild=_Rebuild(static.rebuild, sample))


class _Rebuild:
    """Rebuilds a tuned engine after pickling: first the probing engine, then its kernels."""

    def __init__(
        self, probing: Callable[[str], Engine[HessianProblem]], sample: SampleCall
    ) -> None:
        self.probing, self._sample = probing, sample

    def __call__(self, route: str) -> Engine[HessianProblem]:
        """The name of the `route` is not needed, and the kernels were checked before pickling."""
        engine = self.probing("coloring")
        return with_fallback(_unrolled(engine, self._sample), engine)
