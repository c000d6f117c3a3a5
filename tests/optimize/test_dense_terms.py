"""Objectives that are sparse but for a few terms of low rank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from sparse_hess_jax._base.call import Call
from sparse_hess_jax._optimize.dense_terms import DenseTerms
from sparse_hess_jax._optimize.flat_objective import FlatObjective, FunctionKey
from tests.helpers import assert_close, dense_hessian, point
from tests.optimize.objectives import bowl

N = 240
GROUPS, LOADS = jnp.arange(N) % 2, point(2 * N).reshape(2, N)

# Each with the most sums that may be taken out.
TERMS = {
    "a sum": (lambda x, _: jnp.sum(x) ** 2, 1),
    "a density of a mean": (lambda x, _: -jax.scipy.stats.norm.logpdf(x.mean(), 0, 0.1), 1),
    "centring": (lambda x, _: jnp.sum(jnp.cosh(x - x.mean())), 1),
    "a sum inside a sum": (lambda x, _: jnp.log(jnp.var(x)), 2),
    "a norm": (lambda x, _: jnp.linalg.norm(x), 1),
    "logsumexp": (lambda x, _: jax.nn.logsumexp(x), 1),
    "softmax": (lambda x, _: jnp.sum(jax.nn.softmax(x) ** 2 * x), 2),
    "products": (lambda x, _: jnp.prod(jnp.sin(LOADS @ x)), 2),
    "groups": (lambda x, groups: jnp.sum(jax.ops.segment_sum(x**3, groups, 2) ** 2), 2),
    "in two stages": (lambda x, _: x.reshape(12, 20).sum(0).sum() ** 2, 1),
    "beside a shared scale": (lambda x, _: x.sum() ** 2 + jnp.exp(x[0]) * jnp.sum(x**2), 1),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", TERMS)
def test_the_parts_add_up_to_the_hessian(name):
    term, count = TERMS[name]

    def f(x, groups):
        return bowl(x) + term(x, groups)

    call, x = Call((jnp.ones(N), GROUPS), {}), point(N)
    flat_objective, hess = FlatObjective.prepared(FunctionKey.watching(f), call, check=False)
    assert flat_objective.dense.sums.size <= count and hess.rows.size < 5 * N
    dense = jax.jit(
        lambda x: jax.vmap(flat_objective.hessian(hess, call, x).__matmul__)(jnp.eye(N))
    )
    assert_close(dense(x), dense_hessian(f)(x, GROUPS))


@pytest.mark.parametrize(
    "f",
    [
        bowl,
        lambda x: jnp.exp(x[0]) * bowl(x[1:]),
        lambda x: bowl(x) + x[:60].sum() ** 2,
        lambda x: x.sum() ** 2 + jnp.sum(jnp.cumsum(x) ** 2),
    ],
)
def test_nothing_is_taken_out_where_that_gains_nothing(f):
    assert DenseTerms.of(f, Call((jnp.ones(N),), {}), None) is None


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_newton_pins_a_free_level_and_is_differentiable(solver):
    gaps = point(N - 1)

    def position(total):
        def f(x):
            return jnp.sum(jnp.cosh(jnp.diff(x) - gaps)) + (jnp.sum(x) - total) ** 2

        return shj.newton(f, jnp.zeros(N), solver=solver).x

    x, moved = jax.jvp(position, (3.0,), (1.0,))
    assert_close(jnp.diff(x), gaps, 1e-9)
    assert_close(x.sum(), 3.0, 1e-9)
    assert_close(moved, np.full(N, 1 / N), 1e-8)


@pytest.mark.slow
def test_newton_with_bounds_nears_the_simplex_where_a_dense_hessian_would_not_fit():
    y = point(100_000)
    result = shj.newton(
        lambda x: jnp.sum((x - y) ** 2) + 1e-3 * (x.sum() - 1) ** 2, 0 * y, bounds=(0, None)
    )
    assert result.converged
    assert_close(result.x, np.maximum(y - 1e-3 * (result.x.sum() - 1), 0), 1e-9)


@pytest.mark.slow
def test_newton_on_the_power_function():
    result = shj.newton(
        lambda x: jnp.sum(jnp.arange(1, 10_001) * x**2) ** 2, jnp.ones(10_000), gtol=1e-6
    )
    assert result.converged and result.value < 1e-10
