import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from tests.helpers import TOLERANCE, assert_close, chain, point, run_python

BAND, X = shj.Pattern.banded(6, 1), point(6)
EXPECTED = jax.hessian(chain)(X)
FLOAT32 = {"jvp": 1e-6, "vjp": 1e-6, "complex_step": 1e-6, "centered": 1e-3, "forward": 1e-2}


@pytest.mark.slow
@pytest.mark.parametrize("method", TOLERANCE)
def test_argnums_keywords_and_aux(method):
    def f(scale, x, *, shift, mode):
        return scale * chain(x + shift) * {"double": 2}[mode], {"first": x[0]}

    grad = jax.grad(f, argnums=1, has_aux=True)
    hess = shj.sparse_hessian(grad, BAND, argnums=1, has_aux=True, method=method)
    keywords = {"shift": 1.0, "mode": "double"}
    matrix, aux = hess(1.5, X - 1, **keywords)
    (gradient, same_aux), _ = hess.grad_and_hessian(1.5, X - 1, **keywords)
    assert_close(matrix, 3 * EXPECTED, TOLERANCE[method])
    assert_close(gradient, 3 * jax.grad(chain)(X))
    assert aux == same_aux == hess.values(1.5, X - 1, **keywords)[1] == {"first": X[0] - 1}


def test_several_arguments_as_the_variable():
    grad = jax.grad(lambda b, scale, a: scale * chain(jnp.append(a, b)), argnums=(2, 0))
    assert_close(shj.sparse_hessian(grad, BAND, argnums=(2, 0))(X[2:], 2.0, X[:2]), 2 * EXPECTED)


@pytest.mark.many_cases
@pytest.mark.parametrize("method", TOLERANCE)
def test_a_pytree_is_one_matrix_in_ravel_order(method):
    tree = {"b": (X[1:5].reshape(2, 2), float(X[5])), "a": X[0], "none": None}
    grad = jax.grad(lambda tree: chain(ravel_pytree(tree)[0]))
    gradient, matrix = shj.sparse_hessian(grad, BAND, method=method).grad_and_hessian(tree)
    assert_close(matrix, EXPECTED, TOLERANCE[method])
    assert jax.tree.structure(gradient) == jax.tree.structure(tree)


@pytest.mark.many_cases
@pytest.mark.parametrize("method", TOLERANCE)
@pytest.mark.parametrize("coloring", ["star", "acyclic"])
@pytest.mark.filterwarnings("ignore:.*adds up the errors of differences")
def test_float32_stays_float32_beside_float64_arguments(method, coloring):
    grad = jax.grad(lambda x, scale: scale * chain(x))
    hess = shj.sparse_hessian(grad, BAND, method=method, coloring=coloring)
    matrix = hess(X.astype(jnp.float32), np.float64(1))
    assert matrix.dtype == jnp.float32
    assert_close(matrix, EXPECTED, FLOAT32[method])
    hess.check(X.astype(jnp.float32), np.float64(1))


def test_the_coarsest_leaf_sets_the_step():
    grad = jax.grad(lambda parts: chain(jnp.concatenate(parts)))
    matrix = shj.sparse_hessian(grad, BAND, method="centered")([X[:3].astype(jnp.float32), X[3:]])
    assert_close(matrix, EXPECTED, 1e-3)


def test_python_integers_can_be_shapes_and_flags():
    def f(x, rows, double):
        return chain(x.reshape(rows, -1).ravel()) * (2 if double else 1)

    hess = shj.sparse_hessian(jax.grad(f), BAND)
    assert_close(hess(X, 2, True), 2 * EXPECTED)
    assert_close(hess(X, 3, False), EXPECTED)


def test_an_object_that_could_change_unseen_is_refused():
    class Mutable:
        scale = 2.0

    @dataclasses.dataclass(frozen=True)
    class Frozen:
        scale: float

    hess = shj.sparse_hessian(jax.grad(lambda x, options: options.scale * chain(x)), BAND)
    assert_close(hess(X, Frozen(2.0)), 2 * EXPECTED)
    assert_close(hess(X, Frozen(3.0)), 3 * EXPECTED)
    with pytest.raises(TypeError, match=r"Mutable.*close over it"):
        hess(X, Mutable())


@pytest.mark.slow
def test_64_bit_mode_is_neither_needed_nor_switched_on():
    code = """
        import jax, numpy as np, sparse_hess_jax as shj
        from tests.helpers import TOLERANCE, assert_close, chain
        x = np.linspace(-1, 1, 9)
        for method in TOLERANCE:
            options = {"method": method, "coloring": "acyclic"}
            hess = shj.sparse_hessian(jax.grad(chain), shj.Pattern.banded(9, 1), **options)
            assert_close(hess(x), jax.hessian(chain)(x), 1e-2)
        print(hess(x).dtype, jax.config.jax_enable_x64)
    """
    assert run_python(code).split() == ["float32", "False"]
