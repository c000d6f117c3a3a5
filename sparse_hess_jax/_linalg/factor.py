"""The public `factor`, and the `Factor` that it returns."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from .._base.checks import check_choice, check_flag, whole_number
from .._matrix.sparse_matrix import SparseMatrix, parts_of
from . import factor_tasks as tasks
from .kinds import IN_JAX, KINDS
from .right_sides import as_arrays


class Inertia(NamedTuple):
    """The numbers of positive, negative and zero eigenvalues."""

    positive: jax.Array
    negative: jax.Array
    zero: jax.Array


def factor(matrix: Any, kind: str = "cholesky", *, native: bool = True) -> "Factor":
    """Factor a square sparse matrix, for any number of solves.

    The analysis of a structure is made once and cached. The factorization works under `jit` and
    `vmap`. If it fails, `ok` is false and every result is NaN.

    Args:
        matrix: A `SparseMatrix`, or anything that converts to one.
        kind: `"cholesky"` is for a positive definite matrix. `"ldl"` is for any symmetric one, such
            as a KKT system with a zero block. `"lu"` is for any square one.
        native: Whether to factor on the host, in float64, which is the fastest way on a CPU. With
            False, a Cholesky factorization is pure JAX code. It then stays on an accelerator and
            can be exported, and it computes in the dtype of the values.

    Returns:
        The factor.

    Raises:
        ValueError: The matrix is not square, its structure is not symmetric for a symmetric kind,
            the factor would not fit in memory, or `native` is False for another kind than Cholesky.

    Examples:
        >>> F = shj.factor(np.array([[2.0, 1.0], [1.0, 0.0]]), "ldl")
        >>> F.solve(jnp.array([4.0, 1.0])).round(3).tolist()
        [1.0, 2.0]
        >>> bool(F.ok), [int(count) for count in F.inertia]
        (True, [1, 1, 0])
    """
    check_choice("kind", kind, KINDS)
    check_flag("native", native)
    if not (native or kind == "cholesky"):
        raise ValueError(
            f"native=False needs kind='cholesky', since kind={kind!r} chooses its pivots on the "
            "host. Drop native=False."
        )
    return _factor(SparseMatrix(matrix), kind if native else IN_JAX)


def _factor(matrix: SparseMatrix, kind: str) -> "Factor":
    structure, values = parts_of(matrix)
    if not matrix.shape[0] == matrix.shape[1] > 0:
        raise ValueError(
            f"factor needs a square matrix with at least one row, but its shape is {matrix.shape}. "
            "For least squares, factor J.T @ J."
        )
    numbers, ok, counts = tasks.runner(structure, kind)(tasks.factorize, (), values)
    return Factor(kind, matrix, numbers, ok, None if kind == "lu" else Inertia(*counts))


@jax.tree_util.register_pytree_node_class
class Factor:
    """A factored matrix, as `factor` returns it.

    It is a pytree, so it can be passed into `jit` and carried through a `while_loop`. Derivatives
    of its results flow to the matrix's values. For a symmetric kind, they hold for changes that
    keep the matrix symmetric.

    Examples:
        >>> F = shj.factor(np.array([[3.0, -1.0], [-1.0, 3.0]]))
        >>> jax.jit(lambda F, b: F.solve(b))(F, jnp.array([1.0, 5.0])).round(3).tolist()
        [1.0, 2.0]
    """

    def __init__(
        self,
        kind: str,
        matrix: SparseMatrix,
        numbers: jax.Array,
        ok: jax.Array,
        inertia: Inertia | None,
    ) -> None:
        self._kind, self._matrix, self._numbers = kind, matrix, numbers
        self._ok, self._inertia = ok, inertia

    @property
    def ok(self) -> jax.Array:
        """Whether the factorization succeeded.

        It fails for values that are singular or not finite, for a symmetric kind if they are not
        symmetric, and for `"cholesky"` if they are not positive definite.
        """
        return self._ok

    @property
    def inertia(self) -> Inertia:
        """The numbers of eigenvalues that are `positive`, `negative` and `zero`, as a named tuple.

        `"ldl"` counts them for a singular matrix too. After any other failure, each count is -1.
        """
        if self._inertia is None:
            raise AttributeError("An 'lu' factor has no inertia. Pass kind='ldl' to factor.")
        return self._inertia

    def solve(self, b: Any) -> Any:
        """Solve `A x = b`. It is differentiable to any order, in `b` and in the values.

        Args:
            b: A vector, a matrix with one right-hand side in each column, or another pytree of n
                numbers in `ravel_pytree` order.

        Returns:
            The solution, shaped like `b`.

        Raises:
            ValueError: `b` does not fit the matrix.

        Examples:
            >>> F = shj.factor(np.array([[0.0, 2.0], [1.0, 1.0]]), "lu")
            >>> F.solve(jnp.array([4.0, 3.0])).round(3).tolist()
            [1.0, 2.0]
        """
        return self._run(tasks.solve, as_arrays(b))

    def logdet(self) -> jax.Array:
        """Compute the logarithm of the determinant's absolute value. It has every derivative.

        Returns:
            A scalar.

        Examples:
            >>> F = shj.factor(np.array([[3.0, -1.0], [-1.0, 3.0]]))
            >>> round(float(jnp.exp(F.logdet())), 3)
            8.0
        """
        return self._run(tasks.log_determinant)

    def inverse_diagonal(self) -> jax.Array:
        """Compute the diagonal of the inverse, from a Cholesky factor. It is differentiable.

        Returns:
            A vector.

        Raises:
            TypeError: The factor is of another kind.

        Examples:
            >>> F = shj.factor(np.array([[3.0, -1.0], [-1.0, 3.0]]))
            >>> print(*(f"{v:.3f}" for v in F.inverse_diagonal()))
            0.375 0.375
        """
        return self._of_cholesky(tasks.inverse_diagonal)()

    def inverse_entries(self) -> jax.Array:
        """Compute the inverse at the stored entries, from a Cholesky factor. It is differentiable.

        Returns:
            A vector in the order of the matrix's `rows` and `cols`.

        Raises:
            TypeError: The factor is of another kind.

        Examples:
            >>> F = shj.factor(np.array([[3.0, -1.0], [-1.0, 3.0]]))
            >>> print(*(f"{v:.3f}" for v in F.inverse_entries()))
            0.375 0.125 0.125 0.375
        """
        return self._of_cholesky(tasks.inverse_entries)()

    def sample(self, key: jax.Array, shape: Any = ()) -> jax.Array:
        """Draw from the normal distribution with mean zero and the inverse as its covariance.

        Args:
            key: A JAX random key.
            shape: The shape of the batch of draws.

        Returns:
            An array of shape `(*shape, n)`. It has no derivative.

        Raises:
            TypeError: The factor is not a Cholesky factor.

        Examples:
            >>> F = shj.factor(np.array([[3.0, -1.0], [-1.0, 3.0]]))
            >>> F.sample(jax.random.key(0), (1_000,)).shape
            (1000, 2)
        """
        return self._of_cholesky(tasks.sample)(key, options=(batch_shape(shape),))

    def unwhiten(self, z: Any) -> Any:
        """Turn standard normal numbers into a draw that has the inverse as its covariance.

        Args:
            z: The numbers, in any form that `solve` takes.

        Returns:
            A linear function of `z`, shaped like it. It is differentiable in `z` alone.

        Raises:
            TypeError: The factor is not a Cholesky factor.

        Examples:
            >>> shj.factor(4 * np.eye(2)).unwhiten(jnp.array([1.0, 3.0])).tolist()
            [0.5, 1.5]
        """
        return self._of_cholesky(tasks.unwhiten)(as_arrays(z))

    def __repr__(self) -> str:
        if self._kind == IN_JAX:
            return f"Factor('cholesky', {self._matrix}, native=False)"
        return f"Factor({self._kind!r}, {self._matrix})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Another machine or version may analyse the structure differently, so it factors anew.
        return _factor_batch, (self._matrix, self._kind)

    def tree_flatten(self) -> tuple[tuple[Any, ...], str]:
        return (self._matrix, self._numbers, self._ok, self._inertia), self._kind

    @classmethod
    def tree_unflatten(cls, kind: str, children: Any) -> "Factor":
        return cls(kind, *children)

    def _run(self, task: Callable[..., Any], *operands: Any, options: tuple[Any, ...] = ()) -> Any:
        structure, values = parts_of(self._matrix)
        return tasks.runner(structure, self._kind)(task, options, values, self._numbers, *operands)

    def _of_cholesky(self, task: Callable[..., Any]) -> Callable[..., Any]:
        if self._kind not in ("cholesky", IN_JAX):
            raise TypeError(
                f"{task.__name__} needs a Cholesky factor, but this one's kind is {self._kind!r}. "
                "Pass kind='cholesky' to factor."
            )
        return partial(self._run, task)


def batch_shape(shape: Any) -> tuple[int, ...]:
    """Returns a user's `shape` of a batch of draws as a tuple, after checking it."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(whole_number("shape", size) for size in sizes)


def _factor_batch(matrix: SparseMatrix, kind: str) -> Factor:
    """Factors a matrix whose values may have leading batch axes."""
    function: Callable[[SparseMatrix], Factor] = partial(_factor, kind=kind)
    for _ in range(matrix.values.ndim - 1):
        function = jax.vmap(function)
    return function(matrix)
