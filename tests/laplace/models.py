"""Small models whose marginal likelihoods have closed forms."""

import functools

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
