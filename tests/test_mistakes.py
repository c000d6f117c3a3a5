"""The mistakes of a new user. Each error names the argument, what it got, and what to write."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import chain

X, BAND = jnp.ones(6), shj.Pattern.banded(6, 1)


def weighted(x, weights):
    return weights @ x**4


@pytest.fixture(scope="module")
def hess():
    return shj.prepare_hessian(weighted, X, (X,), route="coloring", check=False)


# Each gives the words that its message must hold.
MISTAKES = {
    "an objective for a gradient": (
        lambda _: shj.sparse_hessian(chain, BAND)(X),
        ["grad returned a scalar", "jax.grad(f)"],
    ),
    "a gradient for an objective": (
        lambda _: shj.prepare_hessian(jax.grad(chain), X),
        ["objective", "shape (6,)", "sparse_hessian(grad, pattern)"],
    ),
    "terms that are not added up": (
        lambda _: shj.newton(jnp.square, X),
        ["objective", "shape (6,)", "jnp.sum"],
    ),
    "an aux that is not declared": (
        lambda _: shj.prepare_hessian(lambda x: (chain(x), 1.0), X),
        ["objective", "tuple", "has_aux=True"],
    ),
    "args that is no tuple": (
        lambda _: shj.prepare_hessian(weighted, X, np.ones(6)),
        ["args", "ndarray", "args=(value,)"],
    ),
    "args that are forgotten": (
        lambda _: shj.prepare_hessian(weighted, X),
        ["1 positional", "'weights'", "args=(a, b)"],
    ),
    "a density without theta": (
        lambda _: shj.laplace(chain, X, 0.0),
        ["2 positional", "f(u, theta, *args)"],
    ),
    "integers in x": (
        lambda _: shj.prepare_hessian(chain, np.arange(6)),
        ["x must", "int64", "jnp.asarray(x, float)"],
    ),
    "an integer for theta0": (
        lambda _: shj.laplace(lambda u, theta: chain(u - theta), X, 0),
        ["theta0", "holds int", "0.0"],
    ),
    "a list for x": (
        lambda _: shj.prepare_hessian(jnp.sum, [1.0, 2.0]),
        ["Python list", "jnp.asarray(x)"],
    ),
    "a pattern of another size": (
        lambda _: shj.sparse_hessian(jax.grad(chain), BAND)(jnp.ones(7)),
        ["x has size 7", "6 variables", "Pass the x"],
    ),
    "NumPy inside f": (
        lambda _: shj.prepare_hessian(lambda x: np.exp(x).sum(), X),
        ["NumPy", "float64[6]", "jax.numpy"],
    ),
    "math inside f": (
        lambda _: shj.prepare_jacobian(lambda x: math.exp(x[0]), X),
        ["Python number", "float64[]", "in place of math"],
    ),
    "an if inside f": (
        lambda _: shj.newton(lambda x: x[0] if x[0] > 0 else x[1], X),
        ["Python's if", "bool[]", "jnp.where"],
    ),
    "a mask inside f": (
        lambda _: shj.detect_pattern(lambda x: x[x > 0].sum(), X),
        ["mask", "bool[6]", "jnp.where"],
    ),
    "the pattern first": (
        lambda _: shj.sparse_hessian(BAND, jax.grad(chain)),
        ["grad must", "Pattern", "sparse_hessian(grad, pattern)"],
    ),
    "a value for the function": (
        lambda _: shj.prepare_hessian(1.5, X),
        ["f must", "float", "(f, x)"],
    ),
    "args as one tuple in a call": (
        lambda hess: hess(X, (X,)),
        ["arguments", "2 by position", "(x, *args)"],
    ),
    "a misspelled method": (
        lambda _: shj.sparse_hessian(jax.grad(chain), BAND, method="central"),
        ["method", "'central'", "Did you mean 'centered'"],
    ),
    "a matrix for the engine": (
        lambda hess: shj.newton(weighted, X, (X,), hessian=hess(X, X)),
        ["BCOO", "hessian=hess"],
    ),
    "a dense matrix for the values": (
        lambda hess: shj.solve(hess, np.eye(6), X),
        ["values", "(6, 6)", "hess.values(x)"],
    ),
    "a right side of another size": (
        lambda hess: shj.solve(hess, X, jnp.ones(5)),
        ["b must", "(5,)", "Pass a b like x"],
    ),
    "bounds as SciPy takes them": (
        lambda _: shj.newton(chain, X, bounds=[(0, 1)] * 6),
        ["bounds", "tuple(np.array(pairs).T)"],
    ),
    "indices that count from 1": (
        lambda _: shj.Pattern.from_coords([1, 6], [1, 2], 6),
        ["rows and cols", "1 to 6", "index_base=1"],
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_the_error_says_what_to_do(name, hess):
    mistake, words = MISTAKES[name]
    with pytest.raises((TypeError, ValueError, IndexError)) as caught:
        mistake(hess)
    assert [word for word in words if word not in str(caught.value)] == []


def test_an_error_of_jax_keeps_its_type_and_gets_its_advice_once():
    def f(x):
        return shj.newton(lambda y: np.exp(y).sum(), x).value

    with pytest.raises(jax.errors.TracerArrayConversionError) as caught:
        shj.prepare_hessian(f, X)
    assert str(caught.value).count("in place of numpy") == 1


def test_a_wrong_call_inside_the_function_gets_no_advice_about_args():
    with pytest.raises(TypeError) as caught:
        shj.prepare_hessian(lambda x: weighted(x), X)
    assert "args=" not in str(caught.value)
