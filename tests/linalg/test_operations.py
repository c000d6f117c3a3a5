import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import sparse_hess_jax as shj
from benchmarks import workloads
from benchmarks.workloads import grid_laplacian
from sparse_hess_jax._linalg import adaptive, analysis, choice
from sparse_hess_jax._linalg.symbolic import elimination
from sparse_hess_jax._native import operation, procedure
from tests.helpers import (
    assert_close,
    dense_hessian,
    needs_native,
    point,
    random_pattern,
    run_python,
)
from tests.linalg.matrices import TRIANGLES

N = 30
PATTERN, B = random_pattern(N, 0.15, 0), point(N)
KEY = jax.random.key(0)
SOLVERS = ("auto", "direct", "cg")


def engine(pattern=PATTERN, triangle="full"):
    return shj.sparse_hessian(jnp.sin, shj.color(pattern, effort=0), triangle=triangle)


def positive_definite(pattern=PATTERN):
    matrix = pattern.to_scipy().toarray() * np.random.default_rng(0).normal(size=(pattern.n,) * 2)
    matrix = matrix + matrix.T
    return matrix + (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(pattern.n)


def stored(hess, matrix):
    return jnp.asarray(matrix[hess.rows, hess.cols])


@pytest.mark.many_cases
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


@pytest.mark.many_cases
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


def test_stored_zeros_keep_their_place_in_the_factor():
    hess, matrix = engine(), positive_definite()
    for dense in (np.diag(1.0 + np.arange(N)), matrix):
        gradient = jax.grad(shj.logdet, 1, allow_int=True)(hess, stored(hess, dense))
        assert_close(gradient, stored(hess, np.linalg.inv(dense)), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("triangle", TRIANGLES)
@pytest.mark.parametrize("solver", ["direct", "cg", "indefinite"])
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
    values = stored(hess, positive_definite())
    with pytest.raises(NotImplementedError, match="Draws have no derivative"):
        jax.jacfwd(lambda s: shj.sample_normal(KEY, hess, s * values))(1.0)


@pytest.mark.many_cases
@pytest.mark.parametrize("triangle", ["lower", "full", "upper"])
def test_the_determinant_and_the_inverse_have_higher_derivatives(triangle):
    hess, matrix = engine(triangle=triangle), positive_definite()
    weights = point(hess.rows.size)

    def changed(t):
        return matrix * (1 + t[0] * np.outer(B, B) / 100) + t[1] ** 2 * np.diag(np.abs(B))

    def sparse(t):
        values = changed(t)[hess.rows, hess.cols]
        inverse = weights @ shj.inverse_entries(hess, values)
        return shj.logdet(hess, values) + inverse + B @ shj.inverse_diagonal(hess, values)

    def dense(t):
        inverse = jnp.linalg.inv(changed(t))
        selected = weights @ inverse[hess.rows, hess.cols] + B @ jnp.diag(inverse)
        return jnp.linalg.slogdet(changed(t))[1] + selected

    t = jnp.array([0.001, 0.7])
    assert_close(dense_hessian(sparse)(t), dense_hessian(dense)(t), 1e-8)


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


@pytest.mark.slow
@pytest.mark.parametrize("kind", bad_matrices())
def test_other_matrices_give_nan_and_leave_the_solver_usable(kind):
    hess, good = engine(), positive_definite()
    batch = jnp.stack([stored(hess, m) for m in (bad_matrices()[kind], good, bad_matrices()[kind])])

    def everything(values):
        solutions = [shj.solve(hess, values, B, solver=solver) for solver in SOLVERS]
        others = (
            shj.logdet,
            shj.inverse_diagonal,
            shj.inverse_entries,
            partial(shj.sample_normal, KEY),
        )
        return *solutions, *(function(hess, values) for function in others)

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


@pytest.fixture
def factored(monkeypatch):
    """Takes the callback, as other platforms do, and lists the factors that were not void."""
    made, on_host = [], procedure.Procedure.on_host

    def counting(self, batch_size, batched):
        def run(*operands):
            if repr(self) == "factorize" and not np.isnan(operands[1]).any():
                made.append((batch_size,) if any(batched) else ())
            return on_host(self, batch_size, batched)[0](*operands)

        return run, None

    monkeypatch.setattr(operation, "obstacle", lambda: "this is a test")
    monkeypatch.setattr(procedure.Procedure, "on_host", counting)
    return made


def likelihood(hess, values, solver="auto"):
    return B @ shj.solve(hess, values, B, solver=solver) + shj.logdet(hess, values)


def test_one_factor_serves_solves_the_determinant_and_their_derivatives(factored):
    hess, matrix = engine(), positive_definite()
    values, inverse = stored(hess, matrix), np.linalg.inv(matrix)
    value, gradient = jax.jit(jax.value_and_grad(partial(likelihood, hess)))(values)
    assert_close(value, B @ inverse @ B + np.linalg.slogdet(matrix)[1], 1e-10)
    assert_close(gradient, stored(hess, inverse - np.outer(inverse @ B, inverse @ B)), 1e-9)
    assert factored == [()]
    # Outside jit, the same array is factored once, and a changed one again.
    for function in (likelihood, shj.inverse_diagonal, lambda h, v: shj.solve(h, v, np.eye(N))):
        jax.block_until_ready(function(hess, values))
    assert factored == [(), ()]
    changing = np.array(values)
    first = float(shj.logdet(hess, changing))
    changing *= 2
    assert_close(shj.logdet(hess, changing), first + N * np.log(2))


@needs_native
def test_native_code_factors_once_and_calls_no_python():
    hess = engine()
    values = jnp.stack([stored(hess, positive_definite())] * 5)
    program = jax.jit(jax.vmap(jax.grad(partial(likelihood, hess)))).lower(values).compile()
    assert program.as_text().count("factorize 0") == 1 and "callback" not in program.as_text()


def test_threads_share_an_engine():
    hess, matrix = engine(), positive_definite()

    def work(scale):
        values = scale * stored(hess, matrix)
        solutions = [shj.solve(hess, values, B, solver=own) for own in ("direct", "indefinite")]
        return scale * np.array(solutions), shj.logdet(hess, values) - N * np.log(scale)

    with ThreadPoolExecutor(4) as pool:
        for solutions, logdet in pool.map(work, range(1, 60)):
            assert_close(solutions, [np.linalg.solve(matrix, B)] * 2, 1e-9)
            assert_close(logdet, np.linalg.slogdet(matrix)[1], 1e-10)


@pytest.mark.slow
def test_without_64_bit_mode():
    code = """
        import jax, jax.numpy as jnp, sparse_hess_jax as shj
        hess = shj.sparse_hessian(jnp.sin, shj.Pattern.banded(9, 1))
        values = jnp.where(hess.rows == hess.cols, 2.0, -1.0)
        print(jnp.exp(shj.logdet(hess, values)), shj.inverse_diagonal(hess, values)[0])
        for solver in ("direct", "indefinite"):
            print(shj.solve(hess, values, jnp.ones(9), solver=solver)[4])
        print(shj.sample_normal(jax.random.key(0), hess, values, 3).size)
    """
    assert_close(list(map(float, run_python(code).split())), [10, 0.9, 12.5, 12.5, 27], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("triangle", TRIANGLES)
def test_draws_have_the_inverse_as_their_covariance(triangle):
    hess, matrix = engine(triangle=triangle), positive_definite()
    values = stored(hess, matrix)
    draws = shj.sample_normal(KEY, hess, values, (200, 100))
    assert draws.shape == (200, 100, N) and shj.sample_normal(KEY, hess, values).shape == (N,)
    assert shj.sample_normal(KEY, hess, values, 0).shape == (0, N)
    white = draws.reshape(-1, N) @ np.linalg.cholesky(matrix)
    # Five standard errors.
    assert abs(white.mean(axis=0)).max() < 5 / np.sqrt(len(white))
    assert abs(np.cov(white.T) - np.eye(N)).max() < 5 * np.sqrt(2 / len(white))


def test_auto_finds_a_small_singular_matrix_whatever_the_right_side():
    held = grid_laplacian(12, 3)
    free = sp.csr_array(held - sp.diags_array(held.sum(axis=1))).sorted_indices()
    assert np.isnan(shj.solve(engine(shj.Pattern(held)), free.data, free @ point(12**3))).all()


def test_a_shift_does_not_change_what_counts_as_symmetric():
    hess, hollow = engine(), positive_definite() * (1 - np.eye(N))

    def solved(gap):
        values = stored(hess, hollow + gap * np.triu(hollow))
        return shj.solve(hess, values, B, shift=1e9, solver="direct")

    assert np.isnan(solved(1e-3)).all()
    assert_close(solved(1e-12), np.linalg.solve(hollow + 1e9 * np.eye(N), B))


def test_the_analysis_goes_with_the_engine():
    hess = engine()
    values = stored(hess, positive_definite())
    jax.block_until_ready([shj.solve(hess, values, B), shj.logdet(hess, values)])
    structure = weakref.ref(hess._structure)
    del hess
    gc.collect()
    assert structure() is None


@pytest.mark.many_cases
@pytest.mark.parametrize("lacking", ["time", "memory"])
def test_auto_iterates_where_the_factor_fills_in(lacking, monkeypatch):
    if lacking == "time":
        monkeypatch.setattr(choice, "AFFORDABLE_WORK", 100)
        monkeypatch.setattr(analysis, "HOPELESS_WORK", 100)
    else:
        monkeypatch.setattr(elimination, "memory_bytes", lambda: 100)
    hess, matrix = engine(), positive_definite()
    values = stored(hess, matrix)
    assert_close(shj.solve(hess, values, B), np.linalg.solve(matrix, B), 1e-9)
    for refused in (shj.logdet, partial(shj.solve, b=B, solver="indefinite")):
        with pytest.raises(ValueError, match=r"fills in.*solver='cg'"):
            refused(hess, values)


@pytest.mark.slow
@pytest.mark.parametrize(("iterations", "factors"), [(3, [()]), (1_000, [])])
def test_auto_factors_once_when_iterating_stalls(iterations, factors, factored, monkeypatch):
    monkeypatch.setattr(choice, "_CHEAP_WORK", 0)
    monkeypatch.setattr(choice, "_FEW_ITERATIONS", 0)
    monkeypatch.setattr(adaptive, "iterations_worth", lambda _: iterations)
    hess, matrix = engine(), positive_definite()
    values, sides = stored(hess, matrix), np.eye(N)[:, :4]

    def sparse(shift):
        return jnp.sum(shj.solve(hess, values, sides, shift=shift) ** 2)

    def dense(shift):
        return jnp.sum(jnp.linalg.solve(matrix + shift * np.eye(N), sides) ** 2)

    assert_close(jax.jit(jax.grad(sparse))(0.1), jax.grad(dense)(0.1), 1e-9)
    assert factored == factors
    assert_close(jax.jit(jax.hessian(sparse))(0.1), jax.hessian(dense)(0.1), 1e-9)
    both = jax.vmap(lambda values: shj.solve(hess, values, B))(jnp.stack([-values, values]))
    assert np.isnan(both[0]).all()
    assert_close(both[1], np.linalg.solve(matrix, B), 1e-9)


@pytest.mark.parametrize(("triangle", "dtype"), [("full", "f8"), ("lower", "f4"), ("upper", "f8")])
def test_the_product_for_short_trials(triangle, dtype):
    hess, matrix = engine(triangle=triangle), positive_definite()
    product = analysis.analysis_of(hess._structure).product(np.dtype(dtype))
    found = product(stored(hess, matrix).astype(dtype), B.astype(dtype))
    assert_close(found, matrix @ B, 20 * np.finfo(dtype).eps)


@pytest.mark.slow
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
        (lambda h, v: shj.sample_normal(h, KEY, v), "key comes first"),
        (lambda h, v: shj.sample_normal(KEY, h, v, (2, -1)), "shape must be at least 0"),
        (lambda h, v: shj.newton(jnp.sum, B, hessian=h, solver="indefinite"), "Unknown solver"),
        (lambda h, v: shj.logdet(h(B), v), "engine.*BCOO"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(engine(), jnp.ones(PATTERN.nnz))


@pytest.mark.many_cases
@pytest.mark.parametrize("solver", [*SOLVERS, "indefinite"])
@pytest.mark.parametrize("shift", [0.0, np.zeros(50)])
def test_a_wider_right_side_does_not_hide_a_singular_matrix(solver, shift):
    x = point(50).astype("float32")
    hess = shj.prepare_hessian(lambda x: jnp.sum(jnp.cosh(jnp.diff(x))), x)
    values = hess.values(x)
    assert np.isnan(shj.solve(hess, values, np.ones(50), shift=shift, solver=solver)).all()
    solution = shj.solve(hess, values, np.ones(50), shift=shift + 1, solver=solver)
    assert solution.dtype == float
    assert_close(solution, np.ones(50), 1e-5)
