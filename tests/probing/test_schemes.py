import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import TOLERANCE, assert_close, chain, dense_hessian, point

BAND, X = shj.Pattern.banded(6, 1), point(6)
DIFFERENCES = ("forward", "centered", "complex_step")


def numpy_gradient(x, scale=1.0):
    """The gradient of `chain`, for a vector or for columns."""
    assert type(x) is np.ndarray
    gap, gradient = x[1:] - x[:-1] ** 2, -np.sin(x)
    gradient[1:] += 2 * gap
    gradient[:-1] -= 4 * gap * x[:-1]
    return scale * gradient


def steps_taken(method, x, **options):
    points = []

    def grad(columns):
        points.append(columns.copy())
        return columns

    pattern = np.eye(len(x))
    shj.sparse_hessian(shj.host_gradient(grad, True), pattern, method=method, **options)(
        x
    ).data.block_until_ready()
    (columns,) = points
    return columns[:, 0] - x


def test_jvp_does_the_primal_work_once():
    hess = shj.sparse_hessian(jax.grad(chain), BAND, batch_size=1)
    outside, _, loop = str(jax.make_jaxpr(hess.values)(X)).partition("scan[")
    assert " cos " in outside and " mul " in loop
    assert " cos " not in loop and " sin " not in loop


def test_a_gradient_closed_to_forward_mode_names_vjp():
    @jax.custom_vjp
    def grad(x):
        return jax.grad(chain)(x)

    grad.defvjp(lambda x: (grad(x), x), lambda x, v: (dense_hessian(chain)(x) @ v,))
    with pytest.raises(TypeError, match="method='vjp'"):
        shj.sparse_hessian(grad, BAND)(X)
    assert_close(shj.sparse_hessian(grad, BAND, method="vjp")(X), dense_hessian(chain)(X))


@pytest.mark.parametrize(
    ("method", "step"),
    [("forward", 2**-26), ("centered", 2 ** (-52 / 3)), ("complex_step", 1e-100j)],
)
def test_default_steps_are_scaled_and_signed_like_x(method, step):
    x = np.array([0.0, -0.0, 0.3, -0.3, 70.1, -70.1])
    expected = step * np.array([1, 1, 1, -1, 70.1, -70.1])
    np.testing.assert_allclose(steps_taken(method, x), expected, rtol=1e-7)


def test_steps_for_each_variable():
    x, step, typical = np.array([0.1, -5, 2]), np.array([1e-3, 1e-4, 1e-5]), [0.01, 1, 30]
    taken = steps_taken("forward", x, step=step, typical_x=typical)
    np.testing.assert_allclose(taken, step * [0.1, -5, 30], rtol=1e-9)


def test_steps_are_rounded_so_that_a_linear_gradient_is_exact():
    hess = shj.sparse_hessian(lambda x: x, np.eye(50), method="forward", step=1e-13)
    np.testing.assert_allclose(hess.values(100 * point(50)), 1, rtol=1e-15)


@pytest.mark.many_cases
@pytest.mark.parametrize("method", DIFFERENCES)
@pytest.mark.parametrize("coloring", ["acyclic", "triangular"])
def test_unequal_steps_under_substitution(method, coloring):
    x = X * jnp.array([1, 30, 1, 1, 10, 1])
    options = {"method": method, "coloring": coloring, "typical_x": [5, 1, 0.3, 1, 1, 9]}
    hess = shj.sparse_hessian(jax.grad(chain), BAND, **options)
    assert_close(hess(x), dense_hessian(chain)(x), TOLERANCE[method])


@pytest.mark.parametrize(("method", "step"), [("forward", 1e-9), ("complex_step", 1e-100)])
def test_a_step_that_rounds_to_zero_is_refused(method, step):
    hess = shj.sparse_hessian(jax.grad(chain), BAND, method=method, step=step)
    with pytest.raises(ValueError, match="rounds to zero in float32"):
        hess(X.astype(jnp.float32))


def test_complex_step_is_exact_through_operations_that_are_not_analytic():
    def f(x):
        return jnp.sum(
            jnp.abs(x[1:] - x[:-1]) ** 3 + jnp.maximum(x[1:], 0) ** 2 * jax.nn.softplus(x[:-1])
        )

    assert_close(
        shj.sparse_hessian(jax.grad(f), BAND, method="complex_step")(X), dense_hessian(f)(X)
    )


def test_complex_step_takes_a_holomorphic_gradient():
    hess = shj.sparse_hessian(jax.grad(chain, holomorphic=True), BAND, method="complex_step")
    gradient, matrix = hess.grad_and_hessian(X)
    assert_close(gradient, jax.grad(chain)(X))
    assert_close(matrix, dense_hessian(chain)(X))


@pytest.mark.slow
@pytest.mark.parametrize("method", DIFFERENCES)
@pytest.mark.parametrize("vectorized", [False, True])
def test_host_gradient_under_jit_and_vmap(method, vectorized):
    hess = shj.sparse_hessian(shj.host_gradient(numpy_gradient, vectorized), BAND, method=method)
    xs, scales = jnp.stack([X, 2 * X]), jnp.array([2.0, 3.0])
    gradient, matrix = jax.jit(hess.grad_and_hessian)(X, scale=2.0)
    assert_close(gradient, 2 * jax.grad(chain)(X))
    assert_close(matrix, 2 * dense_hessian(chain)(X), TOLERANCE[method])
    expected = scales[:, None, None] * jax.vmap(dense_hessian(chain))(xs)
    assert_close(jax.vmap(hess)(xs, scales), expected, TOLERANCE[method])


@pytest.mark.parametrize(
    ("method", "columns"), [("forward", 4), ("centered", 6), ("complex_step", 3)]
)
def test_a_vectorized_gradient_is_called_once(method, columns):
    shapes = []

    def grad(name, x):
        shapes.append((name, x["u"].shape))
        return {"u": numpy_gradient(x["u"])}

    hess = shj.sparse_hessian(shj.host_gradient(grad, True), BAND, method=method, argnums=1)
    assert_close(hess("a", {"u": X}), dense_hessian(chain)(X), TOLERANCE[method])
    assert shapes == [("a", (6, columns))]


@pytest.mark.parametrize(
    ("grad", "vectorized", "method", "message"),
    [
        (numpy_gradient, False, "jvp", "'forward', 'centered'"),
        (lambda x: x[1:], False, "forward", "gradient must have"),
        (lambda x: x.sum(), False, "forward", "seems to be the objective"),
        (lambda x: x[:, 0], True, "forward", "each column"),
        (lambda x: x.T, True, "forward", "gradient must have"),
        (np.real, False, "complex_step", "loses the step"),
        (np.float32, False, "forward", "loses the step"),
    ],
)
def test_bad_host_gradients(grad, vectorized, method, message):
    with pytest.raises(Exception, match=message):
        hess = shj.sparse_hessian(shj.host_gradient(grad, vectorized), BAND, method=method)
        jax.block_until_ready(hess(X))


@pytest.mark.many_cases
@pytest.mark.parametrize("method", ["forward", "centered"])
@pytest.mark.parametrize("coloring", ["acyclic", "triangular"])
def test_substitution_with_differences_in_float32_warns(method, coloring):
    options = {"method": method, "coloring": coloring}
    hess = shj.sparse_hessian(jax.grad(chain), shj.Pattern.banded(6, 1), **options)
    hess(point(6))
    with pytest.warns(UserWarning, match="float32.*coloring='star'"):
        hess(point(6).astype("float32"))
