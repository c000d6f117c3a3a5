import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import TOLERANCE, chain, dense_hessian, point

N = 2_000
BAND = shj.Pattern.banded(N, 1)


@pytest.mark.many_cases
@pytest.mark.parametrize("method", TOLERANCE)
@pytest.mark.parametrize("coloring", ["star", "acyclic"])
@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
@pytest.mark.filterwarnings("ignore:.*adds up the errors of differences")
def test_one_missing_entry_is_named(method, coloring, dtype):
    grad = jax.grad(lambda x, weight: chain(x) + weight * x[1500] * x[7])
    hess = shj.sparse_hessian(grad, BAND, method=method, coloring=coloring, triangle="lower")
    x = (0.3 * point(N)).astype(dtype)
    hess.check(x, 0.0)
    with pytest.raises(shj.PatternError, match=r"\(1500, 7\)") as caught:
        hess.check(x, 3.0)
    assert caught.value.missing == [(1500, 7)]


def test_a_faint_entry_is_found_by_an_exact_method():
    hess = shj.sparse_hessian(jax.grad(lambda x: chain(x) + 1e-7 * x[40] * x[3]), BAND)
    with pytest.raises(shj.PatternError, match=r"\(40, 3\)"):
        hess.check(point(N))


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.SMALL)
def test_workloads_pass_whole_and_fail_with_an_entry_removed(name):
    w = workloads.SMALL[name]()
    truth = np.asarray(dense_hessian(w.f)(w.x, *w.args))
    i, j = np.unravel_index(np.abs(np.tril(truth, -1)).argmax(), truth.shape)
    lacking = w.pattern.toarray()
    lacking[i, j] = lacking[j, i] = False
    for method in ("jvp", "forward"):
        shj.sparse_hessian(jax.grad(w.f), w.pattern, method=method).check(w.x, *w.args)
        with pytest.raises(shj.PatternError) as caught:
            shj.sparse_hessian(jax.grad(w.f), lacking, method=method).check(w.x, *w.args)
        assert caught.value.missing == [(i, j)]


def test_costs_a_few_probes_and_names_only_true_entries():
    calls = []

    def grad(x):
        calls.append(None)
        return x + np.roll(x, 5) + np.roll(x, -5)

    hess = shj.sparse_hessian(shj.host_gradient(grad), BAND, method="centered")
    with pytest.raises(shj.PatternError) as caught:
        hess.check(point(N))
    assert {i - j for i, j in caught.value.missing} in ({5}, {5, N - 5})
    assert len(calls) < 50


def test_a_function_that_is_no_gradient_is_caught():
    hess = shj.sparse_hessian(lambda x: x + jnp.append(x[1:], 0), BAND)
    with pytest.raises(shj.PatternError, match="gradient of a scalar"):
        hess.check(point(N))


def test_cannot_pass_where_it_cannot_see():
    hess = shj.sparse_hessian(jax.grad(lambda x: jnp.sum(x**1.5)), BAND)
    with pytest.raises(ValueError, match="not finite"):
        hess.check(jnp.zeros(N))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(hess.check)(jnp.ones(N))
