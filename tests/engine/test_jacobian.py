import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import sparse_hess_jax as shj
from sparse_hess_jax._base import limits
from sparse_hess_jax._engine.routes.kernels import KernelRoute
from tests.helpers import assert_close, dense_jacobian, point, run_python

N = 60
X = point(N)
EDGES = jnp.asarray(np.random.default_rng(0).integers(0, N, (90, 2)))
ROUTES = pytest.mark.parametrize("route", ["kernels", "coloring"])


def stretches(x, edges, scale):
    return jnp.sin(scale * x[edges[:, 0]]) * x[edges[:, 1]]


def arrow(x):
    return jnp.append(jnp.sin(x[:-1]) * x[-1], jnp.sum(x**3))


@jax.custom_vjp
def reverse_only(x):
    return x[1:] * x[:-1]


reverse_only.defvjp(
    lambda x: (x[1:] * x[:-1], x),
    lambda x, c: (jnp.pad(c * x[:-1], (1, 0)) + jnp.pad(c * x[1:], (0, 1)),),
)


def forward_only(x):
    return jax.lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, x**2)


@pytest.mark.many_cases
@ROUTES
def test_the_interface_on_pytrees(route):
    def f(x, scale):
        return {"b": (x["u"][1:] * x["u"][:-1], 2.0), "a": scale * x["v"] ** 2, "n": jnp.arange(2)}

    x = {"v": point(6).reshape(2, 3), "u": point(5, 1)}
    jac = shj.prepare_jacobian(f, x, (1.0,), route=route)
    expected = np.asarray(dense_jacobian(f, x, 3.0))
    value, matrix = jac.value_and_jacobian(x, 3.0)
    chex.assert_trees_all_close(value, f(x, 3.0))
    assert isinstance(jac, shj.SparseJacobian) and isinstance(matrix, BCOO)
    assert jac.shape == matrix.shape == (13, 11) and "13 by 11, 14 entries" in repr(jac)
    assert matrix.indices_sorted and matrix.unique_indices
    assert_close(matrix, expected)
    np.testing.assert_array_equal((jac.rows, jac.cols), expected.nonzero())
    np.testing.assert_array_equal(jac.indptr, sp.csr_array(expected).indptr)
    assert_close(jac.to_scipy(jac.values(x, 3.0)).toarray(), expected)
    assert_close(jac.to_scipy(matrix).toarray(), expected)


@pytest.mark.slow
@ROUTES
def test_argnums_and_aux(route):
    def f(scale, a, b):
        return scale * a * b[::-1], {"size": jnp.sum(a)}

    jac = shj.prepare_jacobian(f, 2.0, (X, X), argnums=(1, 2), has_aux=True, route=route)
    (value, aux), matrix = jac.value_and_jacobian(3.0, X, 2 * X)
    chex.assert_trees_all_close((value, aux), f(3.0, X, 2 * X))
    assert_close(matrix, dense_jacobian(lambda x: f(3.0, *x)[0], (X, 2 * X)))
    assert jac.values(3.0, X, X)[1].keys() == jac(3.0, X, X)[1].keys() == {"size"}


@ROUTES
@pytest.mark.parametrize(
    ("f", "shape"),
    [(lambda x: jnp.ones(3), (3, N)), (lambda x: x[:0], (0, N)), (lambda x: (), (0, N))],
)
def test_a_jacobian_may_have_no_entries_or_no_rows(f, shape, route):
    jac = shj.prepare_jacobian(f, X, route=route)
    assert jac(X).shape == jac.to_scipy(jac.values(X)).shape == shape and not jac.cols.size


@pytest.mark.many_cases
@ROUTES
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_scalar_has_one_row_in_the_dtype_of_x(dtype, route):
    x = X.astype(dtype)
    matrix = shj.prepare_jacobian(lambda x: jnp.sum(x**2 * np.ones(N)), x, route=route)(x)
    assert matrix.dtype == dtype
    assert_close(matrix, 2 * x[None], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "words"), [("auto", "kernels"), ("coloring", "2 forward + 1 reverse probes")]
)
def test_a_dense_row_with_a_dense_column_stays_cheap(route, words):
    x = point(100_000)
    jac = shj.prepare_jacobian(arrow, x, route=route)
    assert words in repr(jac) and jac.cols.size == 3 * x.size - 2
    expected = np.append(np.column_stack([np.cos(x) * x[-1], np.sin(x)])[:-1], 3 * x**2)
    assert_close(jac.values(x), expected)


