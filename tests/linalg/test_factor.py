"""Each kind of `factor`, and its derivatives, against dense algebra."""

import gc
import pickle
import weakref
from functools import cache, partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from tests.helpers import assert_close, point
from tests.linalg.matrices import random_symmetric

KINDS = ("ldl", "cholesky", "lu", "in_jax")
CHOLESKY = ("cholesky", "in_jax")
EPS = {"float64": 2.0**-52, "float32": 2.0**-23}


def factor(matrix, kind):
    return shj.factor(matrix, native=False) if kind == "in_jax" else shj.factor(matrix, kind)


def example(kind, n=24, seed=0, density=0.15, values_seed=0):
    """A dense matrix whose zeros depend only on `seed`. Only for Cholesky is its diagonal full."""
    rng, numbers = np.random.default_rng(seed), np.random.default_rng([seed, values_seed])
    weights = numbers.uniform(0.5, 2, (n, n))
    if kind == "lu":
        matrix = rng.normal(size=(n, n)) * (rng.random((n, n)) < density) + 3 * np.eye(n)
        return (weights * matrix)[rng.permutation(n)]
    matrix = (weights + weights.T) * random_symmetric(rng, n, density)
    if kind in CHOLESKY:
        return matrix + np.diag(2 * np.abs(matrix).sum(axis=1))
    m = n // 3
    matrix[:m, :m] = 0
    matrix[range(m), range(m, 2 * m)] = matrix[range(m, 2 * m), range(m)] = 3
    return matrix


@cache
def results(kind):
    def compute(matrix, b):
        F = factor(matrix, kind)
        return F.ok, F.solve(b), F.logdet(), () if kind == "lu" else F.inertia

    return jax.jit(compute)


def check_results(kind, dense, dtype, units):
    """Checks the factor of `dense` with its rows and columns multiplied by `units`."""
    dense, b = dense.astype(dtype).astype(float), np.asarray(point(len(dense)))
    matrix = shj.SparseMatrix((units[:, None] * dense * units).astype(dtype))
    ok, x, logdet, inertia = results(kind)(matrix, (units * b).astype(dtype))
    tolerance = 200 * EPS[dtype] * np.linalg.cond(dense)
    assert ok and x.dtype == logdet.dtype == dtype
    assert_close(x * units, np.linalg.solve(dense, b), tolerance)
    expected = np.linalg.slogdet(dense)[1] + 2 * np.log(units).sum()
    assert abs(logdet - expected) <= tolerance * (1 + np.abs(np.log(units)).sum() + len(b))
    if kind != "lu":
        eigenvalues = np.linalg.eigvalsh(dense)
        assert tuple(inertia) == (np.sum(eigenvalues > 0), np.sum(eigenvalues < 0), 0)


@pytest.mark.parametrize("dtype", EPS)
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0, 10]), scale=st.integers(-30, 30))
def test_any_values_in_any_units(kind, dtype, seed, spread, scale):
    units = 2.0 ** (scale + np.random.default_rng(seed).integers(-spread, spread + 1, 24))
    check_results(kind, example(kind, values_seed=seed), dtype, units)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:3])
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 2, 3, 9, 40, 130, 350]),
    neighbours=st.sampled_from([0, 2, 5, 400]),
    dtype=st.sampled_from(list(EPS)),
)
def test_any_structure(kind, seed, n, neighbours, dtype):
    check_results(kind, example(kind, n, seed, neighbours / n), dtype, np.ones(n))


def objectives(kind, dtype, n=24):
    """Returns a function of two numbers through a sparse factor, and through dense algebra."""
    matrix, b = shj.SparseMatrix(example(kind, n).astype(dtype)), point(n).astype(dtype)

    def values(t):
        return matrix.values * (1 + t[0] * b[matrix.rows] * b[matrix.cols] / 20) + t[1] ** 2 / 50

    def sparse(t):
        F = factor(matrix.with_values(values(t)), kind)
        return jnp.stack([F.logdet(), jnp.sum(jnp.sin(F.solve(t[1] * b)))])

    def dense(t):
        full = jnp.zeros((n, n), dtype).at[matrix.rows, matrix.cols].set(values(t))
        solution = jnp.linalg.solve(full, t[1] * b)
        return jnp.stack([jnp.linalg.slogdet(full)[1], jnp.sum(jnp.sin(solution))])

    return sparse, dense


def check_derivative(kind, dtype, differentiate, n=24):
    t = jnp.array([0.3, 0.8], dtype)
    actual, expected = (jax.jit(differentiate(f))(t) for f in objectives(kind, dtype, n))
    assert actual.dtype == dtype
    for one, other in zip(actual, expected, strict=True):
        assert_close(one, other, 1e-9 if dtype == "float64" else 2e-3)


