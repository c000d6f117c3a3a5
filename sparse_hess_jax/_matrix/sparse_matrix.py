"""The public `SparseMatrix`."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .._base.deferred import jax_sparse
from .._base.dtypes import integers_as_floats
from .._base.xla import opaque
from . import rearrange
from .convert import converted, is_sparse, known_indices, real_array
from .product import plan_product, times_array
from .structure import MatrixStructure, shared_structure


@jax.tree_util.register_pytree_node_class
class SparseMatrix:
    """A sparse matrix whose structure is fixed, and whose values may be traced.

    It has `+` and `-` with another matrix, `*` and `/` with a scalar, and `@` with an array or with
    another matrix. The structure of each result is found once, on the host, so only values move at
    run time. It is a pytree whose one leaf is `values`, and it works under `jit`, `vmap` and both
    modes of differentiation.

    Entries are stored row by row, sorted and unique. A triangle is never mirrored.

    Args:
        matrix: A SciPy, BCOO, BCSR or dense matrix of any shape. Duplicates are summed. A sparse
            matrix keeps its stored zeros, and a NumPy array drops its zeros. A JAX array keeps
            every entry, because it may be traced.

    Raises:
        TypeError: The matrix is complex, or its indices are traced.
        ValueError: It does not have two dimensions.

    Examples:
        >>> A = shj.SparseMatrix(np.array([[2.0, 0.0], [1.0, 3.0]]))
        >>> (A @ A.T - 2 * A).todense().tolist()
        [[0.0, 2.0], [0.0, 4.0]]
    """

    # This makes NumPy leave `array @ matrix` and `scalar * matrix` to the methods below.
    __array_ufunc__ = None

    _structure: MatrixStructure
    _values: jax.Array

    def __init__(self, matrix: Any) -> None:
        is_own = isinstance(matrix, SparseMatrix)
        self._structure, self._values = parts_of(matrix) if is_own else converted(matrix)

    @staticmethod
    def diag(v: Any) -> "SparseMatrix":
        """Build a diagonal matrix.

        Args:
            v: The vector on its diagonal. Every element is stored, zeros too.

        Returns:
            A square matrix.

        Raises:
            ValueError: `v` is not a vector.

        Examples:
            >>> shj.SparseMatrix.diag(jnp.array([1.0, 2.0])).todense().tolist()
            [[1.0, 0.0], [0.0, 2.0]]
        """
        values = real_array(v, "v")
        if values.ndim != 1:
            raise ValueError(
                f"v must be a vector, but its shape is {values.shape}. For a multiple of the "
                "identity, pass jnp.full(n, value)."
            )
        starts = np.arange(values.size + 1, dtype=np.int32)
        return matrix_with(shared_structure(2 * values.shape, starts, starts[:-1]), values)

    @staticmethod
    def block(rows: Sequence[Sequence[Any]]) -> "SparseMatrix":
        """Build a matrix from blocks.

        Args:
            rows: A list of equally long lists. Each item is a `SparseMatrix`, anything that
                converts to one, or None for a block of zeros.

        Returns:
            The whole matrix.

        Raises:
            ValueError: The blocks of a row differ in height, or those of a column in width.

        Examples:
            >>> H, J = shj.SparseMatrix.diag(jnp.ones(2)), shj.SparseMatrix(np.array([[2.0, 3.0]]))
            >>> shj.SparseMatrix.block([[H, J.T], [J, None]]).todense().tolist()
            [[1.0, 0.0, 2.0], [0.0, 1.0, 3.0], [2.0, 3.0, 0.0]]
        """
        is_nested = isinstance(rows, list | tuple) and all(
            isinstance(r, list | tuple) for r in rows
        )
        if not is_nested or len({len(row) for row in rows}) != 1:
            raise ValueError(
                "rows must be a list of equally long lists of blocks, as in [[A, B], [C, None]]. "
                "Write None for a block of zeros."
            )
        grid = [[None if item is None else SparseMatrix(item) for item in row] for row in rows]
        blocks = [block for row in grid for block in row if block is not None]
        if not blocks:
            raise ValueError("At least one block must be a matrix, so that the shape is known.")
        structures = [[None if b is None else b._structure for b in row] for row in grid]
        key = "block", *(tuple(s and s.digest for s in row) for row in structures)
        whole, gather = blocks[0]._structure.plan(key, lambda: rearrange.plan_blocks(structures))
        return matrix_with(whole, gather(jnp.concatenate([block._values for block in blocks])))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self._structure.shape

    @property
    def rows(self) -> np.ndarray:
        """The row of each stored entry."""
        return self._structure.rows

    @property
    def cols(self) -> np.ndarray:
        """The column of each stored entry."""
        return self._structure.cols

    @property
    def values(self) -> jax.Array:
        """The value of each stored entry."""
        return self._values

    @property
    def T(self) -> "SparseMatrix":
        """The transpose."""
        structure, values = parts_of(self)
        transposed, gather = structure.plan("T", lambda: rearrange.plan_transpose(structure))
        return matrix_with(transposed, gather(values))

    def with_values(self, values: Any) -> "SparseMatrix":
        """Build a matrix of the same structure.

        Args:
            values: One number for each entry, in the order of `rows` and `cols`.

        Returns:
            The new matrix.

        Raises:
            ValueError: `values` has another shape.

        Examples:
            >>> A = shj.SparseMatrix(np.array([[2.0, 0.0], [1.0, 3.0]]))
            >>> A.with_values(A.values**2).todense().tolist()
            [[4.0, 0.0], [1.0, 9.0]]
        """
        return matrix_with(*parts_of(matrix_with(self._structure, real_array(values, "values"))))

    def diagonal(self) -> jax.Array:
        """Read the main diagonal.

        Returns:
            A vector, with zero where no entry is stored.

        Examples:
            >>> shj.SparseMatrix(np.array([[2.0, 5.0], [1.0, 0.0]])).diagonal().tolist()
            [2.0, 0.0]
        """
        structure, values = parts_of(self)
        return structure.plan("diagonal", lambda: rearrange.plan_diagonal(structure))(values)

    def take(self, rows: Any, cols: Any) -> "SparseMatrix":
        """Select a submatrix, such as that of the variables that are not fixed.

        Args:
            rows: The rows to keep, as integers in any order, a mask or a slice. They must be known
                when the function is traced.
            cols: The columns to keep, in the same way.

        Returns:
            The matrix of those rows and columns.

        Raises:
            TypeError: The indices are traced, or are not integers.
            ValueError: An index is out of range.

        Examples:
            >>> A = shj.SparseMatrix(np.arange(9.0).reshape(3, 3))
            >>> A.take([0, 2], [2, 1]).todense().tolist()
            [[2.0, 1.0], [8.0, 7.0]]
        """
        structure, values = parts_of(self)
        kept = list(map(known_indices, (rows, cols), self.shape, ("rows", "cols")))
        key = "take", *(hashlib.sha256(positions.data).digest() for positions in kept)
        part, gather = structure.plan(key, lambda: rearrange.plan_submatrix(structure, *kept))
        return matrix_with(part, gather(values))

    def todense(self) -> jax.Array:
        """Convert to a dense array.

        Returns:
            A JAX array of the matrix's shape.

        Examples:
            >>> shj.SparseMatrix(np.eye(2)).todense().tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        structure, values = parts_of(self)
        places = opaque((structure.rows, structure.cols))
        return jnp.zeros(self.shape, values.dtype).at[places].set(values, unique_indices=True)

    def to_scipy(self) -> sp.csr_array:
        """Convert to a SciPy matrix. This works only outside `jit`.

        Returns:
            A new matrix in CSR format, with the stored entries.

        Raises:
            TypeError: The values are traced.

        Examples:
            >>> shj.SparseMatrix(np.eye(2)).to_scipy().nnz
            2
        """
        structure, values = parts_of(self)
        if isinstance(values, jax.core.Tracer):
            raise TypeError(
                "to_scipy needs the values, but they are traced. Return the SparseMatrix from the "
                "transformed function, and convert it outside."
            )
        return structure.to_scipy(values)

    def to_bcoo(self) -> "jax_sparse.BCOO":
        """Convert to JAX's own sparse format.

        Returns:
            A BCOO matrix, flagged sorted and unique.

        Examples:
            >>> shj.SparseMatrix(np.eye(2)).to_bcoo().indices.tolist()
            [[0, 0], [1, 1]]
        """
        structure, values = parts_of(self)
        places = jnp.stack(opaque((structure.rows, structure.cols)), axis=1)
        return jax_sparse.BCOO(
            (values, places), shape=self.shape, indices_sorted=True, unique_indices=True
        )

    def __add__(self, other: Any) -> "SparseMatrix":
        # Python's `sum` starts from 0.
        if isinstance(other, int) and other == 0:
            return self
        (first, one), (second, two) = parts_of(self), parts_of(_summand(other))
        if first is second:
            return matrix_with(first, one + two)
        if first.shape != second.shape:
            raise ValueError(
                f"Matrices of shapes {first.shape} and {second.shape} cannot be added. To join "
                "them, call SparseMatrix.block."
            )
        key = "+", second.digest
        union, from_one, from_two = first.plan(key, lambda: rearrange.plan_sum(first, second))
        return matrix_with(union, from_one(one) + from_two(two))

    __radd__ = __add__

    def __neg__(self) -> "SparseMatrix":
        return matrix_with(self._structure, -self._values)

    def __sub__(self, other: Any) -> "SparseMatrix":
        return self + -_summand(other)

    def __rsub__(self, other: Any) -> "SparseMatrix":
        return -self + other

    def __mul__(self, scalar: Any) -> "SparseMatrix":
        return self.with_values(self._values * _scalar(scalar))

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "SparseMatrix":
        return self.with_values(self._values / _scalar(scalar))

    def __matmul__(self, other: Any) -> Any:
        structure, values = parts_of(self)
        if not _is_matrix(other):
            x = _operand(other)
            _check_product(self.shape, x.shape)
            return times_array(structure.rows, structure.cols, self.shape[0], values, x)
        second, factors = parts_of(SparseMatrix(other))
        _check_product(self.shape, second.shape)
        product, terms = structure.plan(
            ("@", second.digest), lambda: plan_product(structure, second)
        )
        dtype = jnp.result_type(values, factors)
        return matrix_with(product, terms(values.astype(dtype), factors.astype(dtype)))

    def __rmatmul__(self, other: Any) -> Any:
        if _is_matrix(other):
            return SparseMatrix(other) @ self
        (structure, values), x = parts_of(self), _operand(other)
        _check_product(x.shape, self.shape)
        return times_array(structure.cols, structure.rows, self.shape[1], values, x.T).T

    def __repr__(self) -> str:
        dtype = getattr(self._values, "dtype", None)
        return f"SparseMatrix(shape={self.shape}, {self._structure.nnz:,} entries, {dtype})"

    def tree_flatten(self) -> tuple[tuple[jax.Array], MatrixStructure]:
        return (self._values,), self._structure

    @classmethod
    def tree_unflatten(cls, structure: MatrixStructure, leaves: Any) -> "SparseMatrix":
        return matrix_with(structure, *leaves)


