"""Factors and solves with a sparse matrix that may have a low-rank update.

The sparse part alone is often singular, as a random walk's precision is without its sum-to-zero
term. So a few variables are *anchored*: a weight is added to their diagonal entries in the sparse
part, and the update is extended to subtract that weight again.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._base.control_flow import cond, while_loop
from .low_rank import Correction
from .matrix import Matrix

# The search for null directions raises the diagonal by this power of eps, relative to its size. The
# null directions then dominate a solve.
_REVEALING_POWER = 0.5
# The weight of an anchor, as a multiple of the magnitude of its diagonal entry.
_ANCHOR_WEIGHT = 2
# The stages of `_anchored`: try guessed anchors, search for null directions, try the new anchors.
_GUESS, _SEARCH, _RETRY, _DONE = range(4)
_Anchoring = tuple[jax.Array, jax.Array, jax.Array]


def factored(matrix: Matrix) -> Matrix:
    """Returns the matrix with its `factor` attached, and its `correction` if it has an update."""
    if matrix.update is None:
        return replace(matrix, factor=matrix.cholesky_factor())
    constant = jax.lax.stop_gradient(matrix)
    assert constant.update is not None
    (basis, core), cholesky = constant.update, matrix.cholesky
    # The anchors must repair a singular sparse part, so the test for singularity cannot be skipped.
    sparse = replace(constant, update=None, is_lenient=False)
    factor, anchors, weights = _anchored(sparse, basis[: len(basis) // 2])
    rows = jnp.concatenate([basis, jax.nn.one_hot(anchors, matrix.analysis.n, dtype=basis.dtype)])
    whitened = jax.vmap(partial(cholesky.whiten, factor))(rows)
    correction = Correction.of(whitened, block_diag(core, -jnp.diag(weights)), matrix.eps)
    return replace(matrix, factor=factor, correction=correction)


def solve_factored(matrix: Matrix, b: jax.Array) -> jax.Array:
    """Solves with a matrix that `factored` has returned."""
    cholesky, factor, correction = matrix.cholesky, matrix.factor, matrix.correction
    assert factor is not None
    if correction is None:
        return cholesky.solve(factor, b)

    def once(b: jax.Array) -> jax.Array:
        return cholesky.correlate(factor, correction.solve(cholesky.whiten(factor, b)))

    # With a large update much of the solution cancels. One step of refinement restores those
    # digits.
    x = once(b)
    return x + once(b - matrix @ x)


def _anchored(sparse: Matrix, curving_rows: jax.Array) -> _Anchoring:
    """Returns the factor of the anchored sparse part, the anchors, and their weights.

    `curving_rows` are the rows of the update's basis through which it can add curvature. There is
    one anchor for each row. The first guess is the variables in those rows with the smallest
    diagonal entries. If that factorization fails, the null directions of the sparse part are found,
    and are anchored at their largest components.
    """
    cholesky, diagonal = sparse.cholesky, sparse.diagonal()
    size, typical = jnp.abs(diagonal), jnp.mean(jnp.abs(diagonal))
    scales = jnp.where(size > 0, size, jnp.where(typical > 0, typical, 1))
    weights = _ANCHOR_WEIGHT * scales

    def attempt(state: _Anchoring) -> _Anchoring:
        """Runs one stage, and returns the next stage, the anchors and the factor."""
        stage, anchors, _ = state
        is_search, raised = stage == _SEARCH, jnp.zeros_like(scales)
        raised = raised.at[anchors].set(weights[anchors])
        raised = jnp.where(is_search, sparse.eps**_REVEALING_POWER * scales, raised)
        factor = replace(sparse, shift=sparse.shift + raised).cholesky_factor()
        anchors = cond(
            is_search,
            lambda: _pivots(jax.vmap(partial(cholesky.solve, factor))(curving_rows), scales),
            lambda: anchors,
        )
        # The loop ends when anchors give a valid factor, or when even the search cannot factor.
        is_over = cholesky.is_sound(factor) != is_search
        return jnp.where(is_over, _DONE, stage + 1), anchors, factor

    softness = 1 / jnp.maximum(diagonal, sparse.eps * scales)
    # A NaN shift gives a failed factor at no cost, as the loop's initial value.
    unsound = replace(sparse, shift=jnp.full_like(scales, jnp.nan)).cholesky_factor()
    start = jnp.int32(_GUESS), _pivots(curving_rows, softness), unsound
    _, anchors, factor = while_loop(lambda state: state[0] < _DONE, attempt, start)
    return factor, anchors, weights[anchors]


def _pivots(rows: jax.Array, importance: jax.Array) -> jax.Array:
    """Returns one distinct column index for each row, chosen by LU with partial pivoting.

    In these columns the rows are large and independent. `importance` weights the squared entries of
    each column.
    """
    return jax.lax.linalg.lu((rows * jnp.sqrt(importance)[None]).T)[2][: len(rows)]
