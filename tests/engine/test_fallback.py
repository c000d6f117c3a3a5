"""Terms that cannot be unrolled are probed apart. `route="terms"` does that for all terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import assert_close, dense_hessian, point

N = 120
RNG = np.random.default_rng(0)
EDGES, TRIANGLES = (np.array([RNG.permutation(N)[:k] for _ in range(500)]) for k in (2, 3))
FIXED = np.arange(0, N, 10)
FREE = np.setdiff1d(np.arange(N), FIXED)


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
    "indexing": (lambda x, e: bar(x[e]).sum(), X, (EDGES,), 2),
    "closed over": (lambda x: bar(x[EDGES]).mean(), X, (), 2),
    "vmap": (lambda x, e: jax.vmap(lambda ends: bar(x[ends]))(e).sum(), X, (EDGES,), 2),
    "take": (lambda x, e: bar(jnp.take(x, e)).sum(), X, (EDGES,), 2),
    "segment_sum": (by_segments, X, (EDGES,), 2),
    "sums by node": (
        lambda x, e: jax.ops.segment_sum(bar(x[e]), e[:, 0], N).sum(),
        X,
        (EDGES,),
        2,
    ),
    "nested jit": (jax.jit(lambda x, e: jax.jit(bar)(x[e]).sum()), X, (EDGES,), 2),
    "two element types": (
        lambda x, e, t: bar(x[e]).sum() - 2 * jnp.sin(x[t].prod(axis=1)).sum(),
        X,
        (EDGES, TRIANGLES),
        3,
    ),
    "pytree": (
        lambda p, e: bar(jnp.concatenate([p["a"].ravel(), p["b"]])[e]).sum(),
        {"a": X[:20].reshape(4, 5), "b": X[20:]},
        (EDGES,),
        2,
    ),
    "boundary values": (with_boundary, X[FREE], (EDGES, X[FIXED]), 2),
    "offsets": (lambda x, e: bar(jnp.ones(N).at[FREE].add(-x)[e]).sum(), X[FREE], (EDGES,), 2),
    "a function of each variable": (lambda x, e: bar(jax.nn.softplus(x)[e]).sum(), X, (EDGES,), 2),
    "two gathers in a row": (lambda x, e: bar(x[FREE[::-1]][e % 99]).sum(), X, (EDGES,), 2),
    "a gather inside a term": (
        lambda x, e: bar(x[e][:, np.array([[0, 1], [1, 0]])] ** 2).sum(),
        X,
        (EDGES,),
        2,
    ),
    "one gather written twice": (lambda x, e: (bar(x[e]) * x[e].sum(1)).sum(), X, (EDGES,), 2),
    "padding": (
        lambda x, e: bar(x.at[e + 5].get(mode="fill", fill_value=0)).sum(),
        X,
        (EDGES,),
        2,
    ),
    "coefficients as arguments": (
        lambda x, e, w: bar(w * x[e]).sum(),
        X,
        (EDGES, point(1000).reshape(-1, 2)),
        2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_of_an_energy_needs_few_probes(spelling):
    f, x, args, probes = SPELLINGS[spelling]
    hess = shj.prepare_hessian(f, x, args, route="terms")
    assert f"term by term with star coloring, {probes} probes" in repr(hess)
    args = [a + 1 if a.dtype == float else a for a in args]
    vector, unravel = ravel_pytree(x)
    assert_close(hess(x, *args), dense_hessian(lambda v: f(unravel(v), *args))(vector))


@pytest.mark.many_cases
@pytest.mark.parametrize(("name", "probes"), [("surface", 4), ("solid", 12), ("network", 2)])
def test_the_workloads_need_one_probe_for_each_variable_of_a_term(name, probes):
    w = workloads.SMALL[name]()
    assert f", {probes} probes" in repr(shj.prepare_hessian(w.f, w.x, w.args, route="terms"))


def test_a_part_that_gains_nothing_is_colored_as_usual():
    hess = shj.prepare_hessian(lambda x: jnp.exp(x).sum(), X, route="terms")
    assert "star coloring, 1 probe)" in repr(hess)


def test_an_objective_with_no_terms():
    assert not shj.prepare_hessian(jnp.sum, X, route="terms").values(X).any()


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_negative_zero_keeps_its_sign():
    def f(x):
        ends = (x * np.resize([1.0, -1.0, -1.0], N))[EDGES]
        return jnp.sum(jnp.arctan2(ends[:, 0], -1.0) * ends[:, 1] ** 2)

    x = X.at[::2].set(-0.0).at[::4].set(0.0)
    assert_close(shj.prepare_hessian(f, x, route="terms")(x), jax.hessian(f)(x))


# Each term reads one of a few hubs, and three other variables.
QUADS = np.column_stack([RNG.integers(0, 4, 500), TRIANGLES])


def spectra(x, quads):
    waves = jnp.fft.rfft(jnp.tanh(x)[quads])
    return jnp.log1p(waves.real**2 + waves.imag**2)


def roots(x, quads):
    """The cube root of a positive number for each variable of a term, by Newton's method."""
    cubes = 2 + jnp.sin(jnp.cumsum(x[quads], axis=1))
    return jax.lax.while_loop(
        lambda r: abs(r**3 - cubes).max() > 1e-6, lambda r: (2 * r + cubes / r**2) / 3, cubes
    )


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_auto_takes_the_fallback_for_small_transforms(native, dtype, tolerance):
    def f(x, quads, scale):
        return scale * spectra(x, quads).sum() + bar(x[EDGES]).sum()

    x, scale = X.astype(dtype), dtype(1e6)
    hess = shj.prepare_hessian(f, x, (QUADS, dtype(1)), native=native)
    assert "kernels for 500 terms" in repr(hess)
    assert "the rest term by term with star coloring, 4 probes" in repr(hess)
    assert_close(hess(x, QUADS, scale), jax.hessian(f)(X, QUADS, 1e6), tolerance)


