"""A symmetric matrix on the device, stored as an engine stores it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.dtypes import common_dtype
from .._base.xla import STATIC, opaque, take
from .analysis import Analysis
from .low_rank import Correction, LowRank


class _Table(NamedTuple):
    values: jax.Array
    cols: jax.Array
    # The rows, columns and values of the entries that did not fit.
    rest: tuple[jax.Array, jax.Array, jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrix:
    """The stored `values`, mirrored if they are one triangle, plus `shift` and any `update`."""

    values: jax.Array
    shift: jax.Array
    rows: jax.Array
    cols: jax.Array
    analysis: Analysis = field(metadata=STATIC)
    # The rounding unit of the values as they were given, which a cast does not improve.
    eps: float = field(metadata=STATIC)
    table: "_Table | None" = None
    update: LowRank | None = None
    # Of this very matrix, if it is at hand. It has no derivative. With an update, it has two parts.
    factor: jax.Array | None = None
    correction: Correction | None = None
    # Whether to factor it even if it may be singular to within rounding. That suits a Newton step,
    # which only has to lead downhill.
    is_lenient: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        indices: jax.Array,
        values: jax.Array,
        shift: ArrayLike = 0.0,
        beside: Sequence[jax.Array] = (),
    ) -> "Matrix":
        """In a dtype that also holds the arrays `beside`."""
        n, dtype = analysis.n, common_dtype(values, *beside, 1.0)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"values must be real, but they are {dtype}.")
        if jnp.shape(shift) not in ((), (n,)):
            raise ValueError(
                f"shift must be a scalar or have shape ({n},), not {jnp.shape(shift)}."
            )
        rows, cols = opaque(indices).T
        given = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else dtype
        eps = float(jnp.finfo(given).eps)
        return cls(values.astype(dtype), jnp.asarray(shift, dtype), rows, cols, analysis, eps)

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        product, table = self.shift * vector, self.table
        if table is None:
            rows, cols, values = self.rows, self.cols, self.values
        else:
            rows, cols, values = table.rest
            for k in range(table.cols.shape[1]):
                product += table.values[:, k] * take(vector, table.cols[:, k])
        if rows.size:
            product = self._sum_into(product, rows, values * take(vector, cols))
        product = self._add_mirrored(product, vector)
        return product if self.update is None else product + self.update @ vector

    def for_many_products(self) -> "Matrix":
        """With the rows laid in a table, so that a product gathers. Any shift can share it."""
        if self.table is not None:
            return self
        plan = self.analysis.row_table
        starts, lengths, rest = map(jnp.asarray, opaque((plan.starts, plan.lengths, plan.rest)))
        slots = jnp.arange(plan.width, dtype=jnp.int32)[None]
        places = starts[:, None] + jnp.minimum(slots, lengths[:, None] - 1)
        values = jnp.where(slots < lengths[:, None], take(self.values, places), 0)
        beyond = self.rows[rest], self.cols[rest], self.values[rest]
        return replace(self, table=_Table(values, take(self.cols, places), beyond))

    def _add_mirrored(self, product: jax.Array, vector: jax.Array) -> jax.Array:
        if not self.analysis.is_triangle:
            return product
        mirrored = jnp.where(self.rows == self.cols, 0, self.values) * take(vector, self.rows)
        return self._sum_into(product, self.cols, mirrored)

    def diagonal(self) -> jax.Array:
        diagonal = take(self.values, opaque(self.analysis.diagonal)) + self.shift
        return diagonal if self.update is None else diagonal + self.update.diagonal()

    def absolute(self) -> "Matrix":
        """At least as large as the magnitude of each entry."""
        values, update = jax.tree.map(jnp.abs, (self.values, self.update))
        return replace(self, values=values, update=update, table=None, factor=None, correction=None)

    def cholesky_factor(self) -> jax.Array:
        if self.factor is not None:
            return self.factor
        values, shift = jax.lax.stop_gradient((self.values, self.shift))
        return self.analysis.cholesky().factor(values, shift, self.eps, self.is_lenient)

    @staticmethod
    def _sum_into(start: jax.Array, places: jax.Array, terms: jax.Array) -> jax.Array:
        return start.at[places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
