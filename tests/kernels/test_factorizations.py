"""Solves, inverses, determinants and Cholesky factors of 4 by 4 to 8 by 8 matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, stats

from tests.helpers import (
    assert_close,
    assert_kernels_match_jax,
    dense_hessian,
    point,
    wholly_on_kernels,
)

X = point(27).reshape(9, 3)


def general(p, size):
    """A matrix with a zero in its corner, whose rows need exchanges that depend on `p`."""
    rng = np.random.default_rng(size)
    matrix = 3 * np.eye(size)[::-1] + jnp.sin(rng.normal(size=(size, size, 3)) @ p)
    return matrix.at[0, 0].set(0)


def definite(p, size):
    return general(p, size) @ general(p, size).T + np.eye(size)


TERMS = {
    "solve": lambda p, n: jnp.sum(jnp.linalg.solve(general(p, n), jnp.resize(p, n)) ** 2),
    "inv": lambda p, n: jnp.sum(jnp.sin(jnp.linalg.inv(general(p, n)))),
    "det": lambda p, n: jnp.linalg.det(general(p, n)),
    "slogdet": lambda p, n: jnp.multiply(*jnp.linalg.slogdet(general(p, n))),
    "cholesky": lambda p, n: jnp.sum(jnp.sin(jnp.linalg.cholesky(definite(p, n)))),
    "cho_solve": lambda p, n: linalg.cho_solve(linalg.cho_factor(definite(p, n)), np.ones(n))[0],
    "density": lambda p, n: stats.multivariate_normal.logpdf(np.ones(n), p[0], definite(p, n)),
}


def summed(name, size):
    return lambda x: jax.vmap(lambda p: TERMS[name](p, size))(x).sum()


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("name", "size"),
    [*((name, 4) for name in TERMS), ("slogdet", 2), ("slogdet", 8), ("solve", 8), ("cholesky", 8)],
)
def test_hessians(name, size):
    assert_kernels_match_jax(summed(name, size), X, natives=[True])


@pytest.mark.slow
def test_a_jacobian_on_both_back_ends():
    assert_kernels_match_jax(jax.vmap(lambda p: jnp.linalg.solve(general(p, 4), np.ones(4))), X)


@pytest.mark.slow
def test_the_hessian_of_a_log_determinant_in_float32_at_any_scale():
    """The derivative of `inv(A).T` by A is known in closed form."""
    matrices = np.stack([general(p, 4) for p in X[:2]])
    inverses = np.linalg.inv(matrices)
    expected = np.einsum("ab,ajk,ali->aijbkl", -np.eye(2), inverses, inverses).reshape(32, 32)
    with jax.enable_x64(False):
        hess = wholly_on_kernels(lambda a: jnp.linalg.slogdet(a)[1].sum(), np.float32(matrices))
        for scale in (1e-12, 1, 1e12):
            assert_close(hess(np.float32(scale * matrices)), expected / scale**2, 1e-5)


def test_a_matrix_that_is_not_definite_spoils_only_its_own_term():
    def f(x):
        return jax.vmap(lambda p: jnp.linalg.cholesky(p[0] * np.eye(4) + p[1]).sum())(x).sum()

    x = np.array([[2.0, 1], [-2, 1], [3, 1]])
    hess, expected = wholly_on_kernels(f, x), dense_hessian(f)(abs(x)).reshape(6, 6)
    values, is_spoiled = hess.values(x), hess.rows // 2 == 1
    assert np.isnan(values[is_spoiled]).all()
    assert_close(values[~is_spoiled], expected[hess.rows, hess.cols][~is_spoiled])
