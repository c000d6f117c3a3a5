"""Wide terms, as finite elements and learned dynamics have them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import elements, more_elements
from tests.helpers import (
    assert_close,
    assert_kernels_match_jax,
    dense_jacobian,
    for_a_gpu,
    point,
    unrolled_gradient,
    wholly_on_kernels,
)

BUILDERS = (
    elements.OBJECTIVES | elements.RESIDUALS | more_elements.OBJECTIVES | more_elements.RESIDUALS
)
SIZES = {"topology": 4, "learned": 5, "phasors": 5, "shell": 4, "beams": 9, "shooting": 7}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", sorted(BUILDERS, key=lambda name: name != "phasors"))
def test_engineering_code_goes_wholly_through_kernels(name):
    f, x, args = BUILDERS[name](SIZES.get(name, 2))
    engine, direction = wholly_on_kernels(f, x, *args), point(x.size).reshape(x.shape)
    vector = jax.grad(f) if isinstance(engine, shj.SparseHessian) else f
    truth = jax.jit(lambda x: jax.jvp(lambda x: vector(x, *args), (x,), (direction,))[1])
    product = engine.to_scipy(engine.values(x, *args)) @ direction.ravel()
    assert_close(product, truth(x).ravel(), 1e-9)


CELLS = np.arange(0, 120, 3)[:, None] + np.arange(14)
X, SLOPES = point(CELLS.max() + 1), np.random.default_rng(0).normal(size=(40, 8, 2, 14)) / 4


def density(strain):
    return jnp.sqrt(1 + strain[..., 0] ** 2 + jnp.sin(strain[..., 1]) ** 2)


def by_einsum(x, slopes):
    return density(jnp.einsum("eqia,ea->eqi", slopes, x[CELLS])).sum()


def by_vmap(x, slopes):
    return jax.vmap(lambda u, B: density(B @ u).sum())(x[CELLS], slopes).sum()


def residual(x, slopes):
    stresses = jax.grad(lambda s: density(s).sum())(jnp.einsum("eqia,ea->eqi", slopes, x[CELLS]))
    return jnp.zeros_like(x).at[CELLS].add(jnp.einsum("eqia,eqi->ea", slopes, stresses))


@pytest.mark.many_cases
@pytest.mark.parametrize("f", [by_einsum, by_vmap, residual, jax.grad(by_vmap)])
def test_every_spelling_has_one_term_for_each_element(f):
    expected = dense_jacobian(jax.grad(by_einsum), X, SLOPES)
    prepare = partial(wholly_on_kernels, f, X, SLOPES)
    for engine in (prepare(), prepare(native=False), for_a_gpu(prepare)):
        assert "kernels for 40 terms" in repr(engine)
        assert_close(engine(X, SLOPES), expected)


@pytest.mark.slow
def test_a_gradient_reaches_the_kernels_of_its_energy():
    expected = dense_jacobian(jax.grad(by_einsum), X, SLOPES)
    hess = unrolled_gradient(shj.sparse_hessian(residual, expected != 0), X, SLOPES)
    assert "kernels for 40 terms" in repr(hess) and "the rest" not in repr(hess)
    assert_close(hess(X, SLOPES), expected)


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
def test_derivatives_and_batches_of_an_element_matrix(native):
    hess = wholly_on_kernels(by_einsum, X, SLOPES, native=native)
    weights = point(hess.cols.size)

    def of_jax(*args):
        return jax.hessian(by_einsum)(*args)[hess.rows, hess.cols] @ weights

    found = jax.grad(lambda *args: hess.values(*args) @ weights, (0, 1))(X, SLOPES)
    for pair in zip(found, jax.jit(jax.grad(of_jax, (0, 1)))(X, SLOPES), strict=True):
        assert_close(*pair, 1e-10)
    batch = jax.vmap(hess.values, (0, None))(jnp.stack([X, 2 * X]), SLOPES)
    assert_close(batch[1], hess.values(2 * X, SLOPES))


def test_elements_that_read_one_variable_twice():
    cells = np.random.default_rng(1).integers(0, 20, CELLS.shape)

    def f(x, slopes):
        return density(jnp.einsum("eqia,ea->eqi", slopes, x[cells])).sum()

    assert_kernels_match_jax(f, X[:20], SLOPES, natives=[True])


def test_an_element_matrix_in_float32():
    stiffness, cells = np.float32(SLOPES[0, :7].reshape(14, 14)), np.int32(CELLS)

    def f(x, scales):
        return jnp.einsum("e,ei,ij,ej->", scales, x[cells], stiffness, x[cells])

    with jax.enable_x64(False):
        assert_kernels_match_jax(f, np.float32(X), 1e9 * np.float32(X)[:40], tolerance=1e-5)