RESIDUALS = {
    "one row for each result": spectra,
    "added into nodes": lambda x, q: jnp.zeros(N).at[q].add(roots(x, q)),
    "scaled, with loads": lambda x, q: (X * (1 + x**2).at[q].subtract(roots(x, q)))[FREE],
    "some rows dropped": lambda x, q: jax.ops.segment_sum(roots(x, q).ravel(), q.ravel() - 9, N),
    "a function of the sums": lambda x, q: jnp.sin(jnp.zeros(N).at[q].add(roots(x, q))),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", RESIDUALS)
def test_jacobians_have_the_same_fallback(name):
    jac = shj.prepare_jacobian(RESIDUALS[name], X, (QUADS,))
    assert "the rest term by term with coloring, 4 forward probes" in repr(jac)
    assert_close(jac(X, QUADS), jax.jacfwd(RESIDUALS[name])(X, QUADS).reshape(-1, N))


def test_a_sum_that_reaches_several_rows():
    def f(x):
        return jnp.diff(jnp.zeros(N).at[QUADS].add(roots(x, QUADS)))

    assert_close(shj.prepare_jacobian(f, X, route="kernels")(X), jax.jacfwd(f)(X))


@pytest.mark.slow
def test_derivatives_pass_through_the_fallback():
    def f(x, scale):
        return spectra(scale * x, QUADS).sum()

    hess = shj.prepare_hessian(f, X, (1.0,))
    assert "term by term" in repr(hess)
    weights = point(hess.cols.size)

    def dense(x, scale):
        return jax.hessian(f)(x, scale)[hess.rows, hess.cols] @ weights

    found = jax.grad(lambda *args: hess.values(*args) @ weights, (0, 1))(X, 0.7)
    for own, expected in zip(found, jax.jit(jax.grad(dense, (0, 1)))(X, 0.7), strict=True):
        assert_close(own, expected, 1e-10)
