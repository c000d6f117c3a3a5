"""The two halves of a `SparseHessian`, and the compiled programs that join them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from ._arguments import (
    NEEDS_PYTHON_VALUE,
    ArgNums,
    Call,
    Layout,
    Signature,
    has_python_integers,
    split,
    vector_gradient,
)
from ._coloring import Coloring
from ._probing import Prober, Schedule, StepRule, make_prober
from ._recovery import Structure, take
from ._route import Part, solve_part


class Arrays(NamedTuple):
    """What lives on the device: the leaves of the pytree."""

    part: Part
    sources: Any
    indices: Any
    rule: StepRule


@dataclass(eq=False)
class Spec:
    """What is compiled in. It is compared by identity, so `jit` never hashes a pattern."""

    grad: Callable[..., Any]
    coloring: Coloring
    structure: Structure
    method: str
    rule: StepRule
    argnums: ArgNums
    has_aux: bool
    batch_limit: int | None
    schedule: Schedule
    mesh: Mesh | None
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
    return task(spec, arrays, signature.join(traced), *extra)


def opaque(arrays: Any) -> Any:
    """Arrays that a user's `jit` closes over are constants, which XLA would fold at length."""
    return jax.lax.optimization_barrier(arrays)


def _prober(spec: Spec, arrays: Arrays, call: Call) -> tuple[Layout, jax.Array, Prober]:
    variable = call.variable(spec.argnums)
    layout = Layout.of(variable)
    layout.check_size(spec.structure.n)
    if spec.method in ("forward", "centered", "complex_step"):
        spec.rule.check_precision(spec.method, layout.dtype, layout.eps)
    x = layout.ravel(variable)
    gradient = vector_gradient(spec.grad, call, spec.argnums, spec.has_aux, layout)
    return layout, x, make_prober(spec.method, gradient, x, arrays.rule, layout.eps)


def _evaluate(spec: Spec, arrays: Arrays, call: Call) -> tuple[jax.Array, Callable[[], Any]]:
    layout, x, prober = _prober(spec, arrays, call)
    part, sources = opaque((arrays.part, arrays.sources))
    solved = solve_part(part, spec.coloring.num_colors, prober, x, spec.schedule, spec.mesh)
    values = take(solved, sources)
    if prober.steps is not None:
        scale, indices = prober.steps / prober.unit, opaque(arrays.indices)
        values /= take(scale, indices[:, 0]) * take(scale, indices[:, 1])

    def primal() -> Any:
        gradient, aux = prober.primal()
        return layout.unravel(gradient), aux

    return values, primal


def values_task(spec: Spec, arrays: Arrays, call: Call) -> tuple[jax.Array, Any]:
    values, primal = _evaluate(spec, arrays, call)
    return values, primal()[1] if spec.has_aux else None


def gradient_task(spec: Spec, arrays: Arrays, call: Call) -> tuple[jax.Array, Any, Any]:
    values, primal = _evaluate(spec, arrays, call)
    return values, *primal()


def products_task(
    spec: Spec, arrays: Arrays, call: Call, directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The directions as the method scales them, and the true Hessian times those."""
    _, x, prober = _prober(spec, arrays, call)
    directions = directions.astype(x.dtype)
    if prober.steps is None:
        return directions, jax.lax.map(prober.probe, directions)
    rows = jax.lax.map(prober.probe, jnp.pad(directions, ((0, int(prober.has_offset)), (0, 0))))
    rows = rows[:-1] - rows[-1] if prober.has_offset else rows
    return directions * (prober.steps / prober.unit), rows / prober.unit
