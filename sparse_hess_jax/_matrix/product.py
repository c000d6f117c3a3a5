"""The products of a sparse matrix with an array and with another sparse matrix.

Each entry of `C = A B` is a sum of *terms* `A[i, k] B[k, j]`. The two transposes that reverse mode
needs run over the same terms, with other two of the three matrices given. A small product lists its
terms, so it is plain JAX. A large one on a CPU runs a native loop, which needs no such list.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.device import platform
from .._base.multilinear import Multilinear
from .._base.xla import opaque, take
from .._loops.marks import compilable
from .._native import abi
from .._native.procedure import Procedure, widened
from .._native.raw import WORD_BYTES, indices, keep_loops_plain, read, reals, record, write
from .._pattern.structure import Entries
from .structure import MatrixStructure, shared_structure

_LEFT, _RIGHT, _RESULT = range(3)
# The most terms that are listed. On a CPU the native loop is quicker beyond the first number. An
# accelerator would have to call the host for that loop, so it lists up to gigabytes of them.
_MOST_LISTED_ON_CPU, _MOST_LISTED = 20_000, 2**27
# The CSR arrays of the three matrices, their number of rows, and which of them is computed.
_PRODUCT = abi.struct(
    "left_starts left_cols right_starts right_cols result_starts result_cols rows right_entries "
    "wanted is_single"
)


@partial(jax.jit, static_argnums=2)
def times_array(rows: Any, cols: Any, height: int, values: jax.Array, x: jax.Array) -> jax.Array:
    """Multiplies the matrix that has `values` at `rows` and `cols` by a vector or by columns."""
    if not values.size:
        return jnp.zeros((height, *x.shape[1:]), jnp.result_type(values, x))
    rows, cols = opaque((rows, cols))
    terms = jnp.expand_dims(values, tuple(range(1, x.ndim))) * take(x, cols)
    total = jnp.zeros((height, *x.shape[1:]), terms.dtype)
    return total.at[rows].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def plan_product(left: MatrixStructure, right: MatrixStructure) -> tuple[MatrixStructure, "Terms"]:
    """Returns the structure of a product, and the function that computes its values."""
    pattern = left.to_boolean_matrix() @ right.to_boolean_matrix()
    pattern.sort_indices()
    result = shared_structure(pattern.shape, pattern.indptr, pattern.indices)
    return result, Terms(left, right, result)


class Terms:
    """The terms of one product. Calling it with the two factors' values gives the result's."""

    def __init__(self, *structures: MatrixStructure) -> None:
        # Compiled programs hold this object, and must not keep the structures' plans alive.
        self.matrices = [Entries(s.shape, s.indptr, s.cols) for s in structures]
        self._name = " ".join(structure.digest.hex() for structure in structures[:2])
        left, right, _ = self.matrices
        self.count = int(np.diff(right.indptr)[left.cols].sum(dtype=np.int64))
        self._procedures: dict[tuple[int, np.dtype], Procedure] = {}

    def __call__(self, left: jax.Array, right: jax.Array) -> jax.Array:
        if self.count > (_MOST_LISTED_ON_CPU if platform() == "cpu" else _MOST_LISTED):
            return _natively(left, right, self)
        return _sum_terms(left, right, self._listed, self.matrices[_RESULT].nnz)

    @cached_property
    def _listed(self) -> tuple[np.ndarray, ...]:
        """For each term, the position of its entry in each of the three matrices."""
        left, right, result = self.matrices
        lengths = np.diff(right.indptr)[left.cols]
        first = np.repeat(np.arange(left.nnz), lengths)
        skips = right.indptr[left.cols] - (np.cumsum(lengths) - lengths)
        second, width = np.arange(self.count) + skips[first], np.int64(result.shape[1])
        keys = left.rows[first] * width + right.cols[second]
        targets = np.searchsorted(result.rows * width + result.cols, keys)
        return tuple(positions.astype(np.int32) for positions in (first, second, targets))

    def procedure(self, wanted: int, dtype: np.dtype) -> Procedure:
        """Returns the native loop that computes the `wanted` matrix from the other two."""
        if (wanted, dtype) not in self._procedures:
            left, right, _ = self.matrices
            arrays = [array for matrix in self.matrices for array in (matrix.indptr, matrix.cols)]
            fields = (*map(abi.address_of, arrays), left.shape[0], right.nnz, wanted)
            data = np.array([(*fields, dtype == np.float32)], _PRODUCT)
            types = [jax.ShapeDtypeStruct((matrix.nnz,), dtype) for matrix in self.matrices]
            result, name = types.pop(wanted), f"product {wanted} {dtype} {self._name}"
            scratch = WORD_BYTES * right.shape[1]
            made = Procedure(name, sum_terms, data, arrays, types, result, scratch, self.count)
            self._procedures.setdefault((wanted, dtype), made)
        return self._procedures[wanted, dtype]


@partial(jax.jit, static_argnums=3)
def _sum_terms(left: jax.Array, right: jax.Array, listed: Any, size: int) -> jax.Array:
    total = jnp.zeros(size, left.dtype)
    if not size:
        return total
    first, second, targets = opaque(listed)
    terms = take(left, first) * take(right, second)
    return total.at[targets].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@partial(jax.jit, static_argnums=2)
def _natively(left: jax.Array, right: jax.Array, terms: Terms) -> jax.Array:
    return _Contraction(terms, _RESULT)(left, right)


@dataclass(frozen=True)
class _Contraction(Multilinear):
    """Sums the terms into the `wanted` matrix. Its operands are the other two, in their order."""

    terms: Terms
    wanted: int

    @property
    def size(self) -> int:
        return self.terms.matrices[self.wanted].nnz

    def evaluate(self, *vectors: jax.Array) -> jax.Array:
        first, second = map(widened, vectors)
        result = self.terms.procedure(self.wanted, first.dtype)(first, second)
        return result.astype(vectors[0].dtype)

    def transposed(self, k: int, operands: Sequence[Any], cotangent: jax.Array) -> jax.Array:
        matrices = list(operands)
        matrices.insert(self.wanted, cotangent)
        del matrices[missing := k + (k >= self.wanted)]
        return _Contraction(self.terms, missing)(*matrices)


@compilable
def sum_terms(data: int, first: int, second: int, target: int, scratch: int) -> int:
    """Runs over the terms row by row (Gustavson 1978). All arguments are addresses.

    `scratch` holds one row of the product in full.
    """
    keep_loops_plain()
    plan, row = record(data, _PRODUCT, 0), reals(scratch, 0)
    starts, middles = indices(plan.left_starts, 0), indices(plan.left_cols, 0)
    right_starts, right_cols = indices(plan.right_starts, 0), indices(plan.right_cols, 0)
    result_starts, result_cols = indices(plan.result_starts, 0), indices(plan.result_cols, 0)
    wanted, single = plan.wanted, plan.is_single
    for q in range(plan.right_entries if wanted == _RIGHT else 0):
        write(target, q, single, 0.0)
    for i in range(plan.rows):
        for r in range(result_starts[i], result_starts[i + 1]):
            row[result_cols[r]] = 0.0 if wanted == _RESULT else read(second, r, single)
        for p in range(starts[i], starts[i + 1]):
            start, stop = right_starts[middles[p]], right_starts[middles[p] + 1]
            weight = 0.0 if wanted == _LEFT else read(first, p, single)
            if wanted == _RESULT:
                for q in range(start, stop):
                    row[right_cols[q]] += weight * read(second, q, single)
            elif wanted == _RIGHT:
                for q in range(start, stop):
                    write(target, q, single, read(target, q, single) + weight * row[right_cols[q]])
            else:
                for q in range(start, stop):
                    weight += read(first, q, single) * row[right_cols[q]]
                write(target, p, single, weight)
        if wanted == _RESULT:
            for r in range(result_starts[i], result_starts[i + 1]):
                write(target, r, single, row[result_cols[r]])
    return 0
