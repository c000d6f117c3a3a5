"""A symmetric low-rank update, and the correction that it makes to a Cholesky factorization.

Let `A = L @ L.T`, and let `W = basis @ inv(L).T` be the *whitened* basis. Then
`A + basis.T @ core @ basis` equals `L @ (I + W.T @ core @ W) @ L.T`. The matrix in the middle is
the *correction*.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

# A matrix product at full precision. The default has reduced precision on some accelerators.
times = partial(jnp.matmul, precision="highest")
# A pivot counts as rounding error if it is below this power of eps, relative to the magnitudes of
# the terms that were summed into its diagonal entry.
_SINGULAR_POWER = 0.75


class LowRank(NamedTuple):
    """The matrix `basis.T @ core @ basis`, where `basis` has few rows.

    Any direction in which this matrix adds curvature has a component along some row in the first
    half of `basis`.
    """

    basis: jax.Array
    core: jax.Array

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        return times(times(self.core, times(self.basis, vector)), self.basis)

    def diagonal(self) -> jax.Array:
        return jnp.sum(self.basis * times(self.core, self.basis), axis=0)


class Correction(NamedTuple):
    """The matrix `I + W.T @ core @ W`, factored by way of `W = R.T @ Q` with orthonormal rows `Q`.

    It equals `lower @ lower.T` in the span of `Q`, and the identity outside that span. Since `R` is
    triangular, a very large term does not spoil the digits of the others, as it would in Woodbury's
    own formula.
    """

    q: jax.Array
    r: jax.Array
    # This Cholesky factor is NaN unless the correction is positive definite.
    lower: jax.Array

    @classmethod
    def of(cls, whitened: jax.Array, core: jax.Array, eps: float) -> "Correction":
        """Factors the correction for the basis `whitened`. `eps` is the data's rounding unit."""
        q, r = jnp.linalg.qr(whitened.T)
        lower = jnp.linalg.cholesky(jnp.eye(len(r), dtype=r.dtype) + times(times(r, core), r.T))
        terms = 1 + LowRank(jnp.abs(r.T), jnp.abs(core)).diagonal()
        is_definite = jnp.all(jnp.diag(lower) ** 2 > eps**_SINGULAR_POWER * terms)
        return cls(q.T, r, jnp.where(is_definite, lower, jnp.nan))

    def within(self, b: jax.Array) -> jax.Array:
        """Solves within the span of `Q`. Both `b` and the result are in the coordinates of `Q`."""
        return cho_solve((self.lower, True), b)

    def solve(self, b: jax.Array) -> jax.Array:
        inside = times(self.q, b)
        return b + times(self.within(inside) - inside, self.q)

    def correlate(self, white: jax.Array) -> jax.Array:
        """Turns independent standard normals into a draw whose precision is the correction."""
        inside = times(self.q, white)
        scaled = solve_triangular(self.lower, inside, trans="T", lower=True)
        return white + times(scaled - inside, self.q)

    def log_determinant(self) -> jax.Array:
        return 2 * jnp.sum(jnp.log(jnp.diag(self.lower)))
