"""Corrected means against their definition in dense algebra, and against TMB's `bias.correct`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import sparse_hess_jax as shj
from benchmarks import mixed_models
from sparse_hess_jax._laplace import derived
from tests.helpers import assert_close

N = 220
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(N) / 9)))


def walk(weight_of_sum, u, theta):
    prior = stats.norm.logpdf(jnp.diff(u), 0, jnp.exp(theta[1])).sum() - jnp.sum(u**2) / 20
    prior -= weight_of_sum * jnp.sum(u) ** 2 if weight_of_sum else 0
    return -stats.poisson.logpmf(COUNTS, jnp.exp(theta[0] + u)).sum() - prior


@functools.cache
def fitted(weight_of_sum):
    f = functools.partial(walk, weight_of_sum)
    return f, shj.laplace(f, jnp.zeros(N), jnp.zeros(2), triangle="lower").fit()


FUNCTIONS = {
    "a total": lambda u, theta: jnp.sum(jnp.exp(theta[0] + u))[None],
    "far pairs": lambda u, theta: u * u[::-1],
    "a curved function of a total": lambda u, theta: jnp.log(jnp.exp(u).reshape(2, -1).sum(1)),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("weight_of_sum", [0, 1])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_mean_has_the_terms_of_curvature_and_of_skewness(name, weight_of_sum):
    (f, fit), fn = fitted(weight_of_sum), FUNCTIONS[name]
    at, hessian = (fit.u, fit.theta), jax.jit(jax.hessian(f))
    covariance = np.linalg.inv(hessian(*at))
    shift = -covariance @ jax.grad(lambda u: jnp.sum(covariance * hessian(u, fit.theta)))(fit.u) / 2
    curvature = np.einsum("kij,ij->k", jax.jit(jax.hessian(fn))(*at), covariance) / 2
    (plain, errors), (mean, same_errors) = fit.derived(fn), fit.derived(fn, corrected=True)
    assert_close(mean - plain, jax.jacfwd(fn)(*at) @ shift + curvature, 1e-6)
    assert_close(same_errors, errors)


@pytest.mark.slow
@pytest.mark.parametrize("weight_of_sum", [0, 1])
def test_many_predictions_from_far_pairs_take_no_solve_each(weight_of_sum, monkeypatch):
    fit, (left, right) = (
        fitted(weight_of_sum)[1],
        np.random.default_rng(1).integers(N, size=(2, 900)),
    )
    monkeypatch.setattr(derived, "_by_solves", lambda: None)
    errors = fit.derived(lambda u, theta: theta[0] + u[left] - 2 * u[right])[1]
    rows = np.eye(N + 2)[N] + np.eye(N + 2)[left] - 2 * np.eye(N + 2)[right]
    covariance = np.linalg.inv(fit.precision.todense())
    assert_close(errors**2, np.sum(rows @ covariance * rows, axis=1), 1e-7)


# From `benchmarks/tmb_reports.R`, with TMB 1.9.2.
BY_TMB = {"cbpp": (98.9999985, 1.23258483), "grouseticks": (2567.0000037, 1.18752073)}


@pytest.mark.shared
@pytest.mark.parametrize("name", BY_TMB)
def test_against_bias_correct(name):
    m = mixed_models.MODELS[name]()
    design, groups, *_, size = m.args

    def reported(u, theta):
        eta = design @ theta[: design.shape[1]] + sum(map(jnp.take, u, groups))
        means = size * jax.nn.sigmoid(eta) if name == "cbpp" else jnp.exp(eta)
        return means.sum(), jnp.exp(jnp.concatenate(u)).mean()

    fit = shj.laplace(m.f, m.u0, m.theta0, m.args).fit()
    np.testing.assert_allclose(fit.derived(reported, corrected=True)[0], BY_TMB[name], rtol=1e-5)
