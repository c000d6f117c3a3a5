"""Terms that read a wide, dense design matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from sparse_hess_jax._engine.routes import designs
from tests.helpers import assert_close, dense_hessian, point

pytestmark = pytest.mark.filterwarnings("ignore:The Hessian is dense")
ROWS, WIDTH = 90, 35
RNG = np.random.default_rng(0)
X, GROUPS = point(2 * WIDTH + 20), RNG.integers(0, 20, ROWS)
DESIGN, OTHER = RNG.normal(size=(2, ROWS, WIDTH)) / 6
FIRST, SECOND, EFFECTS = slice(WIDTH), slice(WIDTH, 2 * WIDTH), slice(2 * WIDTH, None)


def mixed_model(x, design):
    return jax.nn.softplus(design @ x[FIRST] + x[EFFECTS][GROUPS]).sum() + x @ x


MODELS = {
    "group effects": mixed_model,
    "two designs": lambda x, a: jnp.sum((a @ x[FIRST]) ** 2 * jnp.exp(OTHER @ x[SECOND])),
    "one set of coefficients in both": lambda x, a: jnp.sin(a @ x[FIRST]) @ (OTHER @ x[FIRST]),
    "classes": lambda x, a: jax.nn.logsumexp(a @ x[:70].reshape(WIDTH, 2), axis=1).sum(),
    "classes first": lambda x, a: jnp.prod(jnp.cos(x[:70].reshape(2, WIDTH) @ a.T), axis=0).sum(),
    "correlated errors": lambda x, a: jnp.cosh(jnp.diff(a @ x[FIRST] - x[:ROWS])).sum(),
    "some rows": lambda x, a: jnp.sum(jnp.exp(a @ x[SECOND][::-1])[GROUPS] * x[0]),
    "a quadratic form": lambda x, a: x[FIRST] @ a[:WIDTH] @ x[FIRST],
    "by vmap": lambda x, a: jax.vmap(lambda row: jnp.tanh(row @ x[FIRST]))(a).sum(),
    "with a sort": lambda x, a: jnp.sum(jnp.sort((a @ x[FIRST]).reshape(-1, 2))[:, 0] ** 3),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", MODELS)
def test_a_design_goes_through_matrix_products(name, monkeypatch):
    monkeypatch.setattr(designs, "_BATCH", 25)
    hess = shj.prepare_hessian(MODELS[name], X, (OTHER,), route="kernels", check=False)
    assert "matrix products for a dense design" in repr(hess)
    matrix = hess.to_scipy(hess.values(X, DESIGN)).toarray()
    assert_close(matrix, dense_hessian(MODELS[name])(X, DESIGN))
    np.testing.assert_array_equal(matrix, matrix.T)


def test_weighted_least_squares_in_float32_at_any_scale():
    def f(x, design, weights):
        return weights @ (design @ x) ** 2 / 2

    with jax.enable_x64(False):
        x, design, weights = np.float32(X)[FIRST], np.float32(DESIGN), np.float32(GROUPS)
        hess = shj.prepare_hessian(f, x, (design, weights), triangle="lower")
        assert "matrix products" in repr(hess)
        for scale in (1e-12, 1e12):
            expected = np.tril(DESIGN.T * GROUPS @ DESIGN) * scale**2
            assert_close(hess(x, scale * design, weights), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
def test_derivatives_by_the_design(native):
    hess = shj.prepare_hessian(mixed_model, X, (DESIGN,), native=native)
    found = jax.grad(lambda *args: jnp.sum(hess.values(*args) ** 2), (0, 1))(X, DESIGN)
    expected = jax.grad(lambda *args: jnp.sum(jax.hessian(mixed_model)(*args) ** 2), (0, 1))
    for pair in zip(found, jax.jit(expected)(X, DESIGN), strict=True):
        assert_close(*pair, 1e-10)


def test_a_sparse_matrix_that_is_stored_dense_is_no_design():
    def f(x):
        return jnp.cosh(np.diff(np.eye(x.size)).T @ x).sum()

    hess = shj.prepare_hessian(f, X, route="kernels")
    assert "matrix products" not in repr(hess) and hess.cols.size == 3 * X.size - 2
    assert_close(hess(X), dense_hessian(f)(X))
