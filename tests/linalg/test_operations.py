import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from hypothesis import given, settings

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._linalg import choice, direct
from sparse_hess_jax._linalg.fill import factor_work
from sparse_hess_jax._pattern.graph import graph_of
from tests.helpers import assert_close, dense_hessian, patterns, point, random_pattern

N = 30
PATTERN, B = random_pattern(N, 0.15, 0), point(N)
SOLVERS = ("auto", "direct", "cg")
TRIANGLES = ("full", "lower", "upper")


def engine(pattern=PATTERN, triangle="full"):
    return shj.sparse_hessian(jnp.sin, shj.color(pattern, effort=0), triangle=triangle)


def positive_definite(pattern=PATTERN):
    matrix = pattern.to_scipy().toarray() * np.random.default_rng(0).normal(size=(pattern.n,) * 2)
    matrix = matrix + matrix.T
    return matrix + (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(pattern.n)


def stored(hess, matrix):
    return jnp.asarray(matrix[hess.rows, hess.cols])


def grid_laplacian(side, dimensions=2):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sp.kronsum(matrix, line)
    return sp.csr_array(matrix).sorted_indices()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("triangle", TRIANGLES)
def test_solve_matches_dense_under_jit_and_vmap(solver, triangle):
    hess, matrix = engine(triangle=triangle), positive_definite()
    values, shifts = stored(hess, matrix), jnp.array([0.0, 2.0])

    def solve(values, b, shift):
        return shj.solve(hess, values, b, shift=shift, solver=solver)

    actual = jax.jit(jax.vmap(solve))(jnp.stack([values, 2 * values]), jnp.stack([B, -B]), shifts)
    assert_close(actual[0], np.linalg.solve(matrix, B), 1e-9)
    assert_close(actual[1], np.linalg.solve(2 * matrix + 2 * np.eye(N), -B), 1e-9)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_forms_of_the_right_hand_side_and_the_shift(solver):
    hess, matrix, shift = engine(), positive_definite() - np.eye(N), 1 + np.arange(N)

    def solve(b):
        return shj.solve(hess, stored(hess, matrix), b, shift=shift, solver=solver)

    inverse = np.linalg.inv(matrix + np.diag(shift))
    assert_close(solve(np.eye(N, dtype=int)[:, :3]), inverse[:, :3], 1e-9)
    assert_close(solve({"a": B[:10].reshape(2, 5), "b": B[10:]})["b"], (inverse @ B)[10:], 1e-9)
    assert_close(solve(1e-200 * B), 1e-200 * inverse @ B, 1e-9)
    assert_close(solve([0.0] * N), np.zeros(N))


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_float32(solver):
    hess, matrix = engine(), positive_definite()
    x = shj.solve(hess, stored(hess, matrix).astype("float32"), B.astype("float32"), solver=solver)
    assert x.dtype == jnp.float32
    assert_close(x, np.linalg.solve(matrix, B), 1e-3)


@pytest.mark.filterwarnings("ignore:.*saves little")
@given(patterns(40))
@settings(max_examples=15)
def test_logdet_and_inverse_diagonal_match_dense(pattern):
    hess, matrix = engine(pattern, TRIANGLES[pattern.nnz % 3]), positive_definite(pattern)
    values = stored(hess, matrix)
    assert_close(shj.logdet(hess, values), np.linalg.slogdet(matrix)[1], 1e-10)
    assert_close(shj.inverse_diagonal(hess, values), np.diag(np.linalg.inv(matrix)), 1e-10)


def test_stored_zeros_keep_their_place_in_the_factor():
    hess, matrix = engine(), positive_definite()
    for dense in (np.diag(1.0 + np.arange(N)), matrix):
        gradient = jax.grad(shj.logdet, 1, allow_int=True)(hess, stored(hess, dense))
        assert_close(gradient, stored(hess, np.linalg.inv(dense)), 1e-10)


@pytest.mark.parametrize("triangle", TRIANGLES)
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_derivatives_match_dense(triangle, solver):
    w = workloads.hierarchical(6, 3)
    hess = shj.prepare_hessian(w.f, w.x, w.args, triangle=triangle)

    def sparse(x, scale, b, shift):
        values = hess.values(x, *w.args[:2], scale * w.args[2])
        solution = shj.solve(hess, values, b, shift=shift, solver=solver)
        return jnp.sum(jnp.sin(solution)) + shj.logdet(hess, values)

    def dense(x, scale, b, shift):
        matrix = dense_hessian(w.f)(x, *w.args[:2], scale * w.args[2])
        solution = jnp.linalg.solve(matrix + shift * jnp.eye(x.size), b)
        return jnp.sum(jnp.sin(solution)) + jnp.linalg.slogdet(matrix)[1]

    arguments, every = (w.x, 1.3, point(w.x.size), 0.2), (0, 1, 2, 3)
    differentiate = jax.jacfwd if triangle == "upper" else jax.grad
    actual, expected = (jax.jit(differentiate(f, every))(*arguments) for f in (sparse, dense))
    chex.assert_trees_all_close(actual, expected, rtol=1e-8, atol=1e-10)


def test_missing_derivatives_are_refused():
    hess = engine()
    with pytest.raises(NotImplementedError, match="logdet no second"):
        jax.hessian(lambda s: shj.logdet(hess, s * stored(hess, positive_definite())))(1.0)


def bad_matrices():
    good, edges = positive_definite(), np.abs(positive_definite()) * (1 - np.eye(N))
    nan = good.copy()
    nan[3, 3] = np.nan
    return {
        "indefinite": good - 0.2 * np.eye(N),
        "negative": -good,
        "singular": np.diag(edges.sum(axis=1)) - edges,
        "zero": 0 * good,
        "nan": nan,
        "unsymmetric": good + 5 * np.triu(good, 1),
    }


@pytest.mark.parametrize("kind", bad_matrices())
def test_other_matrices_give_nan_and_leave_the_solver_usable(kind):
    hess, good = engine(), positive_definite()
    batch = jnp.stack([stored(hess, m) for m in (bad_matrices()[kind], good, bad_matrices()[kind])])

    def everything(values):
        solutions = [shj.solve(hess, values, B, solver=solver) for solver in SOLVERS]
        return *solutions, shj.logdet(hess, values), shj.inverse_diagonal(hess, values)

    results = jax.jit(jax.vmap(everything))(batch)
    for result in results:
        assert np.isnan(result[::2]).all() and np.isfinite(result[1]).all()
    assert_close(results[1][1], np.linalg.solve(good, B), 1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_large_singular_matrix_is_told_from_an_ill_conditioned_one(dtype):
    held = grid_laplacian(60)
    scaled = sp.csr_array(held.multiply(np.outer(*[np.linspace(1, 3, 3600)] * 2)))
    free = sp.csr_array(scaled - sp.diags_array(scaled.sum(axis=1))).sorted_indices()
    hess = engine(shj.Pattern(held))
    assert np.isnan(shj.logdet(hess, free.data.astype(dtype)))
    eigenvalues = 2 - 2 * np.cos(np.arange(1, 61) * np.pi / 61)
    expected = np.log(eigenvalues[:, None] + eigenvalues).sum()
    assert_close(shj.logdet(hess, held.data.astype(dtype)), expected, 1e-6)


def test_the_analysis_and_the_factor_are_reused(monkeypatch):
    calls = []

    class Counting(qdldl.Solver):
        def __init__(self, *args, **kwargs):
            calls.append("analyse")
            super().__init__(*args, **kwargs)

        def update(self, *args, **kwargs):
            calls.append("refactor")
            super().update(*args, **kwargs)

    monkeypatch.setattr(qdldl, "Solver", Counting)
    hess = engine()
    values = stored(hess, positive_definite())
    for scale in (1, 2):
        jax.block_until_ready(
            [shj.solve(hess, scale * values, B), shj.logdet(hess, scale * values)]
        )
    assert calls == ["analyse", "refactor"]


def test_the_analysis_goes_with_the_engine():
    hess = engine()
    values = stored(hess, positive_definite())
    jax.block_until_ready([shj.solve(hess, values, B), shj.logdet(hess, values)])
    structure = weakref.ref(hess._structure)
    del hess
    gc.collect()
    assert structure() is None


@pytest.mark.parametrize(
    "matrix", [grid_laplacian(70), grid_laplacian(14, 3), random_pattern(1500, 0.004, 0).to_scipy()]
)
def test_the_rehearsal_foretells_the_work_of_the_factorization(matrix):
    dominant = sp.csc_array(matrix + 100 * sp.eye_array(matrix.shape[0]))
    actual = np.sum(np.diff(qdldl.Solver(dominant).factors()[0].indptr).astype(float) ** 2)
    graph = graph_of(shj.Pattern(matrix))
    assert 0.5 < factor_work(graph, 1e12) / actual < 2
    assert factor_work(graph, actual / 10) == np.inf


def test_auto_iterates_where_the_factor_fills_in(monkeypatch):
    monkeypatch.setattr(choice, "_AFFORDABLE_WORK", 100)
    monkeypatch.setattr(direct, "_HOPELESS_WORK", 100)
    monkeypatch.delattr(qdldl, "Solver")
    hess, matrix = engine(), positive_definite()
    assert_close(shj.solve(hess, stored(hess, matrix), B), np.linalg.solve(matrix, B), 1e-9)
    with pytest.raises(ValueError, match=r"fills in.*solver='cg'"):
        shj.logdet(hess, stored(hess, matrix))


def test_auto_factors_when_iterating_stalls(monkeypatch):
    monkeypatch.setattr(choice, "_CHEAP_WORK", 0)
    monkeypatch.setattr(choice, "_FEW_ITERATIONS", 0)
    hess, matrix = engine(), positive_definite()
    assert_close(shj.solve(hess, stored(hess, matrix), B), np.linalg.solve(matrix, B))
    assert np.isnan(shj.solve(hess, stored(hess, -matrix), B)).all()


def test_hierarchical_at_full_size_matches_its_schur_complement():
    w, k = workloads.SUITE["hierarchical"](), 8
    hess = shj.prepare_hessian(w.f, w.x, w.args, triangle="lower")
    values = hess.values(w.x, *w.args)
    lower = hess.to_scipy(values)
    blocks = lower[:-k, :-k].tobsr((k, k)).data
    blocks = blocks + np.tril(blocks, -1).swapaxes(1, 2)
    border, corner = lower[-k:, :-k].toarray().T.reshape(-1, k, k), lower[-k:, -k:].toarray()
    gain = np.linalg.solve(blocks, border)
    schur = corner + np.tril(corner, -1).T - np.einsum("uij,uik->jk", border, gain)
    expected = np.linalg.slogdet(blocks)[1].sum() + np.linalg.slogdet(schur)[1]
    units = np.linalg.inv(blocks) + gain @ np.linalg.inv(schur) @ gain.swapaxes(1, 2)
    variances = np.append(np.einsum("uii->ui", units), np.diag(np.linalg.inv(schur)))
    value, gradient = jax.value_and_grad(lambda v: shj.logdet(hess, v))(values)
    assert_close(value, expected, 1e-10)
    assert_close(shj.inverse_diagonal(hess, values), variances, 1e-9)
    assert_close(gradient[hess.rows == hess.cols], variances, 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h, v: shj.solve(h, v[1:], B), "stored entries"),
        (lambda h, v: shj.solve(h, v, B[1:]), "30 elements"),
        (lambda h, v: shj.solve(h, v, B, shift=B[1:]), "shift must"),
        (lambda h, v: shj.solve(h, v, 1j * B), "real"),
        (lambda h, v: shj.solve(h, v, B, solver="lu"), "'auto', 'direct', 'cg'"),
        (lambda h, v: shj.logdet(h(B), v), "engine.*BCOO"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(engine(), jnp.ones(PATTERN.nnz))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shift", [0.0, np.zeros(50)])
def test_a_wider_right_side_does_not_hide_a_singular_matrix(solver, shift):
    x = point(50).astype("float32")
    hess = shj.prepare_hessian(lambda x: jnp.sum(jnp.cosh(jnp.diff(x))), x)
    values = hess.values(x)
    assert np.isnan(shj.solve(hess, values, np.ones(50), shift=shift, solver=solver)).all()
    solution = shj.solve(hess, values, np.ones(50), shift=shift + 1, solver=solver)
    assert solution.dtype == float
    assert_close(solution, np.ones(50), 1e-5)