@pytest.mark.many_cases
@pytest.mark.parametrize("outer", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("dtype", EPS)
@pytest.mark.parametrize("kind", KINDS)
def test_second_derivatives(kind, dtype, inner, outer):
    check_derivative(kind, dtype, lambda f: outer(inner(f)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_third_derivatives(kind):
    check_derivative(kind, "float64", lambda f: jax.jacrev(jax.jacfwd(jax.jacrev(f))), n=9)


@pytest.mark.many_cases
@pytest.mark.parametrize("n", [24, 260])
@pytest.mark.parametrize("kind", ["lu", "ldl", *CHOLESKY])
def test_the_gradient_in_each_value(kind, n):
    dense, b = example(kind, n), np.asarray(point(n))
    matrix, inverse = shj.SparseMatrix(dense), np.linalg.inv(dense)

    def both(matrix):
        F = factor(matrix, kind)
        return F.logdet(), jnp.sum(F.solve(b))

    of_logdet, of_solve = jax.jit(jax.jacrev(both))(matrix)
    assert_close(of_logdet.values, inverse[matrix.cols, matrix.rows], 1e-9)
    expected = -inverse.sum(axis=0)[matrix.rows] * (inverse @ b)[matrix.cols]
    assert_close(of_solve.values, expected, 1e-9)


@pytest.mark.many_cases
@pytest.mark.parametrize("kind", CHOLESKY)
def test_what_a_cholesky_factor_adds(kind):
    dense = example("cholesky")
    matrix, inverse = shj.SparseMatrix(dense), np.linalg.inv(dense)
    F = factor(matrix, kind)
    assert_close(F.inverse_diagonal(), np.diag(inverse))
    assert_close(F.inverse_entries(), inverse[matrix.rows, matrix.cols])
    root = F.unwhiten(np.eye(24))
    assert_close(root @ root.T, inverse)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_close(mode(F.unwhiten)(point(24)), root)
    white = F.sample(jax.random.key(0), (100, 100)).reshape(-1, 24) @ np.linalg.cholesky(dense)
    # Five standard errors.
    assert abs(white.T @ white / len(white) - np.eye(24)).max() < 5 * np.sqrt(2 / len(white))
    with pytest.raises(NotImplementedError, match="Draws have no derivative"):
        jax.grad(lambda s: factor(s * matrix, kind).unwhiten(point(24))[0])(1.0)


@pytest.mark.many_cases
@pytest.mark.parametrize("kind", KINDS)
def test_every_form_of_right_side(kind):
    dense, b = example(kind), np.arange(48).reshape(24, 2)
    F, expected = factor(sp.coo_array(dense), kind), np.linalg.solve(dense, b)
    assert_close(F.solve(b), expected)
    assert_close(F.solve(b[:, 0].tolist()), expected[:, 0])
    tree = F.solve({"second": b[4:, 0].reshape(4, 5), "first": b[:4, 0]})
    assert_close(tree["second"], expected[4:, 0].reshape(4, 5))
    assert F.solve(b[:, :0]).shape == (24, 0) and not F.solve(0 * b).any()
    assert_close(pickle.loads(pickle.dumps(F)).solve(b), expected)


@pytest.mark.many_cases
@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_spoils_only_its_own_member(kind):
    dense = example(kind)
    matrix = shj.SparseMatrix(dense)
    is_last = (matrix.rows == 23) | (matrix.cols == 23)
    bad = [np.where(is_last, value, matrix.values) for value in (0, np.nan, np.inf)]
    if kind != "lu":
        bad.append(np.where(matrix.rows < matrix.cols, 1.01, 1) * matrix.values)
    batch = jax.vmap(matrix.with_values)(jnp.stack([matrix.values, *bad]))
    factors = jax.jit(jax.vmap(partial(factor, kind=kind)))(batch)
    assert factors.ok.tolist() == [True] + [False] * len(bad)
    x, logdet = jax.vmap(lambda F: (F.solve(jnp.ones(24)), F.logdet()))(factors)
    slopes = jax.vmap(jax.grad(lambda A: factor(A, kind).logdet()))(batch).values
    for result in (x, logdet, slopes):
        assert np.isnan(result[1:]).all() and np.isfinite(result[0]).all()
    assert_close(x[0], np.linalg.solve(dense, np.ones(24)))
    if kind != "lu":
        assert (np.array(factors.inertia)[:, 2:] == -1).all()


@pytest.mark.parametrize("kind", [*CHOLESKY, "ldl"])
def test_a_small_block_cannot_hide_that_it_is_unsymmetric(kind):
    def with_gap(gap):
        return np.array([[1e12, 0, 0], [0, 2, 1], [0, 1 + gap, 2]])

    assert factor(with_gap(1e-14), kind).ok and not factor(with_gap(0.1), kind).ok


@pytest.mark.many_cases
@pytest.mark.parametrize("kind", KINDS)
def test_a_factor_is_carried_through_a_loop_and_renewed_in_a_branch(kind):
    dense = example(kind)
    matrix = shj.SparseMatrix(dense)

    def step(state):
        k, F, x = state
        F = jax.lax.cond(k == 2, lambda: factor(2 * matrix, kind), lambda: F)
        return k + 1, F, F.solve(x)

    def run(F):
        return jax.lax.while_loop(lambda state: state[0] < 4, step, (0, F, jnp.ones(24)))[2]

    expected = np.linalg.matrix_power(np.linalg.inv(dense), 4).sum(axis=1) / 4
    assert_close(jax.jit(run)(factor(dense, kind)), expected, 1e-9)


def test_one_factorization_serves_many_solves_and_their_derivatives():
    matrix = shj.SparseMatrix(example("lu"))

    def f(matrix):
        F = shj.factor(matrix, "lu")
        return jnp.sum(F.solve(F.solve(jnp.ones(24))) ** 2)

    text = jax.jit(jax.grad(f)).lower(matrix).compile().as_text()
    calls = [line for line in text.splitlines() if "custom_call_target" in line]
    assert sum("ldl 0" in line for line in calls) == 1 and len(calls) == 5


def test_an_analysis_outlives_its_matrix_only_for_a_while():
    structures = []
    for side in range(31, 37):
        matrix = shj.SparseMatrix(sp.eye_array(side))
        chex.assert_trees_all_close(shj.factor(matrix).logdet(), 0)
        structures.append(weakref.ref(matrix._structure))
    del matrix
    gc.collect()
    assert [structure() is None for structure in structures] == [True] * 2 + [False] * 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: shj.factor(A, "qr"), "'cholesky', 'ldl'"),
        (lambda A: shj.factor(A, "ldl", native=False), "native=False needs kind='cholesky'"),
        (lambda A: shj.factor(A, native="no"), "True or False"),
        (lambda A: shj.factor(sp.tril(A), native=False), "kind='cholesky' needs a symmetric"),
        (lambda A: shj.factor(A[:3], "lu"), r"square.*\(3, 4\)"),
        (lambda A: shj.factor(np.zeros((0, 0))), "at least one row"),
        (lambda A: shj.factor(sp.tril(A)), r"\(1, 0\) is stored.*kind='lu'"),
        (lambda A: shj.factor(sp.triu(A), "ldl"), "symmetric structure"),
        (lambda A: shj.factor(A).solve(np.ones(3)), "b must have 4 elements"),
        (lambda A: shj.factor(A).solve(1j * np.ones(4)), "b must be real"),
        (lambda A: shj.factor(A).unwhiten(np.ones((2, 4))), "z must have 4 elements"),
        (lambda A: shj.factor(A, "ldl").inverse_diagonal(), "needs a Cholesky factor"),
        (lambda A: shj.factor(A, "lu").inertia, "no inertia"),
        (lambda A: jax.vmap(shj.factor)(jnp.ones((3, 2, 2))).logdet(), "jax.vmap"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((AttributeError, TypeError, ValueError), match=message):
        call(grid_laplacian(2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cholesky", "ldl"])
def test_large_blocks_give_the_same_bits_on_any_number_of_threads(kind):
    dense, b = example(kind, 1_300, density=1), point(1_300)
    matrix = shj.SparseMatrix(dense)
    alone = factor(matrix, kind).solve(b)
    assert_close(alone, np.linalg.solve(dense, b), 1e-9)
    # In a batch, each member has only one thread.
    batch = jax.vmap(lambda s: factor(s * matrix, kind).solve(b))(jnp.ones(2))
    np.testing.assert_array_equal(batch, [alone, alone])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(saves little|dense|every entry)")
@pytest.mark.parametrize("kind", KINDS)
def test_an_objective_may_factor_a_matrix_of_its_variables(kind):
    dense = example("cholesky", 6, density=0.4)

    def f(x):
        F = factor(shj.SparseMatrix(dense) + shj.SparseMatrix.diag(jnp.exp(x)), kind)
        return F.logdet() + jnp.sum(F.solve(x))

    def reference(x):
        full = dense + jnp.diag(jnp.exp(x))
        return jnp.linalg.slogdet(full)[1] + jnp.sum(jnp.linalg.solve(full, x))

    x = point(6)
    assert_close(shj.prepare_hessian(f, x)(x), jax.hessian(reference)(x), 1e-9)