@pytest.mark.slow
@ROUTES
def test_it_probes_in_the_mode_that_can_enter(route):
    jac = shj.prepare_jacobian(reverse_only, X, route=route)
    assert_close(jac(X), dense_jacobian(lambda x: x[1:] * x[:-1], X))

    def f(x):
        return jnp.sum(forward_only(x[:9]))

    assert_close(shj.prepare_jacobian(f, X, route=route)(X), dense_jacobian(f, X))


@pytest.mark.slow
def test_method_keeps_the_probes_to_one_side():
    for method, words in [("jvp", f"{N} forward probes"), ("vjp", f"{N} reverse probes")]:
        jac = shj.prepare_jacobian(arrow, X, route="coloring", method=method, batch_size=7)
        assert f"coloring, {words}" in repr(jac)
        assert_close(jac(X), dense_jacobian(arrow, X))


@pytest.mark.slow
@ROUTES
def test_the_contract(route):
    jac = shj.prepare_jacobian(stretches, 0 * X, (EDGES, 0.0), route=route)
    assert_close(jac(X, EDGES, 2.0), dense_jacobian(stretches, X, EDGES, 2.0))
    with pytest.raises(shj.PatternError, match=r"Argument 1.*Jacobian's.*prepare_jacobian again"):
        jac(X, EDGES[::-1], 2.0)
    with pytest.raises(shj.PatternError, match="Jacobian was prepared for"):
        jac(X, EDGES[1:], 2.0)
    with pytest.raises(ValueError, match="x has size"):
        jac(X[1:], EDGES, 2.0)
    assert np.isnan(jax.jit(jac.values)(X, EDGES[::-1], 2.0)).all()


@pytest.mark.many_cases
@ROUTES
def test_python_ints_may_change_while_the_structure_holds(route):
    def f(x, power, count):
        return x[:count] ** power

    jac = shj.prepare_jacobian(f, X, (2, 5), route=route)
    assert_close(jac.values(X, 3, 5), 3 * X[:5] ** 2)
    with pytest.raises(shj.PatternError, match="Argument 2"):
        jac(X, 2, 4)


@pytest.mark.slow
@ROUTES
def test_transformations(route):
    jac = shj.prepare_jacobian(stretches, X, (EDGES, 1.0), route=route)

    def expected(x, scale):
        return dense_jacobian(stretches, x, EDGES, scale)[jac.rows, jac.cols]

    def found(x, scale):
        return jac.values(x, EDGES, scale)

    passed = jax.jit(lambda jac, *args: jac(*args).data)(jac, X, EDGES, 2.0)
    assert_close(passed, expected(X, 2.0))
    assert_close(pickle.loads(pickle.dumps(jac)).values(X, EDGES, 2.0), passed)
    for transform in (
        lambda g: jax.vmap(g)(jnp.stack([X, -X]), jnp.array([1.0, 2.0])),
        lambda g: jax.jvp(g, (X, 2.0), (X, 1.0)),
        lambda g: jax.grad(lambda *a: jnp.sum(g(*a) ** 2), (0, 1))(X, 2.0),
        lambda g: jax.lax.map(lambda s: g(X, s), jnp.arange(3.0)),
    ):
        chex.assert_trees_all_close(transform(found), transform(expected), rtol=1e-10, atol=1e-12)
    exported = jax.export.export(jax.jit(found), platforms=["cpu", "cuda", "tpu"])(X, 2.0)
    assert_close(exported.call(X, 2.0), passed)


