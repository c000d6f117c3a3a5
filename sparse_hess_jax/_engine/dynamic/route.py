"""Computes the entries of the inner function's matrix, and translates their rows and columns."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.sharding import place
from ..._base.xla import Array, take, unfused
from ..._probing.schemes import Primal
from ..choice import plan_route
from ..guard import changed_if
from ..routes.interface import EvaluationPoint, Route
from .part import Part
from .problem import DynamicProblem, Parts


class _Translation(NamedTuple):
    """The inputs of the inner function, and what its variables and results stand for."""

    inputs: list[jax.Array]
    rows: jax.Array
    cols: jax.Array
    # For these two, see `Sources`.
    is_kept: jax.Array
    are_all_kept: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DynamicRoute(Route[DynamicProblem]):
    """Evaluates a `DynamicProblem`. Its name is that of the inner function's route."""

    parts: Parts
    # The row and the column of each entry of the inner matrix.
    inner_indices: Array

    @classmethod
    def named(cls, problem: DynamicProblem, name: str) -> Self:
        """Returns the route whose parts all take the route called `name`."""

        def planned(part: Part) -> Part:
            is_offered = name != "terms" or part.problem.order == 2
            return Part(part.problem, plan_route(part.problem, name if is_offered else "auto"))

        parts = problem.parts.map(planned)
        inner = parts.inner.route
        assert inner is not None
        route = cls(inner.probes, inner.schedule, parts, parts.inner.problem.indices)
        return place(route, problem.options.mesh)

    @classmethod
    def plan(cls, problem: DynamicProblem, forced: bool) -> Self:
        return cls.named(problem, "auto")

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._inner.name

    @property
    def _inner(self) -> Route[Any]:
        assert self.parts.inner.route is not None
        return self.parts.inner.route

    def evaluate(self, problem: DynamicProblem, point: EvaluationPoint) -> tuple[jax.Array, Primal]:
        translation = self._translation(problem, point)
        values = self.parts.inner.values(translation.inputs[0], translation.inputs[1:])
        if problem.options.triangle != "full":
            values = _scaled(values, self._counts_in_triangle(problem, translation))
        elif problem.order == 2 or problem.product_method == "vjp":
            # The variables that reverse mode sees are a Hessian's rows, and a Jacobian's columns.
            side = 0 if problem.order == 2 else 1
            operands = ~translation.are_all_kept, translation.is_kept, self.inner_indices
            values = changed_if(partial(_only_kept, side), values, *operands)
        return values, lambda: point.gradient(point.x)

    def changing_indices(self, problem: DynamicProblem, point: EvaluationPoint) -> jax.Array:
        translation = self._translation(problem, point)
        # XLA would otherwise work out the translation anew for each entry.
        if problem.order == 1:
            both = unfused(jnp.append, translation.rows, translation.cols)
            return take(both, self.inner_indices + np.array([[0, translation.rows.size]], np.int32))
        indices, triangle = (
            unfused(take, translation.cols, self.inner_indices),
            problem.options.triangle,
        )
        if triangle == "full":
            return indices
        ends = [indices.max(axis=1), indices.min(axis=1)]
        return jnp.stack(ends if triangle == "lower" else ends[::-1], axis=1)

    def describe(self, problem: DynamicProblem) -> str:
        inner = self.parts.inner.problem
        return "; ".join(["dynamic indices", self._inner.describe(inner), *inner.notes])

    def _translation(self, problem: DynamicProblem, point: EvaluationPoint) -> _Translation:
        program = problem.program
        x = point.x.astype(program.inputs[0].dtype)
        inputs, cols = [x, *program.as_arguments(point.call.args[1:])], _range(x.size)
        is_kept, are_all_kept = jnp.ones(x.size, bool), jnp.array(True)
        for reads in self.parts.reads:
            inputs, sources = reads.extend(inputs)
            cols = jnp.append(cols, take(cols, sources.variables))
            is_kept = jnp.append(is_kept, take(is_kept, sources.variables) & sources.is_kept)
            are_all_kept &= sources.are_all_kept
        rows = _range(problem.structure.shape[0])
        if self.parts.sums:
            inputs, further = self.parts.sums.extend(inputs)
            rows = jnp.append(rows, further)
        return _Translation(inputs, rows, cols, is_kept, are_all_kept)

    def _counts_in_triangle(self, problem: DynamicProblem, translation: _Translation) -> jax.Array:
        """Returns how many of each entry and its mirror image fall into the stored triangle."""
        own, mirror = jnp.asarray(self.inner_indices).T
        cols, is_kept = unfused(lambda *arrays: arrays, translation.cols, translation.is_kept)
        row, col = (take(cols, side) for side in (own, mirror))
        side = row - col if problem.options.triangle == "lower" else col - row
        has_own = take(is_kept, own) & (side >= 0)
        has_mirror = take(is_kept, mirror) & (side <= 0) & (own != mirror)
        return has_own.astype(np.int8) + has_mirror.astype(np.int8)


def _range(count: int) -> jax.Array:
    return jnp.arange(count, dtype=np.int32)


def _only_kept(
    side: int, values: jax.Array, is_needed: jax.Array, is_kept: jax.Array, indices: jax.Array
) -> jax.Array:
    """Sets to zero the entries whose row (`side` 0) or column (`side` 1) is not kept."""
    return _scaled(values, take(is_kept | ~is_needed, indices[:, side]))


def _scaled(values: jax.Array, counts: jax.Array) -> jax.Array:
    """Returns `values * counts`, which is zero where the count is, even for a value that is NaN."""
    return jnp.where(counts.astype(bool), values * counts.astype(values.dtype), 0)
