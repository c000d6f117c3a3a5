"""Operations that JAX spells in different ways, by version or by option."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sparse_hess_jax as shj
from tests.helpers import assert_close, dense_hessian, dense_jacobian

X = np.linspace(0.5, 1.5, 8)


def cube_root(a):
    return lax.custom_root(lambda y: y**3 - a, 1.0, lambda *_: jnp.cbrt(a), lambda g, y: y / g(1.0))


ELEMENTWISE = {
    "ldexp": lambda x: jnp.ldexp(x, np.arange(8) - 3),
    "ldexp past any power of two": lambda x: jnp.ldexp(lax.optimization_barrier(x * 1e-300), 1000),
    "frexp": lambda x: jnp.frexp(x * 10.0 ** np.arange(-4, 4))[0],
    "custom_root": jax.vmap(cube_root),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_high_level_operations_stay_sparse_and_are_unrolled(name):
    g = ELEMENTWISE[name]

    def f(x):
        return jnp.sum(g(x) ** 4)

    hess = shj.prepare_hessian(f, X, route="kernels")
    assert hess.cols.size == X.size and "kernels for 8 terms" in repr(hess)
    assert_close(hess(X), dense_hessian(f)(X))
    jac = shj.prepare_jacobian(g, X, route="coloring")
    assert jac.cols.size == X.size
    assert_close(jac(X), dense_jacobian(g, X))


def sine(optimize_remat):
    function = jax.custom_vjp(lambda x: jnp.sin(x))
    function.defvjp(
        lambda x: (jnp.sin(x), jnp.cos(x)), lambda c, g: (g * c,), optimize_remat=optimize_remat
    )
    return function


def objective(g, x, t=0.3):
    return jnp.sum(g(x - t) ** 2) + jnp.sum((x - 2 * t) ** 2) + jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.parametrize(
    "options",
    [{}, {"route": "kernels"}, {"route": "coloring"}, {"route": "coloring", "method": "vjp"}],
)
def test_custom_vjp_with_optimize_remat(options):
    hess = shj.prepare_hessian(lambda x: objective(sine(True), x), X, **options)
    assert_close(hess(X), dense_hessian(lambda x: objective(jnp.sin, x))(X))


def test_optimize_remat_inside_a_loop():
    g = sine(True)
    grad = jax.grad(lambda x: objective(lambda v: lax.map(g, v), x))
    hess = shj.sparse_hessian(grad, shj.Pattern.banded(X.size, 1))
    assert_close(hess(X), dense_hessian(lambda x: objective(jnp.sin, x))(X))


@pytest.mark.slow
def test_fits_can_be_differentiated_through_optimize_remat():
    def slopes(g):
        def f(x, t):
            return objective(g, x, t)

        moved = jax.grad(lambda t: shj.newton(f, X, (t,)).x.sum())(0.3)
        return np.array([moved, shj.laplace(f, X, 0.3).value_and_grad(0.3)[1]])

    assert_close(slopes(sine(True)), slopes(jnp.sin), 1e-8)
