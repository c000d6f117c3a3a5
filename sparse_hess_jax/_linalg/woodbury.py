"""Factoring a matrix that may have an update of low rank.

The sparse part alone is often singular, as a random walk is without its sum-to-zero term. So a few
variables are *anchored*: their diagonal is raised, and the update lowers it again.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._base.control_flow import cond, while_loop
from .low_rank import Correction
from .matrix import Matrix

# With the diagonal raised by this power of eps, a solve is dominated by the null directions.
_REVEALING_POWER = 0.5
_GUESS, _SEARCH, _RETRY, _DONE = range(4)
_Anchoring = tuple[jax.Array, jax.Array, jax.Array]


def factored(matrix: Matrix) -> Matrix:
    if matrix.update is None:
        return replace(matrix, factor=matrix.cholesky_factor())
    held = jax.lax.stop_gradient(matrix)
    assert held.update is not None
    (basis, core), cholesky = held.update, matrix.analysis.cholesky()
    # The anchors are there for a singular sparse part, which must therefore be recognised.
    sparse = replace(held, update=None, is_lenient=False)
    factor, anchors, weights = _anchored(sparse, basis[: len(basis) // 2])
    rows = jnp.concatenate([basis, jax.nn.one_hot(anchors, matrix.analysis.n, dtype=basis.dtype)])
    whitened = jax.vmap(partial(cholesky.whiten, factor))(rows)
    correction = Correction.of(whitened, block_diag(core, -jnp.diag(weights)), matrix.eps)
    return replace(matrix, factor=factor, correction=correction)


def solve_factored(matrix: Matrix, b: jax.Array) -> jax.Array:
    cholesky, factor, correction = matrix.analysis.cholesky(), matrix.factor, matrix.correction
    assert factor is not None
    if correction is None:
        return cholesky.solve(factor, b)

    def once(b: jax.Array) -> jax.Array:
        return cholesky.correlate(factor, correction.solve(cholesky.whiten(factor, b)))

    # Much of a solution cancels against a stiff update, and refinement restores those digits.
    x = once(b)
    return x + once(b - matrix @ x)


def _anchored(sparse: Matrix, reach: jax.Array) -> _Anchoring:
    """A factor, its anchors and their weights. There is one anchor for each row of `reach`.

    The softest variables that the update reaches are tried first. If they will not do, the sparse
    part's null directions are found, and anchored where they are largest.
    """
    cholesky, diagonal = sparse.analysis.cholesky(), sparse.diagonal()
    size, typical = jnp.abs(diagonal), jnp.mean(jnp.abs(diagonal))
    scales = jnp.where(size > 0, size, jnp.where(typical > 0, typical, 1))
    weights = 2 * scales

    def attempt(state: _Anchoring) -> _Anchoring:
        stage, anchors, _ = state
        is_search, raised = stage == _SEARCH, jnp.zeros_like(scales)
        raised = raised.at[anchors].set(weights[anchors])
        raised = jnp.where(is_search, sparse.eps**_REVEALING_POWER * scales, raised)
        factor = replace(sparse, shift=sparse.shift + raised).cholesky_factor()
        anchors = cond(
            is_search,
            lambda: _pivots(jax.vmap(partial(cholesky.solve, factor))(reach), scales),
            lambda: anchors,
        )
        is_over = cholesky.is_sound(factor) != is_search
        return jnp.where(is_over, _DONE, stage + 1), anchors, factor

    softness = 1 / jnp.maximum(diagonal, sparse.eps * scales)
    unsound = replace(sparse, shift=jnp.full_like(scales, jnp.nan)).cholesky_factor()
    start = jnp.int32(_GUESS), _pivots(reach, softness), unsound
    _, anchors, factor = while_loop(lambda state: state[0] < _DONE, attempt, start)
    return factor, anchors, weights[anchors]


def _pivots(rows: jax.Array, importance: jax.Array) -> jax.Array:
    """Distinct columns, where the rows are large and independent."""
    return jax.lax.linalg.lu((rows * jnp.sqrt(importance)[None]).T)[2][: len(rows)]
