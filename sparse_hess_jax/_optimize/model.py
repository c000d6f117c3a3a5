"""The quadratic model at a point, as it acts on the variables that Newton's step may move."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.batching import computed_if
from .._base.dtypes import underflow_limit
from .._base.xla import take
from .._linalg.matrix import Matrix
from .bounds import Box
from .line_search import Iterate

# A scale keeps at least this share of its last value, since a diagonal entry may be passing through
# zero.
_MEMORY = 0.5
# A scale is at most this multiple of its diagonal entry. A larger one would freeze its variable.
_STALE = 100.0


class QuadraticModel(NamedTuple):
    """The gradient and the Hessian in the free variables, which are neither active nor ignored.

    A variable is active if it lies on a bound or is about to reach one (Bertsekas 1982). It then
    takes a scaled gradient step in place of Newton's. Variables that are not free have zeros in
    `gradient` and `diagonal`. In `matrix` they have only their scales, on the diagonal.
    """

    matrix: Matrix
    gradient: jax.Array
    diagonal: jax.Array
    # A positive size of curvature for each variable, which stands in for the variable's units.
    scales: jax.Array
    is_free: jax.Array
    # The variables whose slope, and whole row of the Hessian, are zero.
    is_ignored: jax.Array

    @classmethod
    def at(
        cls, point: Iterate, matrix: Matrix, box: Box | None, earlier: jax.Array
    ) -> "QuadraticModel":
        """Returns the model at `point`, whose Hessian is `matrix`. `earlier` is the last scales."""
        diagonal, gradient = matrix.diagonal(), point.gradient
        if point.offset is not None:
            # A nonzero offset marks a variable on a bound where the slope is infinite, as that of
            # `sqrt` is at 0. Its curvature says nothing about a real step. An infinite diagonal
            # entry puts the variable in the active set, and gives it no scale of its own.
            diagonal = jnp.where(point.offset != 0, jnp.inf, diagonal)
        scales = _scales(diagonal, gradient, earlier)
        is_ignored = _is_ignored(matrix, diagonal, gradient)
        is_free = ~is_ignored
        if box is not None:
            is_free &= ~box.active_set(point.x, gradient, diagonal, scales)
            matrix = restricted(matrix, is_free)
        matrix = replace(matrix, shift=jnp.where(is_free, matrix.shift, scales))
        gradient, diagonal = (jnp.where(is_free, vector, 0) for vector in (gradient, diagonal))
        return cls(matrix, gradient, diagonal, scales, is_free, is_ignored)

    def squared_norm(self, vector: jax.Array) -> jax.Array:
        """Returns the squared norm of `vector`, weighted by the scales to have the units of `f`."""
        return jnp.sum(self.scales * vector * vector)

    def curvature(self, vector: jax.Array) -> jax.Array:
        return jnp.sum(vector * (self.matrix @ vector))


def restricted(matrix: Matrix, is_free: jax.Array) -> Matrix:
    """Returns `matrix` with zeros in the rows and columns of the variables that are not free.

    A bound may have made those entries infinite.
    """
    is_kept = take(is_free, matrix.rows) & take(is_free, matrix.cols)
    update = matrix.update
    if update is not None:
        update = update._replace(basis=jnp.where(is_free[None], update.basis, 0))
    return replace(matrix, values=jnp.where(is_kept, matrix.values, 0), update=update)


def least_curvature(gradient: jax.Array) -> jax.Array:
    """Returns, for each variable, the curvature below which its squared step would overflow."""
    # The limit is the root of the smallest normal number, so its inverse square is still finite.
    return underflow_limit(gradient.dtype) * jnp.abs(gradient)


def _scales(diagonal: jax.Array, gradient: jax.Array, earlier: jax.Array) -> jax.Array:
    """Returns a positive scale for each variable, from the diagonal and the `earlier` scales."""
    size, kept = jnp.where(jnp.isfinite(diagonal), jnp.abs(diagonal), 0), _MEMORY * earlier
    scales = jnp.where(size > 0, jnp.clip(kept, size, _STALE * size), kept)
    is_curved = scales > least_curvature(gradient)

    def filled() -> jax.Array:
        # A variable with no curvature gets the mean of all the curvatures, its own zero included.
        # If no variable has any, it gets the steepest slope.
        mean, steepest = jnp.mean(jnp.where(is_curved, scales, 0)), jnp.max(jnp.abs(gradient))
        default_scale = jnp.where(mean > 0, mean, jnp.where(steepest > 0, steepest, 1))
        return jnp.where(is_curved, scales, default_scale)

    return computed_if(~is_curved.all(), filled, scales)


def _is_ignored(matrix: Matrix, diagonal: jax.Array, gradient: jax.Array) -> jax.Array:
    is_idle = (diagonal == 0) & (gradient == 0)
    return computed_if(
        is_idle.any(), lambda: is_idle & (matrix.absolute() @ jnp.ones_like(diagonal) == 0), is_idle
    )
