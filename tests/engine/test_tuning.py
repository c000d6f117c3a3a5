"""Which candidate wins depends on the clock, so these tests set the clock."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks.workloads import SMALL, SMALL_APPLIED
from sparse_hess_jax._engine import tuning
from sparse_hess_jax._engine.routes.gradient_kernels import GradientKernels
from tests.helpers import assert_close, chain, dense_hessian, dense_jacobian, needs_native, point

N = 40
X = point(N)
EDGES = jnp.asarray(np.random.default_rng(0).integers(0, N, (70, 2)))
OTHERS = EDGES.at[:5].set(EDGES[5:10])
PATTERN = shj.Pattern.from_elements(EDGES, N) | shj.Pattern.banded(N, 1)


def springs(x, edges, stiffness=1.0):
    return jnp.sum(stiffness * jnp.cosh(x[edges[:, 0]] - x[edges[:, 1]] ** 2 / 4))


@pytest.fixture(autouse=True)
def timed(monkeypatch):
    """The routes that were timed. Kernels win."""
    routes = []

    def once(engine, call):
        routes.append(engine._route)
        return 1.0 if engine._route.name == "kernels" else 10.0

    monkeypatch.setattr(tuning, "_once", once)
    return routes


@pytest.mark.many_cases
@pytest.mark.parametrize("name", SMALL | SMALL_APPLIED)
def test_each_workload_goes_wholly_through_kernels(name):
    f, x, args, pattern = (SMALL | SMALL_APPLIED)[name]()
    hess = shj.sparse_hessian(jax.grad(f), pattern).tune(x, *args)
    assert "kernels for" in repr(hess) and "the rest" not in repr(hess)
    matrix = hess.to_scipy(hess.values(x, *args)).toarray()
    assert_close(matrix, dense_jacobian(jax.grad(f), x, *args))
    np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.slow
@pytest.mark.parametrize("triangle", ["full", "lower", "upper"])
def test_it_keeps_the_pattern_the_order_and_the_aux(triangle):
    grad = jax.grad(lambda edges, x: (springs(x, edges), x[0]), 1, has_aux=True)
    hess = shj.sparse_hessian(grad, PATTERN, triangle=triangle, argnums=1, has_aux=True)
    tuned = hess.tune(EDGES, 0 * X)
    assert "kernels for" in repr(tuned) and "kernels" not in repr(hess)
    assert tuned.pattern == PATTERN and tuned.coloring is hess.coloring
    (first, matrix), (second, expected) = (h.grad_and_hessian(EDGES, X) for h in (tuned, hess))
    chex.assert_trees_all_close(first, second)
    np.testing.assert_array_equal(matrix.indices, expected.indices)
    assert_close(matrix.data, expected.data)
    tuned.check(EDGES, X)


@pytest.mark.slow
def test_it_takes_any_arguments_inside_jit_too():
    hess = shj.sparse_hessian(jax.grad(springs), PATTERN).tune(X, EDGES, 1.0)
    passed = jax.jit(lambda hess, *args, **kwargs: hess(*args, **kwargs))
    for args, kwargs in [
        ((X, EDGES, 2.0), {}),
        ((X, OTHERS, 2.0), {}),
        ((X, OTHERS[:9], 2.0), {}),
        ((X, EDGES, point(70)), {}),
        ((X, EDGES), {"stiffness": 3}),
    ]:
        expected = dense_hessian(springs)(*args, **kwargs)
        assert_close(hess(*args, **kwargs), expected)
        assert_close(passed(hess, *args, **kwargs), expected)
    single = hess(X.astype(np.float32), EDGES, 1.0)
    assert single.dtype == np.float32
    assert_close(single, dense_hessian(springs)(X, EDGES), 1e-5)


@pytest.mark.slow
def test_it_probes_only_for_other_indices():
    def f(x, edges, counts):
        return springs(x, edges, counts)

    hess = shj.sparse_hessian(jax.grad(f), PATTERN).tune(X, EDGES, np.arange(70))
    # Spoil the probes, to see when they run.
    route = hess._route
    probing = jax.tree.map(jnp.zeros_like, route.probing)
    spoiled = hess._on(tuning.with_fallback(hess._on(route), hess._on(probing))._route)
    for edges, probes in [(EDGES, False), (OTHERS, True)]:
        found, expected = (jax.jit(h.values)(X, edges, np.full(70, 2)) for h in (spoiled, hess))
        assert np.allclose(found, expected) != probes


@pytest.mark.slow
def test_transformations_of_both_branches():
    plain = shj.sparse_hessian(jax.grad(springs), PATTERN)
    hess, both = plain.tune(X, EDGES, 1.0), jnp.stack([EDGES, OTHERS])

    def slopes(h, edges):
        return jax.grad(lambda x, k: jnp.sum(h.values(x, edges, k) ** 2), (0, 1))(X, 2.0)

    for transform in (
        lambda h: jax.vmap(h.values, (None, 0, None))(X, both, 2.0),
        lambda h: jax.vmap(h.values, (0, None, None))(jnp.stack([X, -X]), EDGES, 2.0),
        lambda h: jax.lax.map(lambda edges: slopes(h, edges), both),
        lambda h: pickle.loads(pickle.dumps(h)).values(X, OTHERS, 2.0),
    ):
        chex.assert_trees_all_close(transform(hess), transform(plain), rtol=1e-10, atol=1e-10)
    assert repr(pickle.loads(pickle.dumps(hess))) == repr(hess)


def test_tuning_again_follows_the_new_indices():
    hess = shj.sparse_hessian(jax.grad(springs), PATTERN).tune(X, EDGES).tune(X, EDGES[:50])
    assert repr(hess).count("kernels") == 1 and "50 terms" in repr(hess)
    assert_close(pickle.loads(pickle.dumps(hess))(X, EDGES), dense_hessian(springs)(X, EDGES))


@pytest.mark.slow
def test_a_written_gradient_and_a_part_that_is_probed():
    def grad(x):
        slope = jnp.sinh(jnp.diff(x))
        by_sorting = jax.grad(lambda x: jnp.sum(jnp.sort(x[:4].reshape(2, 2)).prod(1) ** 2))(x)
        return jnp.pad(slope, (1, 0)) - jnp.pad(slope, (0, 1)) + by_sorting

    x = point(600)
    hess = shj.sparse_hessian(grad, shj.Pattern.banded(600, 9)).tune(x)
    assert "kernels for" in repr(hess) and "the rest" in repr(hess)
    assert_close(hess(x), dense_jacobian(grad, x))


@pytest.mark.slow
def test_a_prepared_engine_with_a_pattern_gets_kernels_too():
    hess = shj.prepare_hessian(springs, X, (EDGES,), pattern=PATTERN).tune(X, EDGES)
    value, _, matrix = hess.value_grad_hessian(X, OTHERS)
    assert "kernels for" in repr(hess) and np.isclose(value, springs(X, OTHERS))
    assert_close(matrix, dense_hessian(springs)(X, OTHERS))


def test_missing_entries_are_named_even_at_the_origin():
    hess = shj.sparse_hessian(
        jax.grad(lambda x: chain(x) + x[3] ** 2 * x[9] ** 2), shj.Pattern.banded(N, 1)
    )
    with pytest.raises(shj.PatternError, match="lacks") as caught:
        hess.tune(0 * X)
    assert caught.value.missing == [(9, 3)]


@pytest.mark.parametrize(
    "term", [lambda x, w: w * x[3] * x[9], lambda x, w: jnp.maximum(x[3] + x[9] - 0.5, 0) ** 2]
)
def test_missing_entries_that_are_zero_for_now_get_a_warning(term):
    grad = jax.grad(lambda x, w: chain(x) + term(x, w))
    with pytest.warns(UserWarning, match=r"lacks.*\(9, 3\).*zero here"):
        hess = shj.sparse_hessian(grad, shj.Pattern.banded(N, 1)).tune(0 * X, 0.0)
    assert_close(hess(0 * X, 0.0), dense_hessian(chain)(0 * X))


def test_a_pattern_may_rest_on_cancellation_or_on_a_matrix():
    def f(x, matrix):
        return (x[3] + x[9]) ** 2 + (x[3] - x[9]) ** 2 + x[:8] @ matrix @ x[:8] + chain(x)

    matrix = np.eye(8, k=1)
    hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(N, 1)).tune(X, matrix)
    assert "kernels for" in repr(hess)
    assert_close(hess(X, matrix), dense_hessian(f)(X, matrix))


@pytest.mark.slow
def test_kernels_that_are_wrong_are_not_taken(monkeypatch):
    evaluate = GradientKernels.evaluate
    monkeypatch.setattr(GradientKernels, "evaluate", lambda *a: (1.01 * evaluate(*a)[0], None))
    hess = shj.sparse_hessian(jax.grad(springs), PATTERN).tune(X, EDGES)
    assert "do not confirm" in repr(hess)
    assert_close(hess(X, EDGES), dense_hessian(springs)(X, EDGES))


def test_differences_are_kept_and_errors_come_through(monkeypatch):
    monkeypatch.undo()
    hess = shj.sparse_hessian(jax.grad(chain), shj.Pattern.banded(N, 1), method="centered")
    assert "kernels" not in repr(hess.tune(X))
    with pytest.raises(ValueError, match="x has size"):
        shj.sparse_hessian(jax.grad(chain), hess.pattern).tune(X[1:])
    with pytest.raises(ValueError, match="seems to be the objective"):
        shj.sparse_hessian(chain, hess.pattern).tune(X)


@needs_native
def test_candidates_that_cannot_win_are_not_timed(timed):
    f, x, args, pattern = SMALL["solid"]()
    shj.sparse_hessian(jax.grad(f), pattern).tune(x, *args)
    shj.prepare_hessian(f, x, args, check=False).tune(x, *args)
    assert {route.name for route in timed} == {"kernels"}


def test_close_routes_are_all_timed(timed):
    hess = shj.prepare_hessian(springs, X, (EDGES,), native=False).tune(X, EDGES)
    assert {route.name for route in timed} == {"kernels", "terms", "coloring"}
    assert len({route.schedule for route in timed}) == 1 and "kernels for" in repr(hess)


def test_batches_grow_only_while_that_gains(monkeypatch):
    sizes = set()

    def once(engine, call):
        size, last, _ = engine._route.schedule
        sizes.add(size)
        return {None: 5, 1: 4, 4: 2 - last, 16: 3}[size]

    monkeypatch.setattr(tuning, "_once", once)
    hess = shj.sparse_hessian(jax.grad(chain), shj.Pattern.banded(N, 15), method="centered")
    assert hess.tune(X)._route.schedule[:2] == (4, True) and sizes == {None, 1, 4, 16}
