"""The public `solve`, `logdet` and `inverse_diagonal`.

Each takes a positive definite matrix. For any other, every number in the result is NaN.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

from .._base.checks import check_choice
from .._base.layout import Layout
from .._engine import SparseHessian
from .._engine.access import structure_of
from .._pattern.structure import Structure
from .analysis import Analysis, analysis_of
from .choice import SOLVERS, solve_vector
from .matrix import Matrix

# One cache of compiled programs for each structure, so that they go when it does.
_COMPILED: WeakKeyDictionary[Structure, Callable[..., Any]] = WeakKeyDictionary()


def solve(
    hess: SparseHessian, values: Any, b: Any, *, shift: Any = 0.0, solver: str = "auto"
) -> Any:
    """The `x` with `(H + shift * I) x = b`, or all NaN unless that matrix is positive definite.

    It works under `jit` and `vmap`, and is differentiable in `values`, `b` and `shift`.

    Args:
        hess: The engine, for its structure. Any `triangle` stands for the whole symmetric matrix.
        values: What `hess.values` returns, or the BCOO that `hess` returns.
        b: A vector, a matrix with one right-hand side in each column, or a pytree like `x`.
        shift: A scalar, or one number for each variable.
        solver: `"direct"` factors on the host, and reuses its analysis. `"cg"` is preconditioned
            conjugate gradients on the device; it gives NaN too if it does not converge. `"auto"`
            takes `"cg"` on accelerators and where the factor would fill in.
    """
    check_choice("solver", solver, SOLVERS)
    b = jnp.asarray(b) if isinstance(b, list) and all(isinstance(v, int | float) for v in b) else b
    # The default is compiled in, so that a warm call moves nothing from the host.
    shift = None if isinstance(shift, int | float) and shift == 0 else shift
    return _run(_SOLVE_TASKS[solver], hess, values, b, shift)


def logdet(hess: SparseHessian, values: Any) -> jax.Array:
    """The log-determinant, or NaN unless the matrix is positive definite. Once differentiable."""
    return _run(_logdet_task, hess, values)


def inverse_diagonal(hess: SparseHessian, values: Any) -> jax.Array:
    """The diagonal of the inverse, such as posterior variances; NaN unless positive definite."""
    return _run(_inverse_diagonal_task, hess, values)


def matrix_of(hess: SparseHessian, values: jax.Array) -> Matrix:
    structure, indices = structure_of(hess)
    return Matrix.of(analysis_of(structure), indices, values)


def _run(task: Callable[..., Any], hess: SparseHessian, values: Any, *rest: Any) -> Any:
    structure, indices = structure_of(hess)
    values = jnp.asarray(values.data if isinstance(values, BCOO) else values)
    structure.check_values(values.shape)
    if structure not in _COMPILED:
        _COMPILED[structure] = jax.jit(partial(_apply, analysis_of(structure)), static_argnums=0)
    return _COMPILED[structure](task, indices, values, *rest)


def _apply(analysis: Analysis, task: Callable[..., Any], *operands: Any) -> Any:
    return task(analysis, *operands)


def _solve_task(
    solver: str,
    analysis: Analysis,
    indices: jax.Array,
    values: jax.Array,
    b: Any,
    shift: jax.Array | None,
) -> Any:
    matrix = Matrix.of(
        analysis, indices, values, 0.0 if shift is None else shift, jax.tree.leaves(b)
    )
    n, dtype = analysis.n, matrix.values.dtype
    b = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), b)

    def solve_one(b: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(
            matrix.__matmul__, b, lambda _, b: solve_vector(matrix, b, solver), symmetric=True
        )

    layout = Layout.of(b)
    if layout.size == n:
        return layout.unravel(solve_one(layout.ravel(b)))
    if isinstance(b, jax.Array) and b.ndim == 2 and len(b) == n:
        return jax.vmap(solve_one, 1, 1)(b)
    raise ValueError(
        f"b must have {n:,} elements, or be a matrix of {n:,} rows, but its shapes are "
        f"{list(layout.shapes)}."
    )


_SOLVE_TASKS = {solver: partial(_solve_task, solver) for solver in SOLVERS}


def _logdet_task(analysis: Analysis, indices: jax.Array, values: jax.Array) -> jax.Array:
    return _logdet(Matrix.of(analysis, indices, values))


def _inverse_diagonal_task(analysis: Analysis, indices: jax.Array, values: jax.Array) -> jax.Array:
    return _inverse(Matrix.of(analysis, indices, values)).diagonal()


@jax.custom_jvp
def _logdet(matrix: Matrix) -> jax.Array:
    factorization = matrix.analysis.factorization
    factorization.check_affordable()
    return factorization.logdet(matrix.values, matrix.shift, matrix.eps)


@_logdet.defjvp
def _logdet_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[jax.Array, jax.Array]:
    (matrix,), (change,) = primals, tangents
    weights = _inverse(matrix).values
    if matrix.analysis.is_triangle:
        weights = jnp.where(matrix.rows == matrix.cols, weights, 2 * weights)
    return _logdet(matrix), jnp.sum(weights * change.values)


@jax.custom_jvp
def _inverse(matrix: Matrix) -> Matrix:
    factorization = matrix.analysis.factorization
    factorization.check_affordable()
    entries = factorization.inverse_entries(matrix.values, matrix.shift, matrix.eps)
    return dataclasses.replace(matrix, values=entries)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> NoReturn:
    raise NotImplementedError(
        "inverse_diagonal has no derivative, and logdet no second one. Take differences of the "
        "first, or wrap the values in jax.lax.stop_gradient."
    )
