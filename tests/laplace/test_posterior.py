"""Posteriors and the joint precision, against fine quadrature, closed forms and R-INLA."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from benchmarks import latent_models
from sparse_hess_jax._laplace.quadrature import rule_for
from tests.helpers import assert_close
from tests.laplace import test_corrected
from tests.laplace.models import ALIKE, EACH, GROUPS, Y, exact, fitted, one_way


@functools.cache
def by_quadrature(is_mean_known):
    """The means and deviations of the effects and the parameters, under flat priors."""
    fit = fitted()[1]
    ticks = np.asarray(fit.theta)[:, None] + np.outer(fit.theta_errors, np.linspace(-7, 7, 61))
    grid = np.meshgrid(ticks[0, 30] if is_mean_known else ticks[0], *ticks[1:])
    theta = np.reshape(grid, (3, -1))
    weights = np.exp(fit.value - exact(theta))
    weights /= weights.sum()
    variances = 1 / (EACH * np.exp(-2 * theta[2]) + np.exp(-2 * theta[1]))
    u = variances * EACH * np.exp(-2 * theta[2]) * (Y.mean(axis=1)[:, None] - theta[0])
    both = np.concatenate([u, theta])
    means = both @ weights
    spread = (both - means[:, None]) ** 2 @ weights
    return means, np.sqrt(spread + (np.arange(GROUPS + 3) < GROUPS) * (variances @ weights))


@functools.cache
def posterior_of(is_mean_known):
    model, fit = fitted()
    return model.fit(fit.theta, fixed=np.array([is_mean_known, False, False])).posterior()


# With so few groups the mean has heavy tails, of which a composite design misses a part.
@pytest.mark.parametrize(("is_mean_known", "tolerance"), [(True, 0.01), (False, 0.15)])
def test_a_grid_and_a_composite_design_against_fine_quadrature(is_mean_known, tolerance):
    posterior, (means, deviations) = posterior_of(is_mean_known), by_quadrature(is_mean_known)
    limit = tolerance * deviations + 1e-12
    assert (abs(np.append(posterior.u, posterior.theta) - means) <= limit).all()
    assert (abs(np.append(posterior.u_errors, posterior.theta_errors) - deviations) <= limit).all()
    assert "theta[2]" in repr(posterior)


@pytest.mark.slow
def test_draws_and_derived_quantities_agree_with_the_moments():
    posterior = posterior_of(True)
    u, theta = map(np.asarray, posterior.sample(jax.random.key(0), 20_000))
    assert (abs(u.mean(axis=0) - posterior.u) < 0.04 * posterior.u_errors).all()
    assert_close(u.std(axis=0), posterior.u_errors, 0.03)
    assert_close(theta.std(axis=0), posterior.theta_errors, 0.03)
    assert len(np.unique(u[:, 0])) == len(u)
    mean, deviation = posterior.derived(lambda u, theta: {"square": u**2, "sum": u[0] + theta[1]})
    assert_close(mean["square"], posterior.u**2 + posterior.u_errors**2, 1e-9)
    assert_close(deviation["sum"], np.std(u[:, 0] + theta[:, 1]), 0.03)
    assert posterior.sample(jax.random.key(0), 0).u.shape == (0, GROUPS)


@pytest.mark.parametrize("size", [3, 4, 7, 20])
def test_a_composite_design_is_exact_for_a_normal_density(size):
    points, weights, is_adequate = rule_for(lambda z: z @ z / 2, size)
    assert is_adequate and abs(weights @ points).max() < 1e-12
    assert_close(points.T * weights @ points, np.eye(size))


def test_heavy_tails_are_noticed():
    for size in (1, 4):
        assert not rule_for(lambda z: np.log1p(4 * z @ z) / 8, size).is_adequate


def test_the_mean_of_a_skewed_effect_is_corrected():
    def f(u, theta):
        return jnp.sum(jnp.exp(u) - np.array([3, 8]) * u) + theta**2 / 2

    # The exponential of each effect has a gamma distribution.
    fit = shj.laplace(f, jnp.zeros(2), 0.3).fit()
    means = jax.scipy.special.digamma(np.array([3.0, 8]))
    assert (abs(fit.posterior().u - means) < 0.06 * abs(fit.u - means)).all()


@pytest.mark.slow
def test_a_poor_approximation_is_warned_of():
    barely = ALIKE + 0.35 * (Y - ALIKE)
    with pytest.warns(UserWarning, match="theta is far from normal"):
        fitted()[0].fit(args=(barely,), fixed=np.array([False, False, True])).posterior()
    with pytest.warns(UserWarning, match=r"for u\[0\], since the effects are strongly skewed"):
        shj.laplace(
            lambda u, t: jnp.sum(jnp.exp(u) - u / 4) + t**2, jnp.zeros(1), 0.3
        ).fit().posterior()
    with pytest.raises(ValueError, match="needs a fit that has converged"):
        fitted()[0].fit(args=(ALIKE,)).posterior()


def test_the_joint_precision_has_the_hessian_of_the_density_and_the_covariance_of_the_fit():
    fit = fitted()[1]
    precision, joint = np.asarray(fit.precision.todense()), jnp.append(fit.u, fit.theta)
    hessian = jax.hessian(lambda v: one_way(v[:GROUPS], v[GROUPS:], Y))(joint)
    assert isinstance(fit.precision, shj.SparseMatrix) and (precision == precision.T).all()
    assert fit.precision.values.size <= GROUPS + 2 * 3 * GROUPS + 9
    assert_close(precision[:GROUPS], hessian[:GROUPS], 1e-9)
    assert_close(np.linalg.inv(precision)[GROUPS:, GROUPS:], fit.covariance, 1e-9)


@pytest.mark.many_cases
@pytest.mark.parametrize("has_dense_sum", [False, True])
def test_unwhiten_has_the_inverse_precision_as_its_covariance(has_dense_sum):
    fit = test_corrected.fitted(1)[1] if has_dense_sum else fitted()[1]
    z = jnp.zeros(fit.precision.shape[0])

    def flat(z):
        return ravel_pytree(fit.unwhiten(z))[0]

    forward, backward = jax.jit(jax.jacfwd(flat))(z), jax.jacrev(flat)(z)
    assert_close(flat(z), jnp.append(fit.u, fit.theta))
    assert_close(backward, forward)
    assert_close(forward.T @ fit.precision.todense() @ forward, np.eye(z.size), 1e-8)
    with pytest.raises(ValueError, match="one vector of"):
        fit.unwhiten(z[1:])


@pytest.mark.shared
@pytest.mark.parametrize("name", latent_models.BAYESIAN)
def test_against_inla(name):
    m = latent_models.BAYESIAN[name]()
    posterior = shj.laplace(m.f, m.u0, m.theta0, m.args).fit().posterior()
    assert np.max(abs(m.reported(posterior.u) - m.mean) / m.sd) < 0.12
    assert np.max(abs(m.reported(posterior.u_errors) / m.sd - 1)) < 0.1
