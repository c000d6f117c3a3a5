"""Kernels for Jacobians, on the shapes of program that decide where the terms lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks.vector_functions import SMALL
from tests.helpers import assert_close, dense_jacobian, point

N = 120
X = point(N)
RNG = np.random.default_rng(0)
EDGES, GROUP, DESIGN = RNG.integers(0, N, (2, 400)), RNG.integers(0, 3, N), RNG.normal(size=(N, 2))


def flows(x):
    along = jnp.tanh(x[EDGES[0]] - x[EDGES[1]])
    return jnp.zeros(N).at[EDGES[0]].add(along).at[EDGES[1]].subtract(along)


WHOLLY = {
    "the identity": lambda x: x,
    "affine": lambda x: 3 * x[1:] - x[:-1] + 1,
    "a dense column": lambda x: x[1:] ** 2 + x[0],
    "a dense row and column": lambda x: (jnp.sin(x[1:]) * x[0], jnp.sum(x**2) - 1),
    "a function of a long sum": lambda x: (jnp.log(jnp.sum(jnp.exp(x))), x**3),
    "a long product with data": lambda x: jnp.tanh(jnp.cos(x) @ DESIGN / 10),
    "a long product of variables": lambda x: x.reshape(-1, 2).T @ jnp.sin(x).reshape(-1, 2),
    "a short product with data": lambda x: jnp.exp(DESIGN @ x[:2] + x),
    "assembled": flows,
    "a function of what is assembled": lambda x: jnp.exp(x) * jnp.sin(flows(x)),
    "a sum of functions of sums": lambda x: jnp.sum(jnp.cos(jax.ops.segment_sum(x**2, GROUP, 3))),
    "overwritten rows": lambda x: flows(x).at[:5].set(x[:5] - 1),
    "rows chosen from sums": lambda x: flows(x)[np.arange(0, N, 3)],
    "a guarded root": lambda x: jnp.where(x > 0, jnp.sqrt(x), 0.0) * x[::-1],
    "a custom rule": lambda x: jax.nn.softplus(x[1:] * x[:-1]),
}


def on_kernels(f, x, *args, **options):
    jac = shj.prepare_jacobian(f, x, args, route="kernels", **options)
    assert_close(jac(x, *args), dense_jacobian(f, x, *args))
    assert "failed" not in repr(jac)
    return jac


@pytest.mark.many_cases
@pytest.mark.parametrize("name", WHOLLY)
def test_these_need_no_probe(name):
    assert "probe" not in repr(on_kernels(WHOLLY[name], X))


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("name", SMALL)
def test_constraints_and_residuals(name, native):
    f, x, args = SMALL[name]()
    assert "probe" not in repr(on_kernels(f, x, *args, native=native))


def sorted_triples(x):
    return jnp.sort(x.reshape(-1, 3) ** 3).ravel()


PARTLY = {
    "beside": lambda x: (flows(x), sorted_triples(x)),
    "under a long sum": lambda x: jnp.sin(jnp.sum(sorted_triples(x)[::2] + x[::2] ** 2)) * x[0],
    "over a long sum": lambda x: sorted_triples(flows(x)) + x**2,
    "spread wide": lambda x: jnp.tile(x, 2) ** 2 / jnp.sum(x[:40] ** 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTLY)
def test_only_the_rest_is_probed(name):
    jac = on_kernels(PARTLY[name], X)
    assert "the rest by coloring" in repr(jac) and "for 0 terms" not in repr(jac)


@pytest.mark.slow
@pytest.mark.parametrize("f", [WHOLLY["a function of what is assembled"], *PARTLY.values()])
def test_derivatives_pass_through_the_weights_and_the_sums(f):
    jac = shj.prepare_jacobian(f, X, route="kernels", check=False)
    weights = point(jac.cols.size)
    expected = jax.grad(lambda x: dense_jacobian(f, x)[jac.rows, jac.cols] @ weights)
    assert_close(jax.grad(lambda x: jac.values(x) @ weights)(X), jax.jit(expected)(X))
