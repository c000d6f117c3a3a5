"""A symmetric matrix on the device, stored as an engine stores it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from .._fusion import opaque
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
        indptr, lengths = self.structure.indptr, np.diff(self.structure.indptr)
        width = _table_width(lengths)
        # Planned on the host, since a running sum can lower to a loop as long as the data.
        beyond = np.arange(indptr[-1]) - np.repeat(indptr[:-1], lengths) >= width
        plan = indptr[:-1], lengths, np.flatnonzero(beyond)
        starts, counts, rest = opaque([part.astype(np.int32) for part in plan])
        slots = jnp.arange(width, dtype=jnp.int32)
        places = starts[:, None] + jnp.minimum(slots, counts[:, None] - 1)
        values = jnp.where(slots < counts[:, None], take(self.values, places), 0)
        cols = take(self.cols, places)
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
