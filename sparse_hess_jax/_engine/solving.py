"""The public `solve`, `logdet`, `inverse_diagonal`, `inverse_entries` and `sample_normal`.

Each takes a positive definite matrix. For any other, every number in the result is NaN. Only
`solver="indefinite"` asks for less. The *engine* `hess` supplies the matrix's structure.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._base.deferred import jax_sparse
from .._linalg import determinant
from .._linalg.analysis import Analysis, analysis_of
from .._linalg.choice import SolverChoice
from .._linalg.factor import batch_shape
from .._linalg.gaussian import draws
from .._linalg.matrix import Matrix
from .._linalg.right_sides import as_arrays, for_each_vector
from .._linalg.unsorted import solve_unsorted
from .._linalg.woodbury import factored
from .._pattern.structure import Structure
from .access import as_stored, structure_of
from .bcoo import check_plain
from .hessian import SparseHessian

# One cache of compiled programs for each structure, so that they go when it does.
_PROGRAMS: weakref.WeakKeyDictionary[Structure, "_CompiledTasks"] = weakref.WeakKeyDictionary()


def solve(
    hess: SparseHessian, values: Any, b: Any, *, shift: Any = 0.0, solver: str = "auto"
) -> Any:
    """Solve `(H + shift * I) x = b` for a sparse symmetric matrix `H`.

    It works under `jit` and `vmap`, and is differentiable in `values`, `b` and `shift`.

    Args:
        hess: The engine, for its structure. Any `triangle` stands for the whole symmetric matrix.
        values: What `hess.values` returns, or a BCOO whose nonzeros lie among those entries.
            An engine with `dynamic_argnums` needs the BCOO, and solves by `"cg"`.
        b: A vector, a matrix with one right-hand side in each column, or a pytree like `x`.
        shift: A scalar, or one number for each variable.
        solver: `"direct"` factors on the host, and reuses its analysis. `"jax_cholesky"`
            factors in pure JAX, on the device. `"cg"` is preconditioned conjugate gradients on the
            device; it gives NaN too if it does not converge. `"auto"` takes the one that should be
            the fastest, but never the host on an accelerator. `"indefinite"` factors with
            pivoting, and solves any symmetric matrix that is not singular.

    Returns:
        The solution, shaped like `b`. It is all NaN unless the matrix is positive definite or, with
        `"indefinite"`, is not singular.

    Raises:
        ValueError: A shape does not fit the engine, or `solver` is unknown.

    Examples:
        >>> hess = shj.prepare_hessian(lambda x: x @ x + (x[0] - x[1]) ** 2 / 2, jnp.zeros(2))
        >>> values = hess.values(jnp.zeros(2))  # The matrix is [[3, -1], [-1, 3]].
        >>> shj.solve(hess, values, jnp.array([1.0, 5.0])).round(3).tolist()
        [1.0, 2.0]
    """
    choice = SolverChoice.named(solver, needs_definiteness=False)
    if isinstance(hess, SparseHessian) and hess._static.problem.is_dynamic:
        return _solve_dynamic(hess, values, as_arrays(b), shift, solver)
    # The default is compiled in, so that a warm call moves nothing from the host.
    shift = None if isinstance(shift, int | float) and shift == 0 else shift
    return _run(_Solve(choice, shift is None), hess, values, as_arrays(b), shift)


def logdet(hess: SparseHessian, values: Any) -> jax.Array:
    """Compute the logarithm of the determinant. It is differentiable to any order.

    Args:
        hess: The engine, for its structure.
        values: What `hess.values` returns, or a BCOO whose nonzeros lie among those entries.

    Returns:
        A scalar, which is NaN unless the matrix is positive definite.

    Raises:
        ValueError: `values` does not fit the engine, or the factor would not fit in memory.

    Examples:
        >>> hess = shj.prepare_hessian(lambda x: x @ x + (x[0] - x[1]) ** 2 / 2, jnp.zeros(2))
        >>> values = hess.values(jnp.zeros(2))  # The matrix is [[3, -1], [-1, 3]].
        >>> round(float(jnp.exp(shj.logdet(hess, values))), 3)
        8.0
    """
    return _run(_FromFactor(_of_matrix, (determinant.log_determinant,)), hess, values)


def inverse_diagonal(hess: SparseHessian, values: Any) -> jax.Array:
    """Compute the diagonal of the inverse, such as the variances of a posterior.

    Args:
        hess: The engine, for its structure.
        values: What `hess.values` returns, or a BCOO whose nonzeros lie among those entries.

    Returns:
        One vector in `ravel_pytree` order, which is NaN unless the matrix is positive definite.

    Raises:
        ValueError: `values` does not fit the engine, or the factor would not fit in memory.

    Examples:
        >>> hess = shj.prepare_hessian(lambda x: x @ x + (x[0] - x[1]) ** 2 / 2, jnp.zeros(2))
        >>> values = hess.values(jnp.zeros(2))  # The matrix is [[3, -1], [-1, 3]].
        >>> print(*(f"{v:.3f}" for v in shj.inverse_diagonal(hess, values)))
        0.375 0.375
    """
    return _run(_FromFactor(_of_matrix, (determinant.inverse_diagonal,)), hess, values)


def inverse_entries(hess: SparseHessian, values: Any) -> jax.Array:
    """Compute the inverse on the pattern, such as the covariances of neighbours.

    Args:
        hess: The engine, for its structure.
        values: What `hess.values` returns, or a BCOO whose nonzeros lie among those entries.

    Returns:
        The inverse at `hess.rows` and `hess.cols`, or NaN unless the matrix is positive definite.

    Raises:
        ValueError: `values` does not fit the engine, or the factor would not fit in memory.

    Examples:
        >>> hess = shj.prepare_hessian(lambda x: x @ x + (x[0] - x[1]) ** 2 / 2, jnp.zeros(2))
        >>> values = hess.values(jnp.zeros(2))  # The matrix is [[3, -1], [-1, 3]].
        >>> print(*(f"{v:.3f}" for v in shj.inverse_entries(hess, values)))
        0.375 0.125 0.125 0.375
    """
    return _run(_FromFactor(_of_matrix, (determinant.inverse_entries,)), hess, values)


def sample_normal(key: jax.Array, hess: SparseHessian, values: Any, shape: Any = ()) -> jax.Array:
    """Draw from the normal distribution with mean zero and the matrix as its precision.

    Args:
        key: A JAX random key.
        hess: The engine, for its structure.
        values: What `hess.values` returns, or a BCOO whose nonzeros lie among those entries.
        shape: The shape of the batch of draws.

    Returns:
        An array of shape `(*shape, n)`, which is NaN unless the matrix is positive definite.

    Raises:
        ValueError: `values` does not fit the engine, or the factor would not fit in memory.

    Examples:
        >>> hess = shj.prepare_hessian(lambda x: x @ x + (x[0] - x[1]) ** 2 / 2, jnp.zeros(2))
        >>> values = hess.values(jnp.zeros(2))  # The matrix is [[3, -1], [-1, 3]].
        >>> shj.sample_normal(jax.random.key(0), hess, values, shape=(1_000,)).shape
        (1000, 2)
    """
    if isinstance(key, SparseHessian):
        raise TypeError("The key comes first: sample_normal(key, hess, values).")
    return _run(_FromFactor(draws, (batch_shape(shape),)), hess, values, key)


def _solve_dynamic(hess: SparseHessian, matrix: Any, b: Any, shift: Any, solver: str) -> Any:
    """Implements `solve` for an engine whose rows and columns change from call to call."""
    if solver not in ("auto", "cg"):
        raise ValueError(
            f"solver={solver!r} needs a fixed structure, but the engine has dynamic_argnums. Use "
            "solver='cg', or call factor(H) outside jit."
        )
    n, _ = shape = hess._structure.shape
    if not isinstance(matrix, jax_sparse.BCOO):
        raise TypeError(
            "The engine has dynamic_argnums, so its values alone do not say where they belong. "
            "Pass the BCOO that a call returns: solve(hess, hess(x, *args), b)."
        )
    check_plain(matrix, shape)
    return solve_unsorted(matrix.data, matrix.indices, b, shift, n, hess.triangle != "full")


def matrix_of(hess: SparseHessian, values: jax.Array) -> Matrix:
    """Returns the engine's stored entries as the matrix that the linear solvers take."""
    structure, indices = structure_of(hess)
    return Matrix.of(analysis_of(structure), indices, values)


