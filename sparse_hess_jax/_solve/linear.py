"""The public `solve`, `logdet` and `inverse_diagonal`.

Each takes a positive definite matrix. For any other, every number in the result is NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO

from .._arguments import Call, Layout
from .._engine import Arrays, Spec
from .._fusion import opaque
from .._hessian import SparseHessian
from .._options import check_choice
from .._probing import platform
from .cg import conjugate_gradients
from .direct import factorization_of
from .matrix import Matrix

SOLVERS = ("auto", "direct", "cg")

# In multiplications of the factorization. Below the first it is always taken; above the second,
# about a minute, never without being asked for.
_CHEAP_WORK = 3e7
_AFFORDABLE_WORK = 1e11
_WORK_PER_ENTRY_AND_ITERATION = 2
_FEW_ITERATIONS = 100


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
    return _run(_solve_task, hess, values, b, shift, solver)


def logdet(hess: SparseHessian, values: Any) -> jax.Array:
    """The log-determinant, or NaN unless the matrix is positive definite. Once differentiable."""
    return _run(_logdet_task, hess, values)


def inverse_diagonal(hess: SparseHessian, values: Any) -> jax.Array:
    """The diagonal of the inverse, such as posterior variances; NaN unless positive definite."""
    return _run(_inverse_diagonal_task, hess, values)


def check_engine(hess: Any) -> None:
    if not isinstance(hess, SparseHessian):
        raise TypeError(
            "Expected the engine that sparse_hessian or prepare_hessian returns, but got "
            f"{type(hess).__name__}."
        )


def _run(task: Callable[..., Any], hess: SparseHessian, values: Any, *rest: Any) -> Any:
    check_engine(hess)
    values = jnp.asarray(values.data if isinstance(values, BCOO) else values)
    hess._spec.structure.check_values(values.shape)
    return hess._spec.run(task, hess._arrays, Call((values, *rest), {}))


def matrix_of(spec: Spec, arrays: Arrays, values: jax.Array, shift: Any = None) -> Matrix:
    shift = 0.0 if shift is None else shift
    n, dtype = spec.structure.n, jnp.result_type(values, 1.0)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"values must be real, but they are {dtype}.")
    if jnp.shape(shift) not in ((), (n,)):
        raise ValueError(f"shift must be a scalar or have shape ({n},), not {jnp.shape(shift)}.")
    rows, cols = opaque(arrays.indices).T
    return Matrix(values.astype(dtype), jnp.asarray(shift, dtype), rows, cols, spec.structure)


def _solve_task(spec: Spec, arrays: Arrays, call: Call) -> Any:
    values, b, shift, solver = call.args
    n, dtype = spec.structure.n, jnp.result_type(values, *jax.tree.leaves(b), 1.0)
    matrix = matrix_of(spec, arrays, values.astype(dtype), shift)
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


def solve_vector(matrix: Matrix, b: jax.Array, solver: str) -> jax.Array:
    def iteratively() -> jax.Array:
        return conjugate_gradients(matrix, b)[0]

    if solver == "cg" or (solver == "auto" and platform() != "cpu"):
        return iteratively()
    factorization = factorization_of(matrix.structure)
    if solver == "direct":
        factorization.check_affordable()
        return factorization.solve(matrix, b)

    work = factorization.work(_AFFORDABLE_WORK)
    if work > _AFFORDABLE_WORK:
        return iteratively()
    worth = int(work / (_WORK_PER_ENTRY_AND_ITERATION * matrix.structure.pattern.nnz))

    def on_cpu() -> jax.Array:
        if work <= _CHEAP_WORK or worth <= _FEW_ITERATIONS:
            return factorization.solve(matrix, b)
        # Iterating for as long as the factorization would take loses at most half.
        x, positive = conjugate_gradients(matrix, b, worth)
        stalled = positive & jnp.isnan(x[0])
        # Under vmap both branches run, so members that are done hand the host a NaN.
        asked = dataclasses.replace(matrix, values=jnp.where(stalled, matrix.values, jnp.nan))
        return jax.lax.cond(stalled, lambda: factorization.solve(asked, b), lambda: x)

    return jax.lax.platform_dependent(cpu=on_cpu, default=iteratively)


def _logdet_task(spec: Spec, arrays: Arrays, call: Call) -> jax.Array:
    return _logdet(matrix_of(spec, arrays, *call.args))


def _inverse_diagonal_task(spec: Spec, arrays: Arrays, call: Call) -> jax.Array:
    return _inverse(matrix_of(spec, arrays, *call.args)).diagonal()


@jax.custom_jvp
def _logdet(matrix: Matrix) -> jax.Array:
    factorization = factorization_of(matrix.structure)
    factorization.check_affordable()
    return factorization.logdet(matrix)


@_logdet.defjvp
def _logdet_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[jax.Array, jax.Array]:
    (matrix,), (change,) = primals, tangents
    weights = _inverse(matrix).values
    if matrix.structure.triangle != "full":
        weights = jnp.where(matrix.rows == matrix.cols, weights, 2 * weights)
    return _logdet(matrix), jnp.sum(weights * change.values)


@jax.custom_jvp
def _inverse(matrix: Matrix) -> Matrix:
    factorization = factorization_of(matrix.structure)
    factorization.check_affordable()
    return dataclasses.replace(matrix, values=factorization.inverse_entries(matrix))


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "inverse_diagonal has no derivative, and logdet no second one. Take differences of the "
        "first, or wrap the values in jax.lax.stop_gradient."
    )
