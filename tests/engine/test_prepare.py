import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import TOLERANCE, assert_close, chain, dense_hessian, point

N = 60
X = point(N)
EDGES = np.random.default_rng(0).integers(0, N, (150, 2))


def springs(x, edges, stiffness):
    return jnp.sum(stiffness * jnp.cosh(x[edges[:, 0]] - x[edges[:, 1]])) + jnp.sum(x**4)


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.SMALL)
def test_both_routes_on_the_workloads(name):
    w = workloads.SMALL[name]()
    # Other values for the floating arguments than those it was prepared with.
    args = [1.1 * a if a.dtype == float else a for a in w.args]
    expected = [jax.jit(g)(w.x, *args) for g in (w.f, jax.grad(w.f), jax.hessian(w.f))]
    for route in ("coloring", "terms"):
        hess = shj.prepare_hessian(w.f, w.x, w.args, route=route)
        assert ("term by term" in repr(hess)) == (route == "terms")
        value, gradient, matrix = hess.value_grad_hessian(w.x, *args)
        for found, wanted in zip((value, gradient, matrix), expected, strict=True):
            assert_close(found, wanted)
        np.testing.assert_array_equal(matrix.indices.T, w.pattern.nonzero())
        np.testing.assert_array_equal(matrix.todense(), matrix.todense().T)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"route": "terms", "triangle": "upper", "coloring": "acyclic", "batch_size": 1},
        {"route": "terms", "triangle": "lower", "method": "vjp", "ordering": np.arange(N)},
        {"route": "kernels", "triangle": "upper"},
        {"route": "kernels", "triangle": "lower", "method": "vjp"},
        {"method": "centered", "step": 1e-5},
        {"method": "complex_step"},
        {"pattern": shj.Pattern.from_elements(EDGES, N)},
    ],
)
def test_the_options_of_sparse_hessian(options):
    def f(edges, x):
        return springs(x["u"], edges, 2.0), {"mean": x["u"].mean()}

    hess = shj.prepare_hessian(f, EDGES, ({"u": X},), argnums=1, has_aux=True, **options)
    (value, aux), gradient, matrix = hess.value_grad_hessian(EDGES, {"u": X})
    keep = {"upper": np.triu, "lower": np.tril}.get(hess.triangle, np.asarray)
    assert_close(
        matrix, keep(dense_hessian(springs)(X, EDGES, 2.0)), TOLERANCE[options.get("method", "jvp")]
    )
    assert_close(value, springs(X, EDGES, 2.0))
    assert_close(gradient["u"], jax.grad(springs)(X, EDGES, 2.0))
    assert aux == hess(EDGES, {"u": X})[1] == hess.grad_and_hessian(EDGES, {"u": X})[0][1]
    hess.check(EDGES, {"u": X})


@pytest.mark.slow
@pytest.mark.parametrize("route", ["coloring", "terms", "kernels"])
def test_other_index_values_never_give_a_matrix(route):
    edges = EDGES.copy()
    hess = shj.prepare_hessian(springs, X, (edges, 1.0), route=route)
    edges[0, 0] += 1
    with pytest.raises(shj.PatternError, match=r"Argument 1.*shapes the Hessian's pattern"):
        hess(X, edges, 1.0)
    with pytest.raises(shj.PatternError):
        jax.jit(lambda x: hess(x, edges, 1.0))(X)
    inside = jax.jit(lambda hess, edges: hess.values(X, edges, 1.0))
    assert np.isnan(inside(hess, edges)).all()
    assert_close(inside(hess, EDGES), hess.values(X, EDGES.astype(np.int32), 1.0))
    both = jax.vmap(hess.values, (None, 0, None))(X, np.stack([EDGES, edges]), 1.0)
    assert np.isnan(both).all(axis=1).tolist() == [False, True]
    assert np.isnan(jax.jit(jax.grad(lambda s, e: hess.values(X, e, s).sum()))(1.0, edges))


