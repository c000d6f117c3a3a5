import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._engine import choice
from tests.helpers import assert_close, dense_hessian, point

N = 120
RNG = np.random.default_rng(0)
EDGES, TRIANGLES = (np.array([RNG.permutation(N)[:k] for _ in range(500)]) for k in (2, 3))
FIXED = np.arange(0, N, 10)
FREE = np.setdiff1d(np.arange(N), FIXED)


@pytest.fixture(autouse=True)
def without_kernels(monkeypatch):
    """So that `"auto"` shows where this route would be chosen, as it is for what kernels leave."""
    routes, kind = choice._BY_PREFERENCE, choice.HessianProblem
    monkeypatch.setitem(routes, kind, routes[kind][1:])


def bar(ends):
    return jnp.sqrt(1 + (ends[..., 0] - ends[..., 1]) ** 2)


def by_segments(x, edges):
    signed = jnp.concatenate([x[edges[:, 0]], -x[edges[:, 1]]])
    gaps = jax.ops.segment_sum(signed, jnp.tile(jnp.arange(len(edges)), 2), len(edges))
    return jnp.sqrt(1 + gaps**2).sum()


def with_boundary(free, edges, boundary):
    return bar(jnp.zeros(N).at[FREE].set(free).at[FIXED].set(boundary)[edges]).sum()


X = point(N)
SPELLINGS = {
    "indexing": (lambda x, e: bar(x[e]).sum(), X, (EDGES,), "1 probe"),
    "closed over": (lambda x: bar(x[EDGES]).mean(), X, (), "1 probe"),
    "vmap": (lambda x, e: jax.vmap(lambda ends: bar(x[ends]))(e).sum(), X, (EDGES,), "1 probe"),
    "take": (lambda x, e: bar(jnp.take(x, e)).sum(), X, (EDGES,), "1 probe"),
    "segment_sum": (by_segments, X, (EDGES,), "1 probe"),
    "sums by node": (
        lambda x, e: jax.ops.segment_sum(bar(x[e]), e[:, 0], N).sum(),
        X,
        (EDGES,),
        "1 probe",
    ),
    "nested jit": (jax.jit(lambda x, e: jax.jit(bar)(x[e]).sum()), X, (EDGES,), "1 probe"),
    "two element types": (
        lambda x, e, t: bar(x[e]).sum() - 2 * jnp.sin(x[t].prod(axis=1)).sum(),
        X,
        (EDGES, TRIANGLES),
        "1 + 3 probes",
    ),
    "pytree": (
        lambda p, e: bar(jnp.concatenate([p["a"].ravel(), p["b"]])[e]).sum(),
        {"a": X[:20].reshape(4, 5), "b": X[20:]},
        (EDGES,),
        "1 probe",
    ),
    "boundary values": (with_boundary, X[FREE], (EDGES, X[FIXED]), "1 probe"),
    "coefficients as arguments": (
        lambda x, e, w: bar(w * x[e]).sum(),
        X,
        (EDGES, point(1000).reshape(-1, 2)),
        "2 probes",
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_of_an_energy_needs_few_probes(spelling):
    f, x, args, probes = SPELLINGS[spelling]
    hess = shj.prepare_hessian(f, x, args)
    assert f"term by term, {probes} instead of" in repr(hess)
    args = [a + 1 if a.dtype == float else a for a in args]
    vector, unravel = ravel_pytree(x)
    assert_close(hess(x, *args), dense_hessian(lambda v: f(unravel(v), *args))(vector))


@pytest.mark.parametrize(("name", "probes"), [("surface", 2), ("solid", 9), ("network", 1)])
def test_the_workloads_are_cut_late(name, probes):
    w = workloads.SMALL[name]()
    assert f"term by term, {probes} + 1 probes" in repr(shj.prepare_hessian(w.f, w.x, w.args))


def test_a_part_that_gains_nothing_is_colored_as_usual():
    assert "star coloring, 1 probe" in repr(shj.prepare_hessian(lambda x: jnp.exp(x).sum(), X))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (s := bar(x[EDGES[:3]]).sum()) + s**2,
        lambda x: (s := x[EDGES[0]].sum()) + jnp.sin(s) + bar(x[EDGES]).sum(),
        lambda x: (s := bar(x[EDGES]).sum()) + s - s / 4,
        lambda x: bar(x[EDGES[:, [0, 0]]] * np.array([1.0, 3.0])).sum(),
        lambda x: jnp.sum(jnp.exp(x[1:] - x[0])),
        lambda x: x[0] * jnp.mean(x) + bar(x[EDGES]).sum(),
        lambda x: sum(bar(x[pair]) for pair in EDGES[:12]),
        lambda x: bar(x[EDGES]).sum() + jnp.sin(x[:0] - 1).sum(),
        lambda x: bar(x[EDGES].astype(jnp.float32).astype(float)).sum() * 0 + bar(x[EDGES]).sum(),
    ],
    ids=[
        "term inside a term",
        "linear term inside a term",
        "term used three times",
        "variable twice in a term",
        "dense row",
        "dense front",
        "unrolled",
        "empty term",
        "casts",
    ],
)
def test_awkward_sums(f):
    assert_close(shj.prepare_hessian(f, X, route="terms")(X), dense_hessian(f)(X))


def test_a_bad_term_spoils_only_its_own_entries():
    def f(x, weights):
        return weights @ bar(x[EDGES])

    hess = shj.prepare_hessian(f, X, (np.ones(500),), route="terms")
    spoiled = np.isnan(hess.values(X, np.append(np.nan, np.ones(499))))
    np.testing.assert_array_equal(
        spoiled, np.isin(hess.rows, EDGES[0]) & np.isin(hess.cols, EDGES[0])
    )
