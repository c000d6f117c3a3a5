"""Every operation of `SparseMatrix`, and its derivatives, against dense algebra."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from sparse_hess_jax._matrix import product
from tests.helpers import assert_close, assert_prepared_exactly, chain, dense_hessian, point

TOLERANCES = {"float32": 2e-5, "float64": 1e-12}


def random_matrix(rng, height, width, density, dtype=float):
    dense = rng.normal(size=(height, width)) * (rng.random((height, width)) < density)
    return shj.SparseMatrix(dense.astype(dtype))


def everything(A, B, C, x, rows, is_sparse):
    """Applies each operation. A and B have one shape, and C has as many rows as they columns."""
    if is_sparse:
        square, part = shj.SparseMatrix.diag(x), A.take(rows, slice(None, None, -2))
        whole = shj.SparseMatrix.block([[square, B.T], [A, None]])
    else:
        square, part = jnp.diag(x), A[rows][:, ::-2]
        whole = jnp.block([[square, B.T], [A, jnp.zeros((A.shape[0],) * 2, A.dtype)]])
    scale, columns = jnp.sum(x**2) + 1, jnp.stack([x, x**2], axis=1)
    matrices = [A + B, scale * A - B / scale, -A.T * 3, A @ C, A @ square @ A.T, part, whole]
    arrays = [A @ x, B @ columns, x @ C, columns.T @ C, A.diagonal()]
    return [m.todense() if is_sparse else m for m in matrices] + arrays


def check_against_dense(seed, shape, density, dtype, transform):
    rng, (m, k, n) = np.random.default_rng(seed), shape
    matrices = [random_matrix(rng, *s, density, dtype) for s in ((m, k), (m, k), (k, n))]
    matrices[0] *= 10.0 ** int(rng.integers(-6, 7))
    operands = (*matrices, jnp.asarray(rng.normal(size=k), dtype))
    rows = rng.integers(-m, m, 4) if m else np.zeros(0, int)

    def sparse(*operands):
        return everything(*operands, rows, True)

    def dense(*operands):
        arrays = [
            jnp.zeros(matrix.shape, dtype).at[matrix.rows, matrix.cols].set(matrix.values)
            for matrix in operands[:3]
        ]
        return everything(*arrays, operands[3], rows, False)

    found = jax.jit(lambda *given: [transform(f, given) for f in (sparse, dense)])(*operands)
    for actual, expected in zip(*map(jax.tree.leaves, found), strict=True):
        chex.assert_equal_shape([actual, expected])
        assert actual.dtype == dtype
        if expected.size:
            assert_close(actual, expected, TOLERANCES[dtype])


def values(f, operands):
    return f(*operands)


def forward(f, operands):
    return jax.jvp(f, operands, jax.tree.map(jnp.cos, operands))[1]


def reverse(f, operands):
    results, pull = jax.vjp(f, *operands)
    return pull([jnp.arange(r.size, dtype=r.dtype).reshape(r.shape) for r in results])


def batched(f, operands):
    first = jax.tree.map(lambda v: jnp.stack([v, 2 * v + 1]), operands[0])
    return jax.vmap(lambda A: f(A, *operands[1:]))(first)


def second_order(f, operands):
    return batched(lambda *given: forward(lambda *inner: reverse(f, inner), given), operands)


@pytest.mark.many_cases
@pytest.mark.parametrize("transform", [values, forward, reverse, batched])
@pytest.mark.parametrize("dtype", TOLERANCES)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(*[st.sampled_from([7, 12, 1, 0])] * 3),
    density=st.sampled_from([0.3, 0.1, 1.0, 0.0]),
)
def test_all_operations_match_dense(transform, dtype, seed, shape, density):
    check_against_dense(seed, shape, density, dtype, transform)


@pytest.mark.many_cases
@pytest.mark.parametrize("transform", [reverse, values, forward, second_order])
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_the_native_product_matches_dense(transform, dtype, monkeypatch):
    monkeypatch.setattr(product, "_MOST_LISTED_ON_CPU", 0)
    check_against_dense(1, (9, 14, 6), 0.3, dtype, transform)


def test_a_product_of_many_terms_lists_none():
    design = sp.random_array((4_000, 60), density=0.5, rng=0, format="csr")
    matrix = shj.SparseMatrix(design)
    program = jax.jit(lambda J: J.T @ J).lower(matrix)
    # The 3.6 million terms would take 43 MB.
    assert len(program.as_text()) < 2_000_000
    assert_close(program.compile()(matrix), (design.T @ design).toarray())


def test_entries_that_cancel_stay_stored():
    A = shj.SparseMatrix(np.array([[1.0, 1], [1, -1]]))
    assert (A - A).values.tolist() == [0] * 4 and (A @ A).values.tolist() == [2, 0, 0, 2]


def test_other_libraries_defer_to_the_matrix():
    dense = np.array([[1.0, 2], [0, 3]])
    A, theirs = shj.SparseMatrix(dense), sp.csr_array(dense.T)
    for scalar in (2, np.float64(2), np.array(2.0), jnp.array(2.0)):
        assert_close(scalar * A, 2 * dense)
    assert_close(dense @ A, dense @ dense)
    assert_close(sum([A, A.T]), dense + dense.T)
    assert_close(theirs - A, dense.T - dense)
    assert_close(theirs @ A + theirs, dense.T @ dense + dense.T)
    assert_close(A.take(np.array([False, True]), [1, 1]), [[3.0, 3.0]])


def test_equal_structures_share_a_program_and_a_loop():
    traces, dense = [], np.array([[2.0, 0], [1, 3]])

    @jax.jit
    def cubed(A):
        traces.append(A)
        return jax.lax.fori_loop(0, 2, lambda _, power: power @ A, A)

    for given_matrix in (dense, sp.coo_array(dense), shj.SparseMatrix(dense.T).T):
        assert_close(cubed(shj.SparseMatrix(given_matrix)), dense @ dense @ dense)
    assert len(traces) == 1


@pytest.mark.many_cases
@pytest.mark.parametrize("triangle", ["lower", "full", "upper"])
def test_an_engine_gives_both_triangles(triangle):
    x = point(6)
    hess = shj.prepare_hessian(lambda x: (chain(x), x[0]), x, triangle=triangle, has_aux=True)
    matrix, aux = jax.jit(hess.matrix)(x)
    assert aux == x[0] and matrix.values.size == 16
    assert_close(matrix, dense_hessian(chain)(x))


def test_a_jacobian_as_a_matrix():
    def residual(x):
        return jnp.diff(x**2)

    x = point(5)
    assert_close(shj.prepare_jacobian(residual, x).matrix(x), jax.jacfwd(residual)(x))


@pytest.mark.slow
def test_an_objective_that_uses_matrices_keeps_its_sparsity():
    D = shj.SparseMatrix(np.diff(np.eye(30), axis=0))

    def f(x, weight):
        Q = weight * (D.T @ shj.SparseMatrix.diag(jnp.exp(x[1:])) @ D) + D.T @ D
        return x @ (Q @ x)

    assert assert_prepared_exactly(f, point(30), 2.0).rows.size == 3 * 30 - 2
