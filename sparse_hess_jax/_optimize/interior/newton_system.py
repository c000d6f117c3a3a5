"""Newton's equations for the barrier problem, reduced to the variables and the constraints.

The bounds' multipliers and the slacks meet only diagonal blocks, so they are eliminated by hand.
What is left is the KKT matrix plus a diagonal, whose structure never changes.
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
        give = self._compliances(primal_shift) + barrier.phase.give + dual_shift
        shift = jnp.concatenate([of_x, jnp.where(problem.is_ignored, -1, -give)])
        shift = jnp.where(jnp.isnan(primal_shift), jnp.nan, shift)
        # Where the residual's norm is not convex, a step of Gauss and Newton goes much further than
        # one with a large shift.
        is_linearized = barrier.phase.is_restoring & (primal_shift > 0)
        is_curvature = (
            jnp.arange(self.values.size, dtype=jnp.int32) < problem.functions.hessian_size
        )
        values = jnp.where(is_linearized & is_curvature, 0, self.values)
        matrix = problem.functions.kkt_matrix(values, shift)
        numbers = matrix.analysis.ldl.factor(matrix.values, matrix.shift, matrix.eps)
        return Factored(numbers, primal_shift, dual_shift)

    def inertia(self, factored: Factored) -> jax.Array:
        return self.barrier.problem.functions.analysis.ldl.inertia(factored.numbers)

    def solve(self, factored: Factored, residual: jax.Array) -> Direction:
        """Returns the step that removes this residual, or NaN if the factor failed."""
        barrier, n = self.barrier, self.barrier.problem.n
        compliances = self._compliances(factored.primal_shift)
        rows = -compliances * self.gradient[n:] - residual
        ldl = barrier.problem.functions.analysis.ldl
        solution = ldl.solve(factored.numbers, jnp.concatenate([-self.gradient[:n], rows]))
        of_slacks = compliances * (solution[n:] - self.gradient[n:])
        return Direction(jnp.concatenate([solution[:n], of_slacks]), solution[n:])

    def _compliances(self, primal_shift: jax.Array) -> jax.Array:
        """Returns the slacks' inverse curvatures, which are zero for an equation."""
        least = float(jnp.finfo(self.curvatures.dtype).tiny) ** 0.5
        curvatures = jnp.maximum(self.barrier.split(self.curvatures)[1] + primal_shift, least)
        return jnp.where(self.barrier.split(self.barrier.is_free)[1], 1 / curvatures, 0)
