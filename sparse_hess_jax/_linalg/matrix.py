"""A sparse symmetric matrix on the device, in the form that all the linear solvers take."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.dtypes import common_dtype
from .._base.xla import STATIC, opaque, take
from .analysis import Analysis, AnyCholesky
from .low_rank import Correction, LowRank


class _Table(NamedTuple):
    """A matrix's rows, padded or cut to one width (the ELLPACK format)."""

    values: jax.Array
    cols: jax.Array
    # The rows, columns and values of the entries that did not fit.
    overflow: tuple[jax.Array, jax.Array, jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrix:
    """The sum of a sparse symmetric matrix, a diagonal `shift` and an optional low-rank `update`.

    The sparse matrix has `values` at `rows` and `cols`, in row-major order, and is mirrored if only
    one triangle is stored. `shift` is a scalar or has one number for each variable.
    """

    values: jax.Array
    shift: jax.Array
    rows: jax.Array
    cols: jax.Array
    analysis: Analysis = field(metadata=STATIC)
    # The rounding unit of the values as they were given, which a cast does not improve.
    eps: float = field(metadata=STATIC)
    # A layout of the values for faster products, set by `for_many_products`.
    table: "_Table | None" = None
    update: LowRank | None = None
    # The solver's factor of exactly this matrix, if it has been computed. It has no derivative.
    # With an update, `factor` covers only the sparse part, and `correction` covers the update.
    factor: jax.Array | None = None
    correction: Correction | None = None
    # Whether to factor the matrix even if it may be singular to within rounding. That suits a
    # Newton step, which only has to be a descent direction.
    is_lenient: bool = field(default=False, metadata=STATIC)
    # Whether the Cholesky factorization is the one in pure JAX, and not the one on the host.
    factors_in_jax: bool = field(default=False, metadata=STATIC)

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        indices: jax.Array,
        values: jax.Array,
        shift: ArrayLike = 0.0,
        beside: Sequence[jax.Array] = (),
    ) -> "Matrix":
        """Builds a matrix in a dtype that can also hold the arrays `beside`.

        `indices` has one (row, column) pair for each value.
        """
        values, shift, eps = values_and_shift(values, shift, analysis.n, beside)
        rows, cols = opaque(indices).T
        return cls(values, shift, rows, cols, analysis, eps)

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        product, table = self.shift * vector, self.table
        if table is None:
            rows, cols, values = self.rows, self.cols, self.values
        else:
            rows, cols, values = table.overflow
            for k in range(table.cols.shape[1]):
                product += table.values[:, k] * take(vector, table.cols[:, k])
        if rows.size:
            product = self._sum_into(product, rows, values * take(vector, cols))
        product = self._add_mirrored(product, vector)
        return product if self.update is None else product + self.update @ vector

    def for_many_products(self) -> "Matrix":
        """Returns the matrix with its rows in a table, so that products gather and rarely scatter.

        The table stays valid when the shift changes.
        """
        if self.table is not None:
            return self
        plan = self.analysis.row_table
        starts, lengths, overflow = map(
            jnp.asarray, opaque((plan.starts, plan.lengths, plan.overflow))
        )
        slots = jnp.arange(plan.width, dtype=jnp.int32)[None]
        places = starts[:, None] + jnp.minimum(slots, lengths[:, None] - 1)
        values = jnp.where(slots < lengths[:, None], take(self.values, places), 0)
        beyond = self.rows[overflow], self.cols[overflow], self.values[overflow]
        return replace(self, table=_Table(values, take(self.cols, places), beyond))

    def _add_mirrored(self, product: jax.Array, vector: jax.Array) -> jax.Array:
        """Adds the contribution of the triangle that is not stored, if there is one."""
        if not self.analysis.is_triangle:
            return product
        mirrored = jnp.where(self.rows == self.cols, 0, self.values) * take(vector, self.rows)
        return self._sum_into(product, self.cols, mirrored)

    def diagonal(self) -> jax.Array:
        diagonal = take(self.values, opaque(self.analysis.diagonal)) + self.shift
        return diagonal if self.update is None else diagonal + self.update.diagonal()

    def absolute(self) -> "Matrix":
        """Returns a matrix whose entries bound the magnitudes of this one's. The shift is kept."""
        values, update = jax.tree.map(jnp.abs, (self.values, self.update))
        return replace(self, values=values, update=update, table=None, factor=None, correction=None)

    @property
    def cholesky(self) -> AnyCholesky:
        return self.analysis.jax_cholesky if self.factors_in_jax else self.analysis.cholesky()

    def cholesky_factor(self) -> jax.Array:
        """Returns the attached factor, or else factors the shifted values without the update."""
        if self.factor is not None:
            return self.factor
        values, shift = jax.lax.stop_gradient((self.values, self.shift))
        return self.cholesky.factor(values, shift, self.eps, self.is_lenient)

    @staticmethod
    def _sum_into(start: jax.Array, places: jax.Array, terms: jax.Array) -> jax.Array:
        return start.at[places].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def values_and_shift(
    values: jax.Array, shift: ArrayLike, n: int, beside: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array, float]:
    """Returns both in a dtype that can also hold the arrays `beside`, and the values' own eps."""
    dtype = common_dtype(values, *beside, 1.0)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"values must be real, but they are {dtype}.")
    if jnp.shape(shift) not in ((), (n,)):
        raise ValueError(f"shift must be a scalar or have shape ({n},), not {jnp.shape(shift)}.")
    given_dtype = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else dtype
    return values.astype(dtype), jnp.asarray(shift, dtype), float(jnp.finfo(given_dtype).eps)