def matrix_with(structure: MatrixStructure, values: jax.Array) -> SparseMatrix:
    """Returns the matrix of these parts. Nothing is checked, as JAX may pass any object as leaf."""
    matrix = object.__new__(SparseMatrix)
    matrix._structure, matrix._values = structure, values
    return matrix


def parts_of(matrix: SparseMatrix) -> tuple[MatrixStructure, jax.Array]:
    """Returns the structure and the values, after checking that they belong together."""
    structure, values = matrix._structure, jnp.asarray(matrix._values)
    if values.shape != (structure.nnz,):
        raise ValueError(
            f"The matrix stores {structure.nnz:,} entries, but its values have shape "
            f"{values.shape}. Pass one value for each entry; for a batch of matrices, use jax.vmap."
        )
    return structure, values


def _is_matrix(other: Any) -> bool:
    return isinstance(other, SparseMatrix) or is_sparse(other)


def _summand(other: Any) -> SparseMatrix:
    if not _is_matrix(other):
        raise TypeError(
            f"Only a sparse matrix can be added to a SparseMatrix, but got {type(other).__name__}. "
            "To shift the diagonal, add SparseMatrix.diag(v); to add a dense array, convert it."
        )
    return SparseMatrix(other)


def _scalar(scalar: Any) -> Any:
    if _is_matrix(scalar) or np.ndim(scalar) != 0:
        raise TypeError(
            f"* and / take a scalar, but got {type(scalar).__name__} of shape {np.shape(scalar)}. "
            "Use @ for a product, SparseMatrix.diag(v) @ matrix to scale rows, or with_values."
        )
    return integers_as_floats(scalar)


def _operand(array: Any) -> jax.Array:
    """Returns the dense operand of a product as a JAX array."""
    array = jnp.asarray(integers_as_floats(array))
    if array.ndim not in (1, 2):
        raise ValueError(
            f"@ takes a vector or a matrix, but got shape {array.shape}. Use * for a scalar, and "
            "jax.vmap for a batch."
        )
    return array


def _check_product(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if left[-1] != right[0]:
        raise ValueError(
            f"Shapes {left} and {right} do not match for @, as {left[-1]:,} is not {right[0]:,}. "
            "Check whether one needs .T."
        )
