"""A symmetric matrix on the device, stored as an engine stores it."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from .._recovery import Structure, take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrix:
    """The stored `values`, mirrored if they are one triangle, plus `shift` on the diagonal."""

    values: jax.Array
    shift: jax.Array
    rows: jax.Array
    cols: jax.Array
    structure: Structure = field(metadata={"static": True})

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        product = self._sum_into(
            self.shift * vector, self.rows, self.values * take(vector, self.cols)
        )
        if self.structure.triangle == "full":
            return product
        mirrored = jnp.where(self.rows == self.cols, 0, self.values) * take(vector, self.rows)
        return self._sum_into(product, self.cols, mirrored)

    def diagonal(self) -> jax.Array:
        start = jnp.broadcast_to(self.shift, self.structure.n)
        return self._sum_into(start, self.rows, jnp.where(self.rows == self.cols, self.values, 0))

    @staticmethod
    def _sum_into(start: jax.Array, places: jax.Array, terms: jax.Array) -> jax.Array:
        return start.at[places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
