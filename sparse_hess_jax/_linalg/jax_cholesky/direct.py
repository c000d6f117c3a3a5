"""A sparse Cholesky factorization in pure JAX, with the methods of the one on the host.

It computes in the dtype of the values, and in float32 at least. A factor is the storage that
`plan.py` describes, followed by 1. A failed factor is all zero. Below, `L` is the factor with its
rows and columns in the variables' own order, so `A = L @ L.T`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.xla import opaque, read_or, take
from ..._native.procedure import widened
from ..raw_plan import EPS, PIVOT_MARGIN, SYMMETRY_POWER
from . import sweeps
from .plan import Plan, Schedule


class JaxCholesky:
    """The factorization of positive definite matrices. After a failure, every result is NaN.

    `rows` and `cols` are those of the stored entries, which may be one triangle.
    """

    def __init__(
        self, schedule: Schedule, rows: np.ndarray, cols: np.ndarray, is_triangle: bool
    ) -> None:
        self.plan, self._n = Plan(schedule, rows, cols), schedule.supernodes.order.size
        self._rows, self._cols, self._is_triangle = rows, cols, is_triangle
        self._diagonal = np.flatnonzero(rows == cols).astype(np.int32)
        # These are long to trace, and one program may use each of them several times.
        self._eliminate = jax.jit(partial(sweeps.eliminate, self.plan))
        self._forward = jax.jit(partial(sweeps.forward, self.plan))
        self._backward = jax.jit(partial(sweeps.backward, self.plan))
        self._selected_inverse = jax.jit(partial(sweeps.selected_inverse, self.plan))

    def factor(
        self, values: jax.Array, shift: jax.Array, eps: float, is_lenient: bool = False
    ) -> jax.Array:
        """Returns the factor of the matrix with these stored values and `shift` on its diagonal.

        It fails if the matrix is singular to within `eps`, the rounding unit of the values. A
        lenient factorization compares each pivot only with its own diagonal entry.
        """
        values = widened(values)
        eps = max(eps, float(jnp.finfo(values.dtype).eps))
        diagonal = take(values, opaque(self._diagonal)) + shift.astype(values.dtype)
        matrix, roots = self._assembled(values, diagonal), jnp.sqrt(diagonal)
        storage = self._eliminate(matrix)
        # The same bound as `least_pivot_share` in `cholesky/singularity.py`.
        sizes = opaque(self.plan.subtree_sizes).astype(values.dtype)
        least_share = PIVOT_MARGIN * jnp.maximum(sizes * EPS, jnp.sqrt(sizes) * eps)
        is_sound = jnp.all(jnp.square(self._on_diagonal(storage) * roots) * least_share < 1)
        if not is_lenient:
            is_sound &= self._exceeds_rounding(storage, roots, eps)
        if not (is_lenient or self._is_triangle):
            is_sound &= self._is_nearly_symmetric(values, matrix, roots, eps)
        return jnp.where(is_sound, jnp.pad(storage, (0, 1), constant_values=1), 0)

    def is_sound(self, factor: jax.Array) -> jax.Array:
        return factor[-1] != 0

    def inertia(self, factor: jax.Array) -> jax.Array:
        return jnp.where(self.is_sound(factor), np.array([self._n, 0, 0], np.int32), -1)

    def solve(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        return self._unless_failed(factor, self._swept(factor, b, self._forward, self._backward))

    def correlate(self, factor: jax.Array, white: jax.Array) -> jax.Array:
        """Returns `inv(L.T) @ white`, which turns standard normals into a draw of precision `A`."""
        return self._unless_failed(factor, self._swept(factor, white, self._backward))

    def whiten(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        """Returns `inv(L) @ b`: the transpose of `correlate`, and the first half of a solve."""
        return self._unless_failed(factor, self._swept(factor, b, self._forward))

    def log_determinant(self, factor: jax.Array, dtype: np.dtype) -> jax.Array:
        total = -2 * jnp.sum(jnp.log(self._on_diagonal(factor)))
        return self._unless_failed(factor, total).astype(dtype)

    def inverse(self, factor: jax.Array, dtype: np.dtype, only_diagonal: bool = False) -> jax.Array:
        """Returns the diagonal of the inverse, or else its entries at all the stored positions."""
        storage = self._selected_inverse(factor[:-1])
        entries = self._on_diagonal(storage) if only_diagonal else self._on_pattern(storage)
        return self._unless_failed(factor, entries).astype(dtype)

    def differentiable_inverse(self, values: jax.Array) -> jax.Array:
        """Returns the inverse at the stored positions, by code that JAX can differentiate."""
        wide = widened(values)
        factor = self._eliminate(self._assembled(wide, take(wide, opaque(self._diagonal))))
        return self._on_pattern(self._selected_inverse(factor)).astype(values.dtype)

    def _assembled(self, values: jax.Array, diagonal: jax.Array) -> jax.Array:
        """Returns the storage of the matrix. Two mirror images give their mean."""
        addresses, pivots, variables = opaque(
            (self.plan.addresses, self.plan.pivots, self.plan.variables)
        )
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        storage = jnp.zeros(self.plan.numbers, values.dtype)
        storage = storage.at[addresses].add(values / (1 if self._is_triangle else 2), **unchecked)
        # A padded column gets the pivot 1, and so changes nothing.
        diagonal = read_or(1, diagonal, variables)
        return storage.at[pivots].set(diagonal, unique_indices=True, **unchecked)

    def _swept(
        self, factor: jax.Array, b: jax.Array, *passes: Callable[..., jax.Array]
    ) -> jax.Array:
        """Runs the `passes` on a vector in the variables' own order."""
        dtype = b.dtype if b.dtype == np.float64 else factor.dtype
        variables, slots = opaque((self.plan.variables, self.plan.slots))
        x, storage = read_or(0, b.astype(dtype), variables), factor[: self.plan.numbers]
        for sweep in passes:
            x = sweep(storage.astype(dtype), x)
        return take(x, slots).astype(b.dtype)

    def _exceeds_rounding(self, storage: jax.Array, roots: jax.Array, eps: float) -> jax.Array:
        """Returns whether the most suspect pivot is larger than the rounding that can reach it.

        `cholesky/singularity.py` explains the test. `roots` are those of the diagonal entries.
        """
        uniform = np.random.default_rng(0).uniform(-1, 1, self._n)
        noise = opaque((uniform + np.copysign(0.5, uniform)).astype(roots.dtype)) * roots
        suspect = jnp.argmax(jnp.abs(self._swept(storage, noise, self._forward)))
        unit = jax.nn.one_hot(suspect, self._n, dtype=roots.dtype)
        weights = jnp.square(self._swept(storage, unit, self._backward) * roots)
        own_rounding = float(jnp.finfo(roots.dtype).eps) * jnp.sum(weights)
        return PIVOT_MARGIN * jnp.maximum(own_rounding, eps * jnp.linalg.norm(weights)) < 1

    def _is_nearly_symmetric(
        self, values: jax.Array, matrix: jax.Array, roots: jax.Array, eps: float
    ) -> jax.Array:
        """Returns whether mirror images differ only by rounding, as the host's test does."""
        rows, cols = opaque((self._rows, self._cols))
        gaps = jnp.where(rows == cols, 0, 2 * jnp.abs(values - self._on_pattern(matrix)))
        sizes = jnp.minimum(jnp.max(jnp.abs(values)), take(roots, rows) * take(roots, cols))
        return jnp.all(gaps <= eps**SYMMETRY_POWER * sizes)

    def _on_diagonal(self, storage: jax.Array) -> jax.Array:
        return take(storage, opaque(self.plan.pivots[self.plan.slots]))

    def _on_pattern(self, storage: jax.Array) -> jax.Array:
        return take(storage, opaque(self.plan.addresses))

    def _unless_failed(self, factor: jax.Array, result: jax.Array) -> jax.Array:
        return jnp.where(self.is_sound(factor), result, jnp.nan)