def _of_matrix(matrix: Matrix, function: Callable[..., jax.Array]) -> jax.Array:
    """Applies one of the functions of `determinant.py` to a factored matrix."""
    return function(matrix.analysis, matrix.analysis.cholesky(), matrix.factor, matrix.values)


@dataclass(frozen=True)
class _FromFactor:
    """A compiled task that factors the matrix, and then applies `function` to it.

    Each task says by `factors` whether it can use the factor of the unshifted matrix. It is called
    with `make_matrix`, which builds the matrix.
    """

    function: Callable[..., jax.Array]
    fixed: tuple[Any, ...] = ()

    def factors(self, analysis: Analysis) -> bool:
        return True

    def __call__(self, make_matrix: Callable[..., Matrix], *operands: Any) -> jax.Array:
        return self.function(factored(make_matrix()), *operands, *self.fixed)


@dataclass(frozen=True)
class _Solve:
    """The compiled task of `solve`."""

    choice: SolverChoice
    is_unshifted: bool

    def factors(self, analysis: Analysis) -> bool:
        return self.is_unshifted and self.choice.analyse(analysis).takes_host_factor

    def __call__(self, make_matrix: Callable[..., Matrix], b: Any, shift: jax.Array | None) -> Any:
        matrix = make_matrix(0.0 if shift is None else shift, jax.tree.leaves(b))
        n, solver = matrix.analysis.n, self.choice.analyse(matrix.analysis)
        solve_one = partial(solver.differentiable_solve, matrix)
        return for_each_vector(solve_one, b, n, matrix.values.dtype)