@pytest.mark.slow
def test_a_mesh_shares_the_work():
    code = """
        import jax, jax.numpy as jnp, numpy as np
        jax.config.update("jax_num_cpu_devices", 3)
        import sparse_hess_jax as shj
        def f(x):
            return jnp.concatenate([x[1:] * x[0], jnp.sort(x.reshape(-1, 2)).sum(0) ** 2])
        x, mesh = jnp.sin(jnp.arange(40.0)), jax.sharding.Mesh(jax.devices(), "d")
        for route in ("kernels", "coloring"):
            matrix = shj.prepare_jacobian(f, x, route=route, mesh=mesh)(x).todense()
            print(np.allclose(matrix, jax.jacfwd(f)(x), atol=1e-5))
    """
    assert run_python(code).split() == ["True", "True"]


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array, sp.coo_matrix, BCOO.fromdense])
def test_a_given_pattern_fixes_nothing(convert):
    def f(x, shift):
        return (x * jnp.roll(x, shift))[1:-1]

    band = sum(np.eye(N - 2, N, k) for k in range(3))
    jac = shj.prepare_jacobian(f, X, (np.array(1),), pattern=convert(band))
    assert jac.cols.size == band.sum()
    assert_close(jac(X, np.array(-1)), dense_jacobian(f, X, -1))


@pytest.mark.many_cases
@pytest.mark.parametrize("f", [lambda x: x[1:] * x[:-1], reverse_only])
def test_the_check_names_a_missing_entry(f):
    band = np.eye(N - 1, N) + np.eye(N - 1, N, 1)
    band[17, 18] = 0
    with pytest.warns(UserWarning, match=r"Jacobian differs.*lacks.*\(17, 18\)") as caught:
        shj.prepare_jacobian(f, 0 * X, pattern=band)
    assert caught[0].filename == __file__
    shj.prepare_jacobian(f, X, pattern=band, check=False)


def test_the_check_sees_a_wrong_entry(monkeypatch):
    evaluate = KernelRoute.evaluate

    def faulty(*args):
        values, primal = evaluate(*args)
        return values.at[4].multiply(1.01), primal

    monkeypatch.setattr(KernelRoute, "evaluate", faulty)
    with pytest.warns(UserWarning, match=r"wrong in entries such as \(2, 2\)"):
        shj.prepare_jacobian(arrow, X, route="kernels")


@pytest.mark.slow
def test_a_dense_jacobian_names_its_cause():
    def f(x):
        return x - jnp.mean(x**2)

    line = f"reduce_sum at .*test_jacobian.py:{f.__code__.co_firstlineno + 1}"
    with pytest.warns(UserWarning, match=f"Jacobian is dense.*{line}"):
        assert_close(shj.prepare_jacobian(f, X)(X), dense_jacobian(f, X))
    with pytest.raises(shj.PatternError, match=f"Jacobian is too dense.*{line}"):
        shj.prepare_jacobian(f, np.zeros(10**6))
    with pytest.raises(shj.PatternError, match="too dense"):
        shj.prepare_jacobian(jnp.cumsum, np.zeros(10**6))
    with pytest.warns(UserWarning, match="Argument 1.*close over"):
        shj.prepare_jacobian(lambda x, a: a @ x, X, (np.eye(N),))


@pytest.mark.parametrize(
    ("f", "x", "options", "words"),
    [
        (arrow, X, {"triangle": "lower"}, "Unknown option 'triangle'"),
        (arrow, X, {"method": "forward"}, "Unknown method"),
        (arrow, X, {"route": "terms"}, "Unknown route"),
        (arrow, X, {"pattern": np.eye(3)}, r"shape \(60, 60\).*\(3, 3\)"),
        (arrow, X, {"pattern": np.eye(N), "route": "kernels"}, "needs detection"),
        (arrow, X, {"has_aux": True}, "must return a pair"),
        (arrow, X, {"max_entries": 100}, "too dense"),
        (arrow, np.arange(3), {}, "real floating"),
        (arrow, X[:0], {}, "x is empty"),
        (X, X, {}, "must be the function"),
        (lambda x: 1j * x, X, {}, "must return real arrays.*complex"),
        (lambda x: (x, "done"), X, {}, "must return real arrays.*str"),
        (reverse_only, X, {"method": "jvp", "route": "coloring"}, "custom_vjp.*Drop method"),
        (lambda x: reverse_only(forward_only(x)), X, {}, "not by jvp.*not by vjp"),
    ],
)
def test_errors_name_the_cause(f, x, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        shj.prepare_jacobian(f, x, **options)


def test_kernels_serve_where_no_coloring_fits_the_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_COMPRESSED", 10)
    jac = shj.prepare_jacobian(stretches, X, (EDGES, 1.0), native=False)
    assert_close(jac(X, EDGES, 2.0), dense_jacobian(stretches, X, EDGES, 2.0))