def test_masks_labels_and_python_integers_shape_the_pattern():
    def f(x, mask, labels, lag, weights):
        masked = jnp.where(mask, x[1:] * x[:-1], 0).sum()
        grouped = (((labels == jnp.arange(N // 2)[:, None]) @ x) ** 2).sum()
        return masked + grouped + x[0] * x[lag] + x @ weights @ x

    args = [np.arange(N - 1) == 3, np.arange(N) // 2, 9, np.eye(N, k=30, dtype=int)]
    hess = shj.prepare_hessian(f, X, args)
    assert hess.pattern == shj.Pattern(dense_hessian(f)(X, *args))
    for k, other in enumerate([~args[0], args[1][::-1], 10, args[3].T]):
        with pytest.raises(shj.PatternError, match=f"Argument {k + 1}"):
            hess(X, *args[:k], other, *args[k + 1 :])


def test_counts_and_indices_that_shape_nothing_stay_free():
    def f(x, counts, picks, power):
        rates = jnp.diff(x) ** 2
        return jnp.sum(counts * rates + jnp.where(counts > 0, x[1:] ** power, 0)) + x[picks].sum()

    hess = shj.prepare_hessian(f, X, (np.zeros(N - 1, int), np.arange(3), 2))
    others = (np.arange(N - 1) % 3, np.arange(3) + 7, 3)
    assert_close(hess(X, *others), dense_hessian(f)(X, *others))


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((X[1:], EDGES, 1, "a"), "size 59"),
        ((X.reshape(2, -1), EDGES, 1, "a"), "prepared for"),
        ((X, EDGES[1:], 1, "a"), r"Argument 1.*\[149,2\]"),
        ((X, EDGES, 1.5, "a"), "Argument 2.*prepared for int"),
        ((X, EDGES, 1, "b"), "compiled in"),
        ((X, EDGES, 1), "number or structure"),
    ],
)
def test_calls_unlike_the_prepared_one_are_refused(args, message):
    hess = shj.prepare_hessian(lambda x, e, k, name: springs(x, e, k), X, (EDGES, 1, "a"))
    with pytest.raises(ValueError, match=message):
        hess(*args)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["coloring", "terms", "kernels"])
def test_the_result_has_the_dtype_of_x(route):
    single, expected = X.astype(jnp.float32), dense_hessian(springs)(X, EDGES, 1.0)
    for prepared_with in (X, single):
        hess = shj.prepare_hessian(springs, prepared_with, (EDGES, 1.0), route=route)
        assert hess(single, EDGES, 1).dtype == jnp.float32
        assert_close(hess(single, EDGES, 1.0), expected, 1e-5)
    with pytest.raises(shj.PatternError, match="float32"):
        hess(X, EDGES, 1.0)


def test_later_writes_to_a_closed_over_array_do_not_reach_it():
    matrix = np.eye(N)
    hess = shj.prepare_hessian(lambda x: x @ matrix @ x, X)
    matrix += 1
    assert_close(hess(X), 2 * np.eye(N))


def test_a_python_integer_used_as_a_shape():
    hess = shj.prepare_hessian(lambda x, k: x.reshape(-1, k).prod(axis=1).sum(), X, (3,))
    assert hess.pattern == shj.Pattern.block_diagonal(N // 3, 3)
    with pytest.raises(shj.PatternError, match="compiled in"):
        hess(X, 4)


def test_reverse_mode_stands_in_where_forward_mode_cannot_enter():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda v: (exp(v), exp(v)), lambda y, c: (y * c,))
    hess = shj.prepare_hessian(lambda x: exp(jnp.diff(x)).sum(), X)
    assert_close(hess(X), dense_hessian(lambda x: jnp.exp(jnp.diff(x)).sum())(X))


def test_it_can_be_prepared_inside_jit():
    def values(x, scale):
        return shj.prepare_hessian(lambda x: springs(x, EDGES, scale), x)(x)

    assert_close(jax.jit(values)(X, 3.0), dense_hessian(springs)(X, EDGES, 3.0))
    with pytest.raises(shj.PatternError, match="prepare outside jit"):
        jax.jit(lambda e: shj.prepare_hessian(springs, np.zeros(10**4), (e, 1.0)))(EDGES)


def test_a_given_pattern_is_not_second_guessed():
    hess = shj.prepare_hessian(chain, X, pattern=shj.Pattern.banded(N, 0), check=False)
    with pytest.raises(shj.PatternError, match="lacks"):
        hess.check(X)
