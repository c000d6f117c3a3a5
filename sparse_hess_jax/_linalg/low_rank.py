"""A symmetric matrix of low rank, and what it does to a factor."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

# The default runs at reduced precision on some accelerators.
times = partial(jnp.matmul, precision="highest")
# A pivot below this power of eps, beside the terms that it is left from, is their rounding.
_SINGULAR_POWER = 0.75


class LowRank(NamedTuple):
    """`basis.T @ core @ basis`. The first half of the rows reach any direction that it stiffens."""

    basis: jax.Array
    core: jax.Array

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        return times(times(self.core, times(self.basis, vector)), self.basis)

    def diagonal(self) -> jax.Array:
        return jnp.sum(self.basis * times(self.core, self.basis), axis=0)


class Correction(NamedTuple):
    """`I + W.T @ core @ W`, for a whitened basis `W = R.T @ Q` and orthonormal rows `Q`.

    That is the identity but in the span of `Q`, where it is `lower @ lower.T`. A stiff term spoils
    no other digits, as it would in Woodbury's own formula, since `R` is triangular.
    """

    q: jax.Array
    r: jax.Array
    # NaN unless it is positive definite.
    lower: jax.Array

    @classmethod
    def of(cls, whitened: jax.Array, core: jax.Array, eps: float) -> "Correction":
        q, r = jnp.linalg.qr(whitened.T)
        lower = jnp.linalg.cholesky(jnp.eye(len(r), dtype=r.dtype) + times(times(r, core), r.T))
        terms = 1 + LowRank(jnp.abs(r.T), jnp.abs(core)).diagonal()
        is_definite = jnp.all(jnp.diag(lower) ** 2 > eps**_SINGULAR_POWER * terms)
        return cls(q.T, r, jnp.where(is_definite, lower, jnp.nan))

    def within(self, b: jax.Array) -> jax.Array:
        """A solve in the coordinates of `Q`."""
        return cho_solve((self.lower, True), b)

    def solve(self, b: jax.Array) -> jax.Array:
        inside = times(self.q, b)
        return b + times(self.within(inside) - inside, self.q)

    def correlate(self, white: jax.Array) -> jax.Array:
        inside = times(self.q, white)
        scaled = solve_triangular(self.lower, inside, trans="T", lower=True)
        return white + times(scaled - inside, self.q)

    def log_determinant(self) -> jax.Array:
        return 2 * jnp.sum(jnp.log(jnp.diag(self.lower)))
