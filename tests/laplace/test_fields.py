"""Models whose objective factors a sparse precision matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from sparse_hess_jax._program.hoisting import hoisted
from tests.helpers import assert_close, point


@pytest.mark.slow
def test_a_gaussian_field_has_its_exact_marginal_likelihood():
    laplacian, y = grid_laplacian(6), point(36)
    G, identity = shj.SparseMatrix(laplacian), shj.SparseMatrix.diag(np.ones(36))

    def f(u, theta):
        root = G + jnp.exp(theta[0]) * identity
        Q = root @ root.T
        prior = (shj.factor(Q).logdet() - u @ (Q @ u) - 36 * np.log(2 * np.pi)) / 2
        return -prior - stats.norm.logpdf(y, u, jnp.exp(theta[1])).sum()

    def exact(theta):
        root = laplacian.toarray() + jnp.exp(theta[0]) * np.eye(36)
        covariance = jnp.linalg.inv(root @ root) + jnp.exp(2 * theta[1]) * np.eye(36)
        return -stats.multivariate_normal.logpdf(y, np.zeros(36), covariance)

    theta = jnp.array([-1.0, -0.3])
    value, gradient, _ = shj.laplace(f, jnp.zeros(36), theta).value_and_grad(theta)
    assert_close(value, exact(theta), 1e-10)
    assert_close(gradient, jax.grad(exact)(theta), 1e-8)


def test_work_that_does_not_depend_on_the_effects_leaves_the_loop():
    matrix = shj.SparseMatrix(grid_laplacian(3)) + shj.SparseMatrix.diag(np.ones(9))

    def f(u, scale):
        return u @ (scale * matrix @ u) - shj.factor(scale * matrix).logdet()

    def total(scale, wrap):
        evaluate = wrap(jax.value_and_grad(lambda u: f(u, scale)), point(9))
        return jax.lax.map(evaluate, point(18).reshape(2, 9))

    def loop_text(wrap):
        return str(jax.make_jaxpr(lambda scale: total(scale, wrap))(2.0).eqns[-1])

    assert "factorize" in loop_text(lambda g, _: g) and "factorize" not in loop_text(hoisted)
    jax.tree.map(assert_close, total(2.0, hoisted), total(2.0, lambda g, _: g))
