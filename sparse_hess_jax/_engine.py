"""The two halves of a `SparseHessian`, and the compiled programs that join them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ._arguments import (
    NEEDS_PYTHON_VALUE,
    Call,
    Layout,
    Signature,
    has_python_integers,
    split,
    vector_gradient,
)
from ._coloring import Coloring
from ._fusion import opaque
from ._probing import Gradient, Schedule, StepRule, make_prober, on_every_device
from ._recovery import Structure, take
from ._route import Plan, Route, follow
from ._settings import Options


class Arrays(NamedTuple):
    """What lives on the device: the leaves of the pytree."""

    plan: Plan
    indices: Any
    rule: StepRule
    # The values of the integer arguments that a detected pattern rests on.
    pinned: tuple[Any, ...] = ()


@dataclass(eq=False)
class Spec:
    """What is compiled in. It is compared by identity, so `jit` never hashes a pattern."""

    grad: Callable[..., Any]
    options: Options
    coloring: Coloring
    structure: Structure
    rule: StepRule
    route: Route
    schedule: Schedule
    # Set by `prepare_hessian`, whose `grad` has `(value, aux)` as its aux.
    preparation: Any = None
    # Calls whose Python ints turned out to be shapes or flags.
    _with_fixed_integers: set[Signature] = field(default_factory=set, init=False)

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        # One cache for each engine, so that its programs go when it does.
        return jax.jit(partial(_run, self), static_argnums=(0, 1))

    def run(self, task: Callable[..., Any], arrays: Arrays, call: Call, *extra: Any) -> Any:
        """`task(self, arrays, call, *extra)`, compiled."""
        signature, traced = split(call)
        if signature not in self._with_fixed_integers:
            try:
                return self._compiled(task, signature, arrays, traced, *extra)
            except NEEDS_PYTHON_VALUE:
                if not has_python_integers(call):
                    raise
        fixed, traced = split(call, fix_integers=True)
        result = self._compiled(task, fixed, arrays, traced, *extra)
        self._with_fixed_integers.add(signature)
        return result


def _run(
    spec: Spec,
    task: Callable[..., Any],
    signature: Signature,
    arrays: Arrays,
    traced: list[Any],
    *extra: Any,
) -> Any:
    def run(arrays: Arrays, traced: list[Any], *extra: Any) -> Any:
        return task(spec, arrays, signature.join(traced), *extra)

    if spec.options.mesh is not None and task in (values_task, gradient_task, everything_task):
        return on_every_device(run, spec.options.mesh, arrays, traced, *extra)
    return run(arrays, traced, *extra)


def _setting(spec: Spec, call: Call) -> tuple[Layout, jax.Array, Gradient]:
    options, variable = spec.options, call.variable(spec.options.argnums)
    layout = Layout.of(variable)
    layout.check_size(spec.structure.n)
    if not options.is_exact:
        spec.rule.check_precision(options.method, layout.dtype, layout.eps)
    has_aux = options.has_aux or spec.preparation is not None
    gradient = vector_gradient(spec.grad, call, options.argnums, has_aux, layout)
    return layout, layout.ravel(variable), gradient


def _evaluate(spec: Spec, arrays: Arrays, call: Call) -> tuple[jax.Array, Callable[[], Any]]:
    """The stored entries, and a function that gives the gradient, the value and the aux."""
    layout, x, gradient = _setting(spec, call)
    by_terms = spec.route.split
    problems = by_terms.problems(x, call.args[1:]) if by_terms else [(gradient, x)]
    probers = [make_prober(spec.options.method, g, z, arrays.rule, layout.eps) for g, z in problems]
    values = follow(spec.route, opaque(arrays.plan), probers, spec.schedule, spec.options.mesh)
    first = probers[0]
    if first.steps is not None:
        scale, indices = first.steps / first.unit, opaque(arrays.indices)
        values /= take(scale, indices[:, 0]) * take(scale, indices[:, 1])

    def primal() -> Any:
        vector, aux = gradient(x) if by_terms else first.primal()
        return layout.unravel(vector), *(aux if spec.preparation else (None, aux))

    return values.astype(x.dtype), primal


def values_task(spec: Spec, arrays: Arrays, call: Call) -> tuple[jax.Array, Any]:
    values, primal = _evaluate(spec, arrays, call)
    return values, primal()[2] if spec.options.has_aux else None


def gradient_task(spec: Spec, arrays: Arrays, call: Call) -> tuple[jax.Array, Any, Any]:
    values, gradient, _, aux = everything_task(spec, arrays, call)
    return values, gradient, aux


def everything_task(spec: Spec, arrays: Arrays, call: Call) -> tuple[Any, ...]:
    values, primal = _evaluate(spec, arrays, call)
    return values, *primal()


def products_task(
    spec: Spec, arrays: Arrays, call: Call, directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The directions as the method scales them, and the true Hessian times those."""
    layout, x, gradient = _setting(spec, call)
    prober = make_prober(spec.options.method, gradient, x, arrays.rule, layout.eps)
    directions = directions.astype(x.dtype)
    if prober.steps is None:
        return directions, jax.lax.map(prober.probe, directions)
    rows = jax.lax.map(prober.probe, jnp.pad(directions, ((0, int(prober.has_offset)), (0, 0))))
    rows = rows[:-1] - rows[-1] if prober.has_offset else rows
    return directions * (prober.steps / prober.unit), rows / prober.unit
