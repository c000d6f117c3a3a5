"""Hessians written by hand, as the limit that any automatic route can approach.

Each builder takes a workload and returns a function of its x and arguments, which gives the same
entries in the same order as an engine's `values`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .workloads import Workload


def band(workload: Workload) -> Callable[..., jax.Array]:
    def values(x: jax.Array) -> jax.Array:
        n, padded = x.size, jnp.pad(x, 2)
        a, b, c, d, e = (padded[k : k + n] for k in range(5))
        diagonals = [
            4 * a * b**2 * c,
            4 * b * c * (a**2 + d**2),
            2 * ((a * b) ** 2 + (b * d) ** 2 + (d * e) ** 2),
            4 * c * d * (b**2 + e**2),
            4 * c * d**2 * e,
        ]
        rows = jnp.stack(diagonals, axis=1).ravel()
        # The first and last two rows lack the entries that would lie outside the matrix.
        ends = jnp.array([2, 3, 4, 6]), 5 * n - jnp.array([7, 5, 4, 3])
        return rows[3:-3].at[:4].set(rows[ends[0]]).at[-4:].set(rows[ends[1]])

    return values


def poisson(workload: Workload) -> Callable[..., jax.Array]:
    def values(x: jax.Array, level: jax.Array, covariate: jax.Array, _: jax.Array) -> jax.Array:
        weight = jnp.exp(x[level] + x[-1] * covariate) / level.size
        own, mixed = (
            jax.ops.segment_sum(w, level, x.size - 1) for w in (weight, weight * covariate)
        )
        corner = jnp.sum(weight * covariate**2, keepdims=True)
        return jnp.concatenate([jnp.stack([own, mixed], axis=1).ravel(), mixed, corner])

    return values


def network(workload: Workload) -> Callable[..., jax.Array]:
    n, (tail, head) = workload.x.size, map(np.asarray, workload.args)
    rows, cols = workload.pattern.nonzero()
    keys = rows.astype(np.int64) * n + cols
    forward, backward, diagonal = (
        jnp.asarray(np.searchsorted(keys, i * n + j), jnp.int32)
        for i, j in ((tail, head), (head, tail), (np.arange(n),) * 2)
    )

    def values(x: jax.Array, tail: jax.Array, head: jax.Array) -> jax.Array:
        stretch = 1 + (x[tail] - x[head]) ** 2
        weight = 1 / (stretch * jnp.sqrt(stretch))
        own = jnp.cosh(x).at[tail].add(weight).at[head].add(weight)
        return (
            jnp.zeros(keys.size)
            .at[diagonal]
            .set(own)
            .at[forward]
            .add(-weight)
            .at[backward]
            .add(-weight)
        )

    return values


BY_NAME = {"band": band, "poisson": poisson, "network": network}
