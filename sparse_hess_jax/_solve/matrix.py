"""A symmetric matrix on the device, stored as an engine stores it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from .._recovery import Structure, take

_WIDEST_TABLE = 64
# A scattered term costs about as much as this many gathered ones.
_SCATTER_PRICE = 3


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
        terms = self.values * take(vector, self.cols)
        return self._add_mirrored(self._sum_into(self.shift * vector, self.rows, terms), vector)

    def for_many_products(self) -> Callable[[jax.Array], jax.Array]:
        """The product again, with the rows laid in a table so that it gathers, not scatters."""
        n, lengths = self.structure.n, np.diff(self.structure.indptr)
        width = _table_width(lengths)
        counts = self._sum_into(jnp.zeros(n, jnp.int32), self.rows, jnp.ones_like(self.rows))
        starts = jnp.cumsum(counts, dtype=jnp.int32) - counts
        slots = jnp.arange(width, dtype=jnp.int32)
        places = starts[:, None] + jnp.minimum(slots, counts[:, None] - 1)
        values = jnp.where(slots < counts[:, None], take(self.values, places), 0)
        cols = take(self.cols, places)
        beyond = jnp.arange(self.rows.size, dtype=jnp.int32) - take(starts, self.rows) >= width
        (rest,) = jnp.nonzero(beyond, size=int(np.maximum(lengths - width, 0).sum()))
        rest_rows, rest_cols, rest_values = self.rows[rest], self.cols[rest], self.values[rest]

        def multiply(vector: jax.Array) -> jax.Array:
            terms = (values[:, k] * take(vector, cols[:, k]) for k in range(width))
            product = sum(terms, self.shift * vector)
            if rest.size:
                product = self._sum_into(product, rest_rows, rest_values * take(vector, rest_cols))
            return self._add_mirrored(product, vector)

        return multiply

    def _add_mirrored(self, product: jax.Array, vector: jax.Array) -> jax.Array:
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


def _table_width(lengths: np.ndarray) -> int:
    """One more column pays while enough rows reach it."""
    return int(min(np.quantile(lengths, 1 - 1 / _SCATTER_PRICE), _WIDEST_TABLE))