class _CompiledTasks:
    """One structure's compiled tasks, and the factor of the last array that they were given.

    Inside a `jit`, XLA finds for itself that two tasks factor the same values.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._compiled = jax.jit(partial(_apply, analysis), static_argnums=0)
        self._last: list[tuple[weakref.ref[jax.Array], jax.Array]] = []

    def run(
        self, task: _FromFactor | _Solve, indices: jax.Array, values: jax.Array, *operands: Any
    ) -> Any:
        is_shared = not isinstance(values, jax.core.Tracer) and task.factors(self._analysis)
        factor = self._factor(indices, values) if is_shared else None
        return self._compiled(task, indices, values, factor, *operands)

    def _factor(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        """Returns the Cholesky factor of `values`, and keeps it for as long as they live."""
        # A JAX array cannot change, so the very one that was factored needs no comparing.
        for array, factor in self._last[:]:
            if array() is values:
                return factor
        last = self._last
        last.clear()
        factor = self._compiled(_factor_task, indices, values, None)
        if not isinstance(factor, jax.core.Tracer):
            last[:] = [(weakref.ref(values, lambda _: last.clear()), factor)]
        return factor


def _run(task: _FromFactor | _Solve, hess: SparseHessian, values: Any, *operands: Any) -> Any:
    """Checks a user's engine and values, and runs the task on them."""
    structure, indices = structure_of(hess)
    values = jnp.asarray(as_stored(hess, values))
    structure.check_values(values.shape)
    if structure not in _PROGRAMS:
        _PROGRAMS[structure] = _CompiledTasks(analysis_of(structure))
    return _PROGRAMS[structure].run(task, indices, values, *operands)


def _apply(
    analysis: Analysis,
    task: Callable[..., Any],
    indices: jax.Array,
    values: jax.Array,
    factor: jax.Array | None,
    *operands: Any,
) -> Any:
    """The function that is compiled: it runs the task on the matrix of `values`."""

    def make_matrix(*options: Any) -> Matrix:
        return replace(Matrix.of(analysis, indices, values, *options), factor=factor)

    return task(make_matrix, *operands)


def _factor_task(make_matrix: Callable[..., Matrix]) -> jax.Array:
    return make_matrix().cholesky_factor()
