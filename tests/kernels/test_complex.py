"""Complex arithmetic inside a real function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import (
    assert_close,
    assert_kernels_match_jax,
    dense_hessian,
    point,
    wholly_on_kernels,
)

X = point(24).reshape(2, 12)
RNG = np.random.default_rng(0)
EDGES, MATRIX = RNG.integers(0, 12, (2, 12)), RNG.normal(size=(3, 3, 2)) @ [1, 1j]
FUNCTIONS = {
    "arithmetic": lambda z, c: (z * c - 1j) / jnp.roll(z, 1).conj() + z**3 - z**-2 + jnp.square(z),
    "polar": lambda z, c: abs(z * c) * jnp.exp(1j * jnp.angle(z - 1) / 3),
    "roots and powers": lambda z, c: jnp.sqrt(z) + jax.lax.rsqrt(z) + z**1.3 + z**c + jnp.log(z),
    "circular": lambda z, c: jnp.sin(z) + 2 * jnp.cos(z * c) + jnp.tan(z),
    "hyperbolic": lambda z, c: jnp.sinh(z) + 2 * jnp.cosh(z * c) + jnp.tanh(z),
    "indexed": lambda z, c: z.at[EDGES[0]].add(c * z[EDGES[1]]).at[3].set(1j) * z,
    "filled": lambda z, c: jnp.take(z, EDGES[0] + 5, fill_value=2 + 1j) * z,
    "products": lambda z, c: jnp.cumsum(z.reshape(4, 3) @ MATRIX, axis=1).ravel() ** 2,
    "selected": lambda z, c: jnp.where((z.real > 0) & (z != c), z**2, c * z**3),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", FUNCTIONS)
def test_hessians(name):
    def f(x, c):
        w = FUNCTIONS[name](x[0] + 1j * x[1], c)
        return jnp.sum(w.real + 0.3 * w.imag)

    assert_kernels_match_jax(f, X, RNG.normal(size=(12, 2)) @ [1, 1j], natives=[True])


def test_a_jacobian():
    def f(x):
        w = FUNCTIONS["indexed"](x[0] * jnp.exp(1j * x[1]), 2 - 1j)
        return jnp.stack([w.real, w.imag])

    assert_kernels_match_jax(f, X)


@pytest.mark.slow
def test_a_quotient_and_a_modulus_in_float32_at_any_scale():
    def f(x, scale):
        z = scale * (x[0] + 1j * x[1])
        return jnp.sum((z / jnp.roll(z, 1)).real + abs(z) / scale)

    expected = dense_hessian(f)(X, 1.0).reshape(24, 24)
    with jax.enable_x64(False):
        x = np.float32(X)
        hess = wholly_on_kernels(f, x, 1.0)
        for scale in (1e-15, 1.0, 1e15):
            assert_close(hess(x, scale), expected, 1e-5)


@pytest.mark.parametrize("square", [jnp.square, lambda r: r**2, lambda r: r**2.0, lambda r: r * r])
def test_a_squared_modulus_is_smooth_at_zero(square):
    hess = wholly_on_kernels(lambda x: jnp.sum(square(abs(x[0] + 1j * x[1]))), 0 * X)
    assert_close(hess(0 * X), 2 * np.eye(24))


def test_a_function_without_a_real_form_is_probed():
    def f(x):
        return jnp.sum(jnp.arctan(x[0] + 1j * x[1]).real) + jnp.sum(x**4)

    hess = shj.prepare_hessian(f, X, route="kernels")
    assert "the rest" in repr(hess)
    assert_close(hess(X), dense_hessian(f)(X).reshape(24, 24))
