"""Small models, with their marginal likelihoods in closed form or by dense algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import sparse_hess_jax as shj
from tests.helpers import point

GROUPS, EACH = 12, 3
Y = np.asarray(3 + 2 * point(GROUPS)[:, None] + point(GROUPS * EACH, 1).reshape(GROUPS, EACH))
# Groups that differ less than their members do, so that their variance is estimated as zero.
ALIKE = Y - 0.9 * Y.mean(axis=1, keepdims=True)


def one_way(u, theta, y):
    """`theta` is the mean, and the logarithms of the deviations of the groups and of the noise."""
    misfit = -stats.norm.logpdf(y, theta[0] + u[:, None], jnp.exp(theta[2])).sum()
    return misfit - stats.norm.logpdf(u, 0, jnp.exp(theta[1])).sum()


def exact(theta, y=Y):
    """The negative log marginal likelihood of `one_way`. `theta` may have further axes."""
    noise = np.exp(2 * theta[2])
    between, means = noise + EACH * np.exp(2 * theta[1]), np.mean(y, axis=1)
    spread = np.sum((means - means.mean()) ** 2) + GROUPS * (means.mean() - theta[0]) ** 2
    squares = EACH * spread / between + np.sum((y - means[:, None]) ** 2) / noise
    volume = GROUPS * (np.log(between) + (EACH - 1) * np.log(noise) + EACH * np.log(2 * np.pi))
    return (squares + volume) / 2


@functools.cache
def fitted():
    model = shj.laplace(one_way, jnp.zeros(GROUPS), jnp.zeros(3), (Y,))
    return model, model.fit()


def dense_laplace(f, mode, theta):
    """Two Newton steps from the mode give it the right derivative."""
    for _ in range(2):
        mode = mode - jnp.linalg.solve(jax.hessian(f)(mode, theta), jax.grad(f)(mode, theta))
    volume = jnp.linalg.slogdet(jax.hessian(f)(mode, theta) / (2 * np.pi))[1]
    return f(mode, theta) + volume / 2


COUNTS = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(80) / 5)))


def with_intercept(x, theta):
    """Without its last term, the level of the walk and the intercept are not told apart."""
    eta, steps = x[0] + x[1:], jnp.diff(x[1:])
    prior = -stats.norm.logpdf(steps, 0, jnp.exp(theta[0])).sum()
    return (
        jnp.sum(jnp.exp(eta) - COUNTS * eta)
        + prior
        + (x[1:].sum() - theta[1]) ** 2 * jnp.exp(theta[1])
    )


def multinomial(u, theta):
    return -jax.nn.log_softmax(u) @ COUNTS - stats.norm.logpdf(u, theta[1], jnp.exp(theta[0])).sum()


def heavy_tails(u, theta):
    """It is not concave at the start."""
    return -stats.t.logpdf(COUNTS + 3, 3, u, jnp.exp(theta[0])).sum() + jnp.sum(
        jnp.diff(u - theta[1] * u**2 / 99) ** 2
    )
