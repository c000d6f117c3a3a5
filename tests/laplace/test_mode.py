"""What a fit evaluates on the host, against dense derivatives along a path of parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from sparse_hess_jax._laplace.algebra import Algebra
from tests.helpers import assert_close
from tests.laplace.models import (
    COUNTS,
    Y,
    dense_laplace,
    exact,
    fitted,
    heavy_tails,
    multinomial,
    with_intercept,
)


@pytest.fixture
def factors(monkeypatch):
    made, factored = [], Algebra.factored
    monkeypatch.setattr(Algebra, "factored", lambda *given: made.append(1) or factored(*given))
    return made


@pytest.mark.slow
@pytest.mark.parametrize(("f", "n"), [(with_intercept, 81), (multinomial, 80), (heavy_tails, 80)])
def test_against_a_dense_computation(f, n):
    first = np.array([-0.5, 0.4])
    model = shj.laplace(f, jnp.zeros(n), first)
    dense = jax.jit(jax.value_and_grad(functools.partial(dense_laplace, f), 1))
    found = [(first, *model.value_and_grad(first))]
    # The short steps are served by the old factor, and the long one is not.
    found += map(model._evaluator(), first + np.array([[0], [1e-6], [0.02], [0.5]]))
    for theta, value, gradient, mode in found:
        expected = dense(mode, theta)
        assert_close(value, expected[0], 1e-9)
        assert_close(gradient, expected[1], 1e-7)


def test_a_gaussian_model_is_factored_once_for_each_precision(factors):
    evaluate = fitted()[0]._evaluator()
    factors.clear()
    for theta, count in [([0.0, 0, 0], 1), ([3.0, 0, 0], 1), ([3.0, 1, 0], 2), ([-1e6, 1, -1], 3)]:
        assert_close(evaluate(np.array(theta)).value, exact(theta, Y), 1e-9)
        assert len(factors) == count


def test_a_near_point_takes_one_factor(factors):
    def f(u, theta):
        return jnp.sum(jnp.exp(u) - COUNTS * u + (u - theta) ** 2)

    evaluate = shj.laplace(f, jnp.zeros(COUNTS.size), 0.0)._evaluator()
    evaluate(np.zeros(1))
    factors.clear()
    mode = evaluate(np.full(1, 0.01)).mode
    assert len(factors) == 1 and abs(jax.grad(f)(mode, 0.01)).max() < 1e-8


@pytest.mark.slow
def test_an_effect_that_runs_off_to_infinity_is_no_mode():
    def f(u, theta, counts):
        return jnp.sum(jnp.exp(theta + u) - counts * (theta + u))

    fit = shj.laplace(f, jnp.zeros(3), 0.0, (np.array([2.0, 0, 1]),)).fit()
    assert not fit.converged and "no mode of u" in fit.message
