"""Choosing between factoring and iterating."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.control_flow import by_platform
from .._base.members import any_member
from .._base.varying import is_inside_shard_map, varying_like
from .._base.xla import platform
from .._native.support import obstacle
from .analysis import Analysis
from .cg import conjugate_gradients
from .matrix import Matrix
from .woodbury import factored, solve_factored

# Those for a positive definite matrix.
SOLVERS = ("auto", "direct", "cg")

# In operations. Up to the first it always factors, which also finds every matrix that is not
# positive definite. Past the second, ordering a factor and finding room are not begun unasked.
_CHEAP_WORK, _AFFORDABLE_WORK = 3e7, 2e11
# Nanoseconds of an iteration: in any case, for each entry, and for each variable.
_ITERATION, _PER_ENTRY, _PER_VARIABLE = 20_000.0, 0.7, 4.0
# Few matrices converge in fewer, and setting up takes as long as several.
_FEW_ITERATIONS = 30
# Laying the rows in a table takes about thirty, which a shorter trial cannot spare.
_TABLED_FROM = 150


def only_factors(analysis: Analysis, solver: str) -> bool:
    if solver != "auto":
        return solver == "direct"
    if only_iterates(analysis, solver):
        return False
    return analysis.cholesky().work <= _CHEAP_WORK or iterations_worth(analysis) < _FEW_ITERATIONS


def factors_at_once(matrix: Matrix, solver: str) -> bool:
    """The model of an iteration's cost knows no update."""
    if matrix.update is None or solver == "direct":
        return only_factors(matrix.analysis, solver)
    return not only_iterates(matrix.analysis, solver)


def solve_vector(matrix: Matrix, b: jax.Array, solver: str) -> jax.Array:
    analysis = matrix.analysis
    if solver == "indefinite":
        return analysis.indefinite.solve(matrix.values, matrix.shift, matrix.eps, b)
    if factors_at_once(matrix, solver):
        return for_platform(
            solver,
            lambda: solve_factored(factored(matrix), b),
            lambda: conjugate_gradients(matrix, b)[0],
        )
    if only_iterates(analysis, solver):
        return conjugate_gradients(matrix, b)[0]
    return _by_the_faster(matrix, b, None)[0]


def differentiable_solve(matrix: Matrix, b: jax.Array, solver: str) -> jax.Array:
    """Its derivatives solve with the same factor, if it made one."""
    is_sparse = matrix.update is None
    if is_sparse and only_factors(matrix.analysis, solver):
        factor = for_platform(solver, matrix.cholesky_factor, partial(void_factor, matrix))
        matrix = replace(matrix, factor=factor)
    elif is_sparse and solver == "auto" and not only_iterates(matrix.analysis, solver):
        return _known_solution(
            matrix, b, *_by_the_faster(*jax.lax.stop_gradient((matrix, b)), None)
        )
    return with_derivatives(partial(solve_vector, solver=solver), matrix, b)


def with_derivatives(
    solve: Callable[..., jax.Array], matrix: Matrix, b: jax.Array, *others: Any
) -> jax.Array:
    """`solve(matrix, b, *others)`, which JAX differentiates by solving with the matrix again."""
    # Inside `shard_map`, JAX needs all that a solver closes over to vary along the same axes. The
    # `jit` keeps the solver's own constants out of that.
    matrix, b, others = varying_like((matrix, b, others), (matrix, b, others))
    solve = jax.jit(solve) if is_inside_shard_map() else solve
    return jax.lax.custom_linear_solve(
        matrix.__matmul__, b, lambda _, b: solve(matrix, b, *others), symmetric=True
    )


def for_platform(solver: str, on_cpu: Callable[[], Any], elsewhere: Callable[[], Any]) -> Any:
    """A program that is traced here may be lowered for an accelerator."""
    if solver != "auto":
        return on_cpu()
    return by_platform(on_cpu, elsewhere)


def void_factor(matrix: Matrix) -> jax.Array:
    like = matrix.analysis.cholesky().factor_type
    return jnp.zeros(like.shape, like.dtype)


def only_iterates(analysis: Analysis, solver: str) -> bool:
    return (
        solver == "cg" or platform() != "cpu" or not analysis.affordable_cholesky(_AFFORDABLE_WORK)
    )


def iterations_worth(analysis: Analysis, extra_nanoseconds: float = 0.0) -> int:
    """How many take as long as the direct solver."""
    each = _ITERATION + _PER_ENTRY * analysis.pattern_entries + _PER_VARIABLE * analysis.n
    return int(analysis.cholesky().nanoseconds / (each + extra_nanoseconds))


def raw_product(matrix: Matrix) -> Callable[[jax.Array], jax.Array] | None:
    if matrix.values.dtype not in (np.float32, np.float64) or obstacle():
        return None
    product = matrix.analysis.product(matrix.values.dtype)
    return lambda vector: product(matrix.values, vector) + matrix.shift * vector


def _by_the_faster(
    matrix: Matrix, b: jax.Array, earlier: jax.Array | None
) -> tuple[jax.Array, ...]:
    """It iterates while that promises to win. Also the factor, which is void if none was needed.

    `earlier` is such a factor.
    """
    cholesky = matrix.analysis.cholesky()

    def on_cpu() -> tuple[jax.Array, ...]:
        known = jnp.full_like(b, jnp.nan) if earlier is None else cholesky.solve(earlier, b)
        is_known = ~jnp.isnan(known[0])
        worth = iterations_worth(matrix.analysis)
        budget = jnp.where(is_known, 0, worth).astype(b.dtype)
        multiply = raw_product(matrix) if worth < _TABLED_FROM else None
        x, positive = conjugate_gradients(matrix, b, budget, multiply)
        x = jnp.where(is_known, known, x)
        stalled = positive & jnp.isnan(x[0])
        # A NaN ends the factorization at once. A branch would have to fill a factor. Many right
        # sides share one.
        shift = jnp.where(any_member(stalled), matrix.shift, jnp.nan)
        factor = replace(matrix, shift=shift).cholesky_factor()
        return jnp.where(stalled, cholesky.solve(factor, b), x), factor

    return for_platform(
        "auto", on_cpu, lambda: (conjugate_gradients(matrix, b)[0], void_factor(matrix))
    )


@jax.custom_jvp
def _known_solution(matrix: Matrix, b: jax.Array, x: jax.Array, factor: jax.Array) -> jax.Array:
    return x


@_known_solution.defjvp
def _known_solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (matrix, _, _, factor), (change, moved, *_) = primals, tangents
    x = _known_solution(*primals)
    rest = moved - replace(matrix, values=change.values, shift=change.shift) @ x
    return x, with_derivatives(lambda *given: _by_the_faster(*given)[0], matrix, rest, factor)
