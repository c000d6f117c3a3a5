"""Fits whose likelihood has rounding noise far above that of its value."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import sparse_hess_jax as shj

GROUPS, EACH = 40, 25


def prior(u, theta):
    return -stats.norm.logpdf(u, 0, jnp.exp(theta["sd"])).sum()


def poisson(u, theta, y):
    return prior(u, theta) - stats.poisson.logpmf(y, jnp.exp(theta["mean"] + u[:, None])).sum()


def negative_binomial(name, u, theta, y):
    eta, log_size = theta["mean"] + u[:, None], theta[name]
    size, total = jnp.exp(log_size), jnp.logaddexp(log_size, eta)
    ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return prior(u, theta) - jnp.sum(ways + size * (log_size - total) + y * (eta - total))


# The names put the dispersion first, second and last among the parameters.
@pytest.mark.many_cases
@pytest.mark.parametrize(("name", "seed"), [("alpha", 0), ("phi", 6), ("size", 6)])
def test_a_dispersion_that_runs_off_to_infinity_ends_at_the_poisson_fit(name, seed):
    rng, u0, start = np.random.default_rng(seed), jnp.zeros(GROUPS), {"mean": 0.0, "sd": 0.0}
    chance = np.exp(3.5 + rng.normal(0, 0.5, (GROUPS, 1))) / 300
    y = rng.binomial(300, chance, (GROUPS, EACH)).astype(float)
    limit = shj.laplace(poisson, u0, start, (y,)).fit()
    model = shj.laplace(lambda *a: negative_binomial(name, *a), u0, start | {name: 0.0}, (y,))
    for fit in (model.fit(), model.fit(start | {name: 3.0})):
        assert not fit.converged and f"do not determine {name}:" in fit.message
        assert abs(fit.value - limit.value) < 0.02 and np.isnan(fit.theta_errors[name])
        for key in start:
            np.testing.assert_allclose(fit.theta_errors[key], limit.theta_errors[key], rtol=0.02)
        np.testing.assert_allclose(fit.u_errors, limit.u_errors, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("residual", [1e-2, 1.2e-4])
def test_a_residual_variance_that_is_fixed_near_zero(residual):
    groups, each, rng = 18, 10, np.random.default_rng(2)
    y = 2_500 + rng.normal(0, 300, (groups, 1)) + rng.normal(0, 300, (groups, each))

    def f(u, theta):
        data = stats.norm.logpdf(y, theta[0] + u[0][:, None] + u[1], residual).sum()
        return -data - sum(stats.norm.logpdf(u[k], 0, jnp.exp(theta[k + 1])).sum() for k in (0, 1))

    fit = shj.laplace(f, (jnp.zeros(groups), jnp.zeros(y.shape)), jnp.zeros(3)).fit()
    within, of_means = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var()
    expected = [y.mean(), np.log(of_means - within / each) / 2, np.log(within) / 2]
    errors = [(of_means / groups) ** 0.5, (2 * groups * (each - 1)) ** -0.5]
    assert fit.converged
    np.testing.assert_allclose(fit.theta, expected, rtol=2e-3)
    np.testing.assert_allclose(fit.theta_errors[::2], errors, rtol=0.05)
