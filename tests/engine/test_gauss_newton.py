"""`prepare_gauss_newton` against the dense Jacobian of JAX."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from sparse_hess_jax._engine import squares_gradient
from sparse_hess_jax._kernels.unroll import concatenations
from tests.detection.programs import N, random_arguments, random_function
from tests.detection.test_random_programs import SEEDS
from tests.helpers import assert_close, dense_jacobian, for_a_gpu, point

RNG = np.random.default_rng(0)
X, EDGES, TARGETS = point(24).reshape(8, 3), RNG.integers(0, 8, (15, 2)), RNG.normal(size=(15, 3))
ARGS = EDGES, TARGETS


def misfits(x, edges, targets):
    return jnp.sin(x[edges[:, 0]]) * x[edges[:, 1]] ** 2 - targets


def normal_matrix(r, x, *args):
    jacobian = dense_jacobian(r, x, *args)
    return jacobian.T @ jacobian


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "options",
    [
        {"route": "kernels"},
        {"route": "kernels", "native": False},
        {"route": "terms"},
        {"route": "coloring", "method": "vjp"},
        {"pattern": np.ones((24, 24))},
    ],
    ids=str,
)
def test_the_matrix_and_its_derivatives_on_each_route(options):
    engine = shj.prepare_gauss_newton(misfits, 0 * X, ARGS, **options)
    assert "JᵀJ" in repr(engine)
    assert_close(engine(X, *ARGS), normal_matrix(misfits, X, *ARGS))
    weights = point(engine.cols.size)

    def of_jax(x):
        return normal_matrix(misfits, x, *ARGS)[engine.rows, engine.cols] @ weights

    assert_close(jax.grad(lambda x: engine.values(x, *ARGS) @ weights)(X), jax.grad(of_jax)(X))


@pytest.mark.many_cases
@pytest.mark.parametrize("axis", [-1, None])
def test_a_loss_weights_each_block_by_its_slope(axis):
    def squares(x):
        r = misfits(x, *ARGS)
        return r**2 if axis is None else jnp.sum(r**2, axis, keepdims=True)

    def cost(x):
        return 0.25 * jnp.log1p(squares(x) / 0.25).sum() / 2

    engine = shj.prepare_gauss_newton(misfits, X, ARGS, loss="cauchy", f_scale=0.5, loss_axis=axis)
    value, gradient, matrix = engine.value_grad_hessian(X, *ARGS)
    assert_close(value, cost(X))
    assert_close(gradient, jax.grad(cost)(X))
    roots = (1 + squares(X) / 0.25) ** -0.5
    assert_close(matrix, normal_matrix(lambda x: roots * misfits(x, *ARGS), X))
    exact = jax.jacfwd(lambda x: engine.grad_and_hessian(x, *ARGS)[0])(X)
    assert_close(exact, jax.hessian(cost)(X))


@pytest.mark.slow
def test_pytrees_aux_and_another_position():
    def r(count, x):
        return {"pairs": misfits(x["a"], *ARGS), "pull": count * x["b"] ** 2, "one": 1}, x["b"] + 1

    x = {"a": X, "b": 2.0}
    engine = shj.prepare_gauss_newton(r, 2, (x,), argnums=-1, has_aux=True)
    for count, served in ((2, engine), (3, engine), (2, pickle.loads(pickle.dumps(engine)))):
        matrix, aux = served(count, x)
        assert_close(matrix, normal_matrix(lambda x, count=count: r(count, x)[0], x))
        assert aux == 3
    engine.check(2, x)
    assert_close(engine.tune(2, x)(2, x)[0], engine(2, x)[0].todense())


@pytest.mark.slow
def test_other_indices_are_refused_unless_they_are_dynamic():
    other = EDGES[::-1], TARGETS
    with pytest.raises(shj.PatternError, match="Argument 1"):
        shj.prepare_gauss_newton(misfits, X, ARGS)(X, *other)
    engine = shj.prepare_gauss_newton(misfits, X, ARGS, dynamic_argnums=-2)
    assert_close(jax.jit(engine)(X, *other), normal_matrix(misfits, X, *other))


@pytest.mark.slow
def test_a_residual_with_only_a_reverse_rule():
    cube = jax.custom_vjp(lambda v: v**3)
    cube.defvjp(lambda v: (v**3, v), lambda v, slope: (3 * v**2 * slope,))
    engine = shj.prepare_gauss_newton(lambda x: cube(jnp.diff(x)), point(9))
    assert_close(engine(point(9)), normal_matrix(lambda x: jnp.diff(x) ** 3, point(9)))


@pytest.mark.many_cases
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_float32_in_the_code_for_a_gpu(scale):
    def r(x):
        return scale * misfits(x, EDGES, np.float32(TARGETS))

    x = X.astype("float32")
    matrix = for_a_gpu(shj.prepare_gauss_newton, r, x, route="kernels", check=False)(x)
    assert matrix.dtype == "float32"
    assert_close(matrix.todense() / scale**2, normal_matrix(misfits, X, *ARGS), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_random_programs(seed):
    r, (x, *args) = random_function(seed), (point(N), point(N, 9), *random_arguments(seed))

    def dense(mode):
        return jax.jit(mode(lambda *a: ravel_pytree(r(*a))[0]), static_argnums=3)(x, *args)

    try:
        jacobian = dense(jax.jacfwd)
    except TypeError as error:
        assert "custom_vjp" in str(error)
        jacobian = dense(jax.jacrev)
    engine = shj.prepare_gauss_newton(r, 0 * x, args, route="kernels", check=False)
    expected = np.asarray(jacobian.T @ jacobian)
    assert np.isfinite(expected).all()
    assert_close(engine.to_scipy(engine.values(x, *args)).toarray(), expected, 1e-10)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"loss": "hubert"}, ValueError, "Did you mean 'huber'"),
        ({"loss": lambda z: jnp.stack([z, z, z])}, ValueError, "Unlike in SciPy"),
        ({"f_scale": 0}, ValueError, "positive"),
        ({"f_scale": np.ones(3)}, ValueError, "divide by that in r"),
        ({"loss": "huber", "loss_axis": 2}, ValueError, r"shape \(15, 3\)"),
        ({"loss_axis": 1.5}, TypeError, "an int or a tuple"),
        ({"method": "centered"}, ValueError, "the whole Hessian"),
    ],
)
def test_bad_options_name_their_cause(options, kind, words):
    with pytest.raises(kind, match=words):
        shj.prepare_gauss_newton(misfits, X, ARGS, **options)


@pytest.mark.slow
def test_kernels_give_the_cost_and_gradient_of_a_large_problem(monkeypatch):
    monkeypatch.setattr(squares_gradient, "_MANY_ENTRIES", 0)

    def cost(x):
        return jnp.sum(jnp.log1p(misfits(x, *ARGS) ** 2)) / 2

    hess = shj.prepare_gauss_newton(misfits, X, ARGS, loss="cauchy", route="kernels")
    for engine in (hess, pickle.loads(pickle.dumps(hess))):
        assert engine._static.squares_gradient is not None
        value, gradient, _ = engine.value_grad_hessian(X, *ARGS)
        assert_close(value, cost(X))
        assert_close(gradient, jax.grad(cost)(X))
    assert_close(jax.jacfwd(lambda x: hess.grad_and_hessian(x, *ARGS)[0])(X), jax.hessian(cost)(X))
    value, gradient, _ = jax.jit(hess.value_grad_hessian)(X, EDGES[::-1], TARGETS)
    assert np.isnan(value) and np.isnan(gradient).all()


@pytest.mark.parametrize("loss", [None, "cauchy"])
def test_joined_residuals_get_a_kernel_for_each_kind(loss, monkeypatch):
    monkeypatch.setattr(concatenations, "_LEAST_TERMS", 0)
    x, data = X.ravel(), RNG.normal(size=47)

    def r(x, data):
        pairs = jnp.concatenate([jnp.sin(x[1:] * x[:-1]), jnp.sum(x[::2] ** 2)[None]])
        return 2 * (jnp.concatenate([pairs, x[2:] ** 3, jnp.ones(1)]) - data)

    hess = shj.prepare_gauss_newton(r, x, (data,), loss=loss, route="kernels")
    assert "23 + 22 + 1 terms" in repr(hess)
    jacobian, weights = dense_jacobian(r, x, data), 1 / (1 + bool(loss) * r(x, data) ** 2)
    assert_close(hess(x, data), jacobian.T * weights @ jacobian)
