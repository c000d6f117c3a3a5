"""Newton's equations for the barrier problem, reduced to the variables and the constraints.

The bounds' multipliers and the unknowns `s`, `p` and `q` meet only diagonal blocks, so they are
eliminated by hand. What is left is the KKT matrix plus a diagonal, whose structure never changes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .barrier import Barrier


class Direction(NamedTuple):
    """A step in the unknowns and in the equations' multipliers."""

    w: jax.Array
    y: jax.Array


class Factored(NamedTuple):
    """A factor, with the shifts that were added for the unknowns and taken for the equations."""

    numbers: jax.Array
    primal_shift: jax.Array
    dual_shift: jax.Array


@dataclass(frozen=True)
class NewtonSystem:
    barrier: Barrier
    # The entries of the scaled KKT matrix, and what each unknown adds to its Hessian's diagonal.
    values: jax.Array
    curvatures: jax.Array
    # The gradient of the barrier problem's Lagrangian in the unknowns.
    gradient: jax.Array

    def factored(self, primal_shift: jax.Array, dual_shift: jax.Array) -> Factored:
        """A shift of NaN skips the work."""
        barrier, problem = self.barrier, self.barrier.problem
        of_x = jnp.where(problem.is_free, barrier.split(self.curvatures)[0] + primal_shift, 1)
        give = barrier.split(self._compliances(primal_shift))[1].sum(axis=0) + dual_shift
        shift = jnp.concatenate([of_x, jnp.where(problem.is_ignored, -1, -give)])
        shift = jnp.where(jnp.isnan(primal_shift), jnp.nan, shift)
        matrix = problem.functions.kkt_matrix(self.values, shift)
        numbers = matrix.analysis.ldl.factor(matrix.values, matrix.shift, matrix.eps)
        return Factored(numbers, primal_shift, dual_shift)

    def inertia(self, factored: Factored) -> jax.Array:
        return self.barrier.problem.functions.analysis.ldl.inertia(factored.numbers)

    def solve(self, factored: Factored, residual: jax.Array) -> Direction:
        """Returns the step that removes this residual, or NaN if the factor failed."""
        barrier, n = self.barrier, self.barrier.problem.n
        compliances = self._compliances(factored.primal_shift)
        rows = barrier.gathered(compliances * self.gradient) - residual
        ldl = barrier.problem.functions.analysis.ldl
        solution = ldl.solve(factored.numbers, jnp.concatenate([-self.gradient[:n], rows]))
        rest = -compliances[n:] * (self.gradient[n:] + barrier.spread(solution[n:]))
        return Direction(jnp.concatenate([solution[:n], rest]), solution[n:])

    def _compliances(self, primal_shift: jax.Array) -> jax.Array:
        """Returns the inverse curvatures, which are zero for a fixed unknown."""
        least = float(jnp.finfo(self.curvatures.dtype).tiny) ** 0.5
        curvatures = jnp.maximum(self.curvatures + primal_shift, least)
        return jnp.where(self.barrier.is_free, 1 / curvatures, 0)
