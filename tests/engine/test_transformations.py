import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import assert_close, dense_hessian, point

N = 12
X = point(N)


def f(x, scale):
    return jnp.sum(jnp.cosh(scale * (x[1:] - x[:-1]))) + jnp.sum(x**4)


def by_coloring(**options):
    return lambda f: shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(N, 1), **options)


BUILDERS = {
    "star": by_coloring(),
    "acyclic": by_coloring(coloring="acyclic", batch_size=1),
    "vjp": by_coloring(method="vjp"),
    "complex_step": by_coloring(method="complex_step"),
    "terms": lambda f: shj.prepare_hessian(f, X, (1.0,), route="terms"),
    "kernels": lambda f: shj.prepare_hessian(f, X, (1.0,), route="kernels"),
    "kernels in JAX": lambda f: shj.prepare_hessian(f, X, (1.0,), route="kernels", native=False),
    "centered": by_coloring(method="centered"),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


def true_values(hess):
    return lambda x, scale: dense_hessian(f)(x, scale)[hess.rows, hess.cols]


@pytest.mark.slow
def test_jit_passed_in_or_closed_over(build):
    hess, expected = build(f), dense_hessian(f)(X, 0.5)
    assert_close(jax.jit(lambda hess, x: hess(x, 0.5))(hess, X), expected, 1e-8)
    assert_close(jax.jit(hess)(X, 0.5), expected, 1e-8)


@pytest.mark.slow
def test_vmap(build):
    hess, xs, scales = build(f), jnp.stack([X, 2 * X, -X]), jnp.array([0.1, 0.2, 0.3])
    assert_close(jax.vmap(hess)(xs, scales), jax.vmap(dense_hessian(f))(xs, scales), 1e-8)
    over_scales = jax.vmap(hess.values, (None, 0))(X, scales)
    assert_close(over_scales, jax.vmap(true_values(hess), (None, 0))(X, scales), 1e-8)


@pytest.mark.slow
def test_scan_and_while_loop(build):
    hess = build(f)

    def loops(values):
        def step(x):
            return x - 1e-3 * values(x, 0.5)[:N]

        x, _ = jax.lax.scan(lambda x, _: (step(x), None), X, length=2)
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, step(s[1])), (0, x))[1]

    assert_close(loops(hess.values), loops(true_values(hess)), 1e-8)


@pytest.mark.many_cases
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_derivatives_through_the_result(build, differentiate):
    hess = build(f)
    actual = jax.jit(differentiate(lambda x, scale: hess(x, scale).data, (0, 1)))(X, 0.5)
    expected = jax.jit(differentiate(true_values(hess), (0, 1)))(X, 0.5)
    chex.assert_trees_all_close(actual, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.many_cases
def test_new_values_never_retrace(build):
    traces = []

    def counted(x, scale):
        traces.append(None)
        return f(x, scale)

    hess = build(counted)
    hess(X, 0.5)
    before = len(traces)
    hess(2 * X, 0.25), hess.values(np.asarray(X), 0.75)
    assert len(traces) == before

    chex.clear_trace_counter()
    outer = jax.jit(chex.assert_max_traces(lambda hess, x: hess.values(x, 0.5), n=1))
    outer(hess, X), outer(jax.tree.map(jnp.copy, hess), 2 * X)


def test_an_array_of_integers_does_not_retrace():
    chex.clear_trace_counter()
    hess = by_coloring()(chex.assert_max_traces(f, n=1))
    for scale in map(np.array, (1, 2)):
        assert_close(hess(X, scale), dense_hessian(f)(X, scale))


def test_an_engine_built_inside_a_trace_outlives_it():
    built = []
    jax.jit(lambda x: (built.append(BUILDERS["acyclic"](f)), built[0].values(x, 0.5)))(X)
    assert_close(built[0](X, 0.5), dense_hessian(f)(X, 0.5))


@pytest.mark.parametrize("coloring", ["star", "acyclic"])
def test_closed_over_indices_are_not_folded_into_seeds(coloring):
    n = 5_003
    hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(n, 1), coloring=coloring)
    text = jax.jit(lambda x: hess(x, 0.5) @ x).lower(point(n)).compile().as_text()
    constants = [line.split("=")[1] for line in text.splitlines() if " constant({...})" in line]
    assert not [constant for constant in constants if constant.startswith((" f64", " pred"))]
    # The colors are still read at run time, as a constant or as a hoisted argument.
    assert re.search(rf"u8\[{n}\]\S* (constant|parameter)", text)
    assert " compare(" in text
