"""The computations that an engine compiles: its stored entries, and products to check them.

`StaticPart.run` calls each of these tasks inside `jit`. An *engine* is a `SparseHessian` or
`SparseJacobian`, and its *route* is the way in which it computes the entries.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._base.call import Call, Signature, split
from .._base.device import or_on_other_device, planning_for, platform
from .._base.layout import Layout
from .._base.results import vector_function, vector_gradient
from .._base.sharding import on_every_device
from .._base.varying import axes_of, varying_along
from .._base.xla import opaque
from .._coloring import BY_SUBSTITUTION
from .._probing.schemes import make_prober, single_product
from .._probing.steps import StepRule
from .._program.lapack import without_deadlock
from .routes.convex import is_projected, with_strength
from .routes.interface import EvaluationPoint, Route
from .routes.problems import Problem
from .static import StaticPart


class EngineOutput(NamedTuple):
    """The stored entries of one evaluation. The other fields are None unless asked for."""

    values: jax.Array
    gradient: Any = None
    value: jax.Array | None = None
    aux: Any = None
    indices: jax.Array | None = None


@dataclass(frozen=True)
class Evaluate:
    """The task that computes the stored entries and, if asked, the gradient and the value."""

    gradient: bool = False
    value: bool = False
    # Whether to give the entries' rows and columns, for a route that computes them in each call.
    indices: bool = False

    def __call__(self, static: StaticPart[Any], route: Route[Any], call: Call) -> EngineOutput:
        mesh = static.problem.options.mesh
        if mesh is None:
            return self._on_one_device(static, route, call)
        signature, traced = split(call)

        def on_one_device(route: Route[Any], traced: list[jax.Array]) -> EngineOutput:
            return self._on_one_device(static, route, signature.join(traced))

        return on_every_device(on_one_device, mesh, route, traced)

    def _on_one_device(
        self, static: StaticPart[Any], route: Route[Any], call: Call
    ) -> EngineOutput:
        layout, point = _point_of(static, call)
        route = opaque(route)
        values, primal = route.evaluate(static.problem, point)
        indices = route.changing_indices(static.problem, point) if self.indices else None
        values = values.astype(point.x.dtype)
        if static.route_for is not None:
            signature, traced = split(call)
            # JAX caches a trace for as long as its jitted function lives. So the trace may hold
            # only a copy of `static`, which lacks those functions.
            replanned = partial(_replanned, replace(static), signature)
            with planning_for(static.planned_for):
                values = or_on_other_device(values, replanned, traced, is_projected(route))
        if not (self.gradient or self.value or static.problem.options.has_aux):
            return EngineOutput(values, indices=indices)
        vector, aux = primal()
        value, aux = aux if static.has_value else (None, aux)
        gradient = layout.unravel(vector) if self.gradient else None
        return EngineOutput(values, gradient, value if self.value else None, aux, indices)


def _replanned(
    static: StaticPart[Any],
    signature: Signature,
    traced: list[jax.Array],
    projects: jax.Array | None,
) -> jax.Array:
    """Returns the stored entries by the route of the device that is being planned for."""
    assert static.route_for is not None
    _, point = _point_of(static, signature.join(traced))
    route = with_strength(opaque(static.route_for(platform())), projects)
    return without_deadlock(lambda: route.evaluate(static.problem, point)[0])


def true_products(
    static: StaticPart[Any], step_rule: StepRule, call: Call, directions: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Returns the directions as the method scales them, and the true matrix times each.

    The products use neither the pattern nor a route. With `"vjp"`, they are products with the
    matrix's transpose.
    """
    _, point = _point_of(static, call)
    method = static.problem.product_method
    directions = directions.astype(point.x.dtype)
    if static.compiles_quickly and len(directions) == 1 and method in ("exact", "jvp"):
        product = single_product(point.gradient, point.x, directions[0])
        if product is not None:
            return directions, product[None]
    prober = make_prober(method, point.gradient, point.x, step_rule, point.eps)
    if prober.steps is None and len(directions) == 1:
        return directions, prober.probe(directions[0])[None]
    if prober.steps is None:
        return directions, jax.lax.map(prober.probe, directions)
    rows = jax.lax.map(prober.probe, jnp.pad(directions, ((0, int(prober.has_offset)), (0, 0))))
    rows = rows[:-1] - rows[-1:] if prober.has_offset else rows
    return directions * (prober.steps / prober.unit)[None], rows / prober.unit


def _point_of(static: StaticPart[Any], call: Call) -> tuple[Layout, EvaluationPoint]:
    """Returns the layout of x, and the call as a route takes it, with x as one flat vector."""
    problem, options = static.problem, static.problem.options
    variable = call.variable(static.argnums)
    layout = Layout.of(variable)
    layout.check_size(problem.structure.shape[1])
    if not options.is_exact:
        problem.step_rule.check_precision(options.method, layout.dtype, layout.eps)
        _warn_of_adding_errors(problem, layout)
    has_aux = options.has_aux or static.has_value
    if problem.order == 2:
        gradient = vector_gradient(static.grad, call, static.argnums, has_aux, layout)
    else:
        rows = problem.structure.shape[0]
        gradient = vector_function(static.grad, call, static.argnums, layout, rows)
    x = layout.ravel(variable)

    def results() -> Any:
        vector, aux = gradient(x)
        return vector, aux[0] if static.has_value else None

    # Inside `shard_map`, x is marked as varying wherever the results vary, so that each device gets
    # the derivatives of its own value.
    return layout, EvaluationPoint(varying_along(axes_of(results), x), layout.eps, gradient, call)


def _warn_of_adding_errors(problem: Problem, layout: Layout) -> None:
    """Warns if substitution would add up the errors of finite differences in low precision."""
    cancels = problem.options.method in ("forward", "centered")
    is_coarse = layout.eps > jnp.finfo(jnp.float64).eps
    if cancels and is_coarse and problem.options.coloring in BY_SUBSTITUTION:
        warnings.warn(
            f"The {problem.options.coloring} coloring adds up the errors of differences, which in "
            "float32 can cost two of the few digits that they have. Use coloring='star', an "
            "exact method, or float64.",
            stacklevel=2,
        )
