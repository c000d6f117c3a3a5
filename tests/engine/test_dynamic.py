"""`dynamic_argnums`: index arguments that change from call to call."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

import sparse_hess_jax as shj
from benchmarks import elements
from tests.helpers import assert_close, dense_jacobian, point

N, M = 60, 25
X, FIXED = point(N), np.random.default_rng(9).permutation(N)


def pairs(seed, low=0, high=N):
    return np.random.default_rng(seed).integers(low, high, (M, 2))


def bar(ends):
    return jnp.sqrt(1 + (ends[..., 0] - 2 * ends[..., 1]) ** 2)


def bars(x, e):
    return bar(x[e]).sum() + x @ x


def flows(x, e):
    along = jnp.tanh(x[e[:, 0]] - x[e[:, 1]])
    return jnp.zeros(N).at[e[:, 0]].add(along).at[e[:, 1]].subtract(along)


def dense(f, x, *args):
    return dense_jacobian(f if jax.eval_shape(f, x, *args).shape else jax.grad(f), x, *args)


def prepared(f, x, *args, dynamic_argnums=1, **options):
    prepare = shj.prepare_jacobian if jax.eval_shape(f, x, *args).shape else shj.prepare_hessian
    return prepare(f, x, args, dynamic_argnums=dynamic_argnums, **options)


FUNCTIONS = {
    "a gather": bars,
    "a gather of a function": lambda x, e: bar(jnp.exp(x / 3)[e]).sum(),
    "with a shared scale": lambda x, e: bar((jnp.exp(x[0]) * x)[e]).sum(),
    "with a constant beside": lambda x, e: bar(jnp.append(x[1:], 2.0)[e]).sum(),
    "with fixed indices before": lambda x, e: bar((x[FIXED] - x)[e]).sum(),
    "two arrays": lambda x, e: jnp.sum(jnp.sin(x)[e[:, 0]] * x.reshape(-1, 2)[e[:, 1] // 2, 1]),
    "a gather of a gather": lambda x, e: jnp.sum(bar(x[e])[e[:, 0] % M] ** 3),
    "a minibatch": lambda x, e: jnp.cosh(lax.dynamic_slice(x, (e[0, 0],), (9,)) * x[0]).sum(),
    "a map": lambda x, e: lax.map(lambda pair: bar(x[pair]), e).sum(),
    "overwritten": lambda x, e: jnp.sum(jnp.diff(x.at[e[:, 0]].set(1.0)) ** 4),
    "an updated slice": lambda x, e: jnp.sin(lax.dynamic_update_slice(x, x[:3], e[0, :1])) @ x,
    "multipliers": lambda x, e: X @ flows(x, e),
    "a sparse quadratic form": lambda x, e: x @ (BCOO((X[:M], e), shape=(N, N)) @ jnp.sin(x)),
    "complex": lambda x, e: jnp.sum(abs(jnp.exp(1j * x)[e].sum(axis=1) + 3)),
    "a term that is not unrolled": lambda x, e: jnp.sum(jnp.sort(x[e]) ** 3 * np.array([1, 2])),
    "only a mask": lambda x, e: jnp.sum(jnp.where(e[:, 0] > 20, x[:M] * x[-M:], 0)),
    "constraints": lambda x, e: bar(x[e]),
    "a residual": flows,
    "a function of sums": lambda x, e: x * jnp.diff(jnp.sin(flows(jnp.exp(x / 3), e)), append=1.0),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_list_gives_the_matrix_of_jax(name):
    f = FUNCTIONS[name]
    engine = prepared(f, X, np.zeros((M, 2), int), route="kernels")
    for e in (pairs(1), pairs(2, low=-N)):
        assert_close(engine(X, e), dense(f, X, e))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["with a shared scale", "a function of sums"])
@pytest.mark.parametrize("options", [{"route": "coloring"}, {"native": False}, {"method": "vjp"}])
def test_other_routes(name, options):
    f = FUNCTIONS[name]
    assert_close(prepared(f, X, pairs(0), **options)(X, pairs(1)), dense(f, X, pairs(1)))


OUT_OF_RANGE = {
    "indexing": bars,
    "indexing a function": FUNCTIONS["with a shared scale"],
    "clip": lambda x, e: bar(x.at[e].get(mode="clip")).sum(),
    "fill": lambda x, e: bar(jnp.take(x, e, fill_value=2.0)).sum(),
    "multipliers": FUNCTIONS["multipliers"],
    "a residual": flows,
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", OUT_OF_RANGE)
def test_an_index_out_of_range_is_treated_as_jax_does(name):
    f, e = OUT_OF_RANGE[name], pairs(1, -2 * N, 2 * N)
    e[0] = 2**31 - 1, -(2**31)
    matrix = prepared(f, X, pairs(0))(X, e)
    assert_close(matrix, dense(f, X, e))
    assert matrix.indices.min() >= 0 and matrix.indices.max() < N


@pytest.mark.parametrize(("triangle", "part"), [("lower", np.tril), ("upper", np.triu)])
def test_a_triangle(triangle, part):
    hess = prepared(bars, X, pairs(0), triangle=triangle)
    for e in (pairs(1, high=4), pairs(2, high=2 * N)):
        assert_close(hess(X, e), part(dense(bars, X, e)))
    b, e = point(N, 3), pairs(3)
    assert_close(shj.solve(hess, hess(X, e), b), np.linalg.solve(dense(bars, X, e), b), 1e-9)


def test_contacts_trace_once_and_may_change_their_mask():
    chex.clear_trace_counter()
    f, x, args = elements.contacts(30)
    hess = shj.prepare_hessian(f, x, args, dynamic_argnums=(1, 2))
    assert "dynamic indices; kernels for" in repr(hess)
    step = jax.jit(chex.assert_max_traces(lambda hess, *args: hess(*args), 1))
    for seed in range(3):
        _, x, args = elements.contacts(30, seed)
        matrix = step(hess, x, *args)
        assert_close(matrix, dense(f, x, *args))
        assert not matrix.indices_sorted and not matrix.unique_indices
    np.testing.assert_array_equal(hess.values(x, *args), matrix.data)
    hess.check(x, *args)
    assert_close(pickle.loads(pickle.dumps(hess)).tune(x, *args)(x, *args), matrix.todense())


def test_an_empty_list_and_an_empty_matrix():
    empty = np.zeros((0, 2), int)
    assert_close(prepared(bars, X, empty)(X, empty), 2 * np.eye(N))
    assert prepared(lambda x, e: jnp.floor(x) + e.sum(), X, pairs(0))(X, pairs(1)).nse == 0


def test_it_can_be_prepared_inside_jit_under_the_strict_modes():
    def solved(x, e):
        hess = prepared(bars, x, e, triangle="lower")
        return shj.solve(hess, hess(x, e), x)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = jax.jit(solved)(X, pairs(1))
    assert_close(found, np.linalg.solve(dense(bars, X, pairs(1)), X), 1e-9)


def test_the_same_read_written_twice_adds_no_entries():
    def twice(x, e):
        return jnp.sum(jnp.sin(x[e[:, 0]] * x[e[:, 1]]) * x[e[:, 0]])

    assert prepared(twice, X, pairs(0))(X, pairs(1)).nse == N + 4 * M


def test_a_python_int_is_traced_if_it_is_dynamic_and_compiled_in_if_not():
    traces = []

    def f(x, start, power):
        traces.append(power)
        return jnp.sum(lax.dynamic_slice(x, (start,), (5,)) ** power)

    hess = shj.prepare_hessian(f, X, (0, 3), dynamic_argnums=1, check=False)
    results = [hess(X, start, power) for start, power in [(7, 3), (9, 3), (7, 4), (8, 4)]]
    assert traces == [3, 4]
    assert_close(results[-1], dense(lambda x: f(x, 8, 4), X))


def test_other_index_arguments_stay_pinned():
    def f(e, x, fixed):
        return bars(x[fixed], e), fixed.sum()

    options = {"argnums": 1, "dynamic_argnums": 0, "has_aux": True}
    hess = shj.prepare_hessian(f, pairs(0), (X, FIXED), **options)
    (value, aux), gradient, matrix = hess.value_grad_hessian(pairs(1), X, FIXED)
    assert_close(matrix, dense(lambda x: f(pairs(1), x, FIXED)[0], X))
    expected = jax.value_and_grad(f, 1, has_aux=True)(pairs(1), X, FIXED)
    chex.assert_trees_all_close(((value, aux), gradient), expected)
    with pytest.raises(shj.PatternError, match="Argument 2"):
        hess(pairs(1), X, FIXED[::-1])
    assert np.isnan(jax.jit(hess.values)(pairs(1), X, FIXED[::-1])[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["with a shared scale", "a function of sums"])
def test_batches_and_derivatives(name):
    f, lists = FUNCTIONS[name], np.stack([pairs(1), pairs(2)])
    engine, v = prepared(f, X, pairs(0)), point(N, 5)
    assert_close(jax.vmap(engine, (None, 0))(X, lists).todense()[1], dense(f, X, lists[1]))
    found = jax.grad(lambda x: v @ (engine(x, lists[0]) @ v))(X)
    assert_close(found, jax.grad(lambda x: v @ dense(f, x, lists[0]) @ v)(X), 1e-10)


@pytest.mark.slow
def test_a_newton_loop_draws_its_lists_inside_jit_in_float32():
    def f(x, key):
        return bars(x - 1, jax.random.randint(key, (M, 2), 0, N))

    with jax.enable_x64(False):
        x, keys = jnp.zeros(N), jax.random.split(jax.random.key(0), 8)
        hess = shj.prepare_hessian(f, x, (keys[0],), dynamic_argnums=1)

        def step(x, key):
            gradient, matrix = hess.grad_and_hessian(x, key)
            return x - shj.solve(hess, matrix, gradient, shift=1.0), None

        def dense_step(x, key):
            return x - jnp.linalg.solve(
                jax.hessian(f)(x, key) + np.eye(N), jax.grad(f)(x, key)
            ), None

        assert_close(lax.scan(step, x, keys)[0], lax.scan(dense_step, x, keys)[0], 1e-4)


def test_solve_is_differentiable_and_nan_unless_the_matrix_is_definite():
    hess, e, b = prepared(bars, X, pairs(0)), pairs(1), point(N, 3)
    found = jax.grad(lambda x: shj.solve(hess, hess(x, e), b) @ b)(X)
    assert_close(found, jax.grad(lambda x: jnp.linalg.solve(dense(bars, x, e), b) @ b)(X), 1e-9)
    assert np.isnan(shj.solve(hess, hess(X, e), b, shift=-3.0)).all()


def test_what_needs_a_fixed_structure_says_so():
    e = pairs(0)
    hess, jac = prepared(bars, X, e, check=False), prepared(flows, X, e, check=False)
    uses = [
        *(lambda name=name: getattr(hess, name) for name in ("rows", "cols", "indptr", "pattern")),
        lambda: hess.coloring,
        lambda: jac.rows,
        lambda: hess.to_scipy(hess.values(X, e)),
        lambda: jac.to_scipy(jac(X, e)),
        lambda: hess.matrix(X, e),
        lambda: shj.logdet(hess, hess(X, e)),
        lambda: shj.newton(bars, X, (e,), hessian=hess),
        lambda: shj.solve(hess, hess(X, e), X, solver="direct"),
    ]
    for use in uses:
        with pytest.raises(ValueError, match=r"fixed structure.*dynamic_argnums"):
            use()
    with pytest.raises(TypeError, match="Pass the BCOO"):
        shj.solve(hess, hess.values(X, e), X)
    with pytest.raises(shj.PatternError, match="prepared for"):
        hess(X, e[1:])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dynamic_argnums": 0}, ValueError, "other than the variable"),
        ({"dynamic_argnums": 2}, ValueError, "first of args is 1"),
        ({"dynamic_argnums": "pairs"}, TypeError, "int or a tuple"),
        ({"pattern": np.eye(N)}, ValueError, "Drop pattern="),
        ({"method": "forward"}, ValueError, "exact method"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        prepared(bars, X, pairs(0), **options)


def test_a_curved_function_of_a_dynamic_sum_is_refused_if_it_is_large():
    with pytest.raises(shj.PatternError, match="padded row of its own"):
        prepared(lambda x, e: jnp.sum(flows(x, e) ** 2), X, pairs(0), max_entries=1_000)


def test_the_check_finds_a_wrong_translation(monkeypatch):
    from sparse_hess_jax._engine.dynamic import reads

    positions = reads.positions
    monkeypatch.setattr(reads, "positions", lambda *args: positions(*args)[::-1])
    with pytest.warns(UserWarning, match="Hessian"):
        prepared(bars, X, pairs(0), route="kernels")
