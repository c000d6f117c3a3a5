"""A product of a symmetric CSR matrix with a vector, in raw code.

It reads the entries as they are stored, so it needs no set-up, but it uses only one thread.
"""

import hashlib

import jax
import numpy as np

from .._loops.marks import compilable
from .._native import abi
from .._native.procedure import Procedure
from .._native.raw import indices, read, record, write

_ROWS = abi.struct("n indptr cols is_triangle is_single")


def product_with(
    indptr: np.ndarray, cols: np.ndarray, is_triangle: bool, dtype: np.dtype
) -> Procedure:
    """Returns a JAX operation that maps the stored values and a vector to their product.

    With `is_triangle`, only one triangle is stored, and the product mirrors it.
    """
    n, digest = indptr.size - 1, hashlib.sha256(indptr.data)
    digest.update(cols.data)
    addresses = {"indptr": abi.address_of(indptr), "cols": abi.address_of(cols)}
    data = abi.filled(
        _ROWS, n=n, is_triangle=is_triangle, is_single=dtype == np.float32, **addresses
    )
    values, vector = (jax.ShapeDtypeStruct((size,), dtype) for size in (cols.size, n))
    name = f"multiply {is_triangle} {dtype} {digest.hexdigest()}"
    return Procedure(name, multiply, data, (indptr, cols), [values, vector], vector, 0, cols.size)


@compilable
def multiply(data: int, values: int, vector: int, result: int, scratch: int) -> int:
    """Writes the product to `result`. All arguments are addresses, and `data` holds a `_ROWS`."""
    rows = record(data, _ROWS, 0)
    indptr, cols = indices(rows.indptr, 0), indices(rows.cols, 0)
    single = rows.is_single
    for i in range(rows.n):
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            total += read(values, p, single) * read(vector, cols[p], single)
        write(result, i, single, total)
    for i in range(rows.n if rows.is_triangle else 0):
        for p in range(indptr[i], indptr[i + 1]):
            if cols[p] != i:
                term = read(values, p, single) * read(vector, i, single)
                write(result, cols[p], single, read(result, cols[p], single) + term)
    return 0
