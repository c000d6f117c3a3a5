"""Kernels must give what JAX gives: at any scale, for either zero, and in either mode."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular

import sparse_hess_jax as shj
from tests.helpers import assert_close, dense_hessian, dense_jacobian, unrolled_gradient

X = np.linspace(0.5, 1.5, 8)
both_back_ends = pytest.mark.parametrize("native", [True, False])


def on_kernels(f, x, *args, **options):
    hess = shj.prepare_hessian(f, x, args, route="kernels", check=False, **options)
    assert "the rest" not in repr(hess)
    return hess


SOLVES = {
    "solve": lambda a, b: jnp.linalg.solve(a, b[..., None])[..., 0],
    "inv": lambda a, b: jnp.sum(jnp.linalg.inv(a) * b[:, None, :], axis=-1),
    "triangular": lambda a, b: solve_triangular(a, b[..., None], lower=True)[..., 0],
}


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("name", "size", "native"),
    [
        *((name, 3, True) for name in SOLVES),
        *((name, 2, False) for name in SOLVES),
    ],
)
def test_small_solves_in_float32_at_any_scale(name, size, native):
    """The units of the rows and columns cancel, so every case has the same Hessian."""

    def f(x, rows, columns):
        matrices = rows[None, :, None] * x * columns[None, None, :]
        solution = SOLVES[name](matrices, jnp.broadcast_to(rows, (len(x), size)))
        return jnp.sum(jnp.sin(columns[None] * solution))

    blocks = np.random.default_rng(0).uniform(0.5, 1.5, (4, size, size)) + 3 * np.eye(size)
    ones, mixed = np.ones(size), np.array([1e-6, 1e6, 1])[:size]
    expected = dense_hessian(f)(blocks, ones, ones).reshape(blocks.size, -1)
    single = [array.astype("float32") for array in (blocks, ones, ones)]
    hess = on_kernels(f, *single, native=native)
    cases = [(scale * ones, ones) for scale in (1e-17, 1e-5, 1e4, 1e6, 1e17)]
    for units in [*cases, (mixed, ones), (mixed[::-1], ones), (ones, mixed), (mixed, 1 / mixed)]:
        assert_close(hess(single[0], *np.float32(units)), expected, 1e-5)


@pytest.mark.slow
def test_a_solve_that_needs_pivots_or_is_ill_conditioned_is_as_accurate_as_jax():
    def f(x):
        return jnp.sum(jnp.linalg.solve(x, jnp.ones((len(x), 3, 1), x.dtype)))

    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(8, 3, 3)))[0] for _ in range(2))
    thin = ((left * [1, 1e-3, 1e-3]) @ right).astype("float32")
    hess = on_kernels(f, thin)
    for x in (thin, np.float32(np.eye(3)[[rng.permutation(3) for _ in range(8)]])):
        truth = dense_hessian(f)(x.astype(float)).reshape(x.size, -1)
        of_jax = abs(dense_hessian(f)(x).reshape(x.size, -1) - truth).max() / abs(truth).max()
        assert_close(hess(x), truth, max(5 * of_jax, 1e-6))


def zero(x):
    return jnp.floor(x / 9)


SIGNED_ZEROS = {
    "table": lambda x: np.array([0.0, -0.0] * 4),
    "0 - x": lambda x: 0.0 - zero(x),
    "0 * x": lambda x: 0.0 * (x - 1),
    "0 / x": lambda x: 0.0 / (x - 1),
    "x + 0": lambda x: (-zero(x).reshape(4, 2) + np.array([[0.0, 1]])).ravel(),
    "max": lambda x: jnp.maximum(zero(x), -zero(x + 1)) * jnp.maximum(-zero(x), zero(x + 2) - 1),
    "min": lambda x: jnp.minimum(-zero(x), zero(x + 1)),
    "max of constants": lambda x: jnp.maximum(np.array([0.0, -0.0] * 4), np.array([-0.0, 0.0] * 4)),
    "sign": lambda x: jnp.sign(-jnp.zeros(8)),
    "product": lambda x: (0.0 * (x - 1)) ** 3,
    "scatter": lambda x: (-zero(x)).at[np.array([0, 3])].add(zero(x[:2])),
}


@pytest.mark.many_cases
@both_back_ends
@pytest.mark.parametrize("name", SIGNED_ZEROS)
def test_the_sign_of_a_zero_is_kept(name, native):
    def f(x):
        angle = jnp.arctan2(SIGNED_ZEROS[name](x), -x)
        return jnp.sum((x**2 * angle).reshape(4, 2))

    assert_close(on_kernels(f, X, native=native)(X), dense_hessian(f)(X))


@pytest.mark.many_cases
@both_back_ends
@pytest.mark.parametrize(("given", "wanted"), [("float32", "float64"), ("float64", "float32")])
def test_a_product_in_another_dtype(given, wanted, native):
    def f(x):
        y = lax.mul(x.astype(given), (x + 1).astype(given), out_dtype=np.dtype(wanted))
        return jnp.sum(jnp.sin(y) * jnp.roll(y, 1))

    assert_close(on_kernels(f, X, native=native)(X), dense_hessian(f)(X), 1e-5)


def test_an_index_from_a_product_in_a_wider_dtype():
    small = np.array([1, 16], np.int8)

    def f(x):
        return jnp.prod(x[lax.mul(small, small, out_dtype=np.int32) // 50]) ** 2

    assert_close(shj.prepare_hessian(f, X)(X), dense_hessian(f)(X))


@pytest.mark.parametrize(
    ("method", "mode", "g"),
    [
        ("vjp", jax.jacrev, lambda d: jnp.sqrt(jax.nn.relu(d))),
        ("jvp", jax.jacfwd, lambda d: jnp.where(d > 0, jnp.sqrt(d), 0)),
    ],
)
def test_a_jacobian_is_finite_where_the_chosen_mode_is(method, mode, g):
    def f(x):
        # The sorted part is left to probes.
        return g(x[1:] ** 2 - x[:-1] ** 2), g(jnp.sort(x.reshape(2, 2), axis=1) - 4.5)

    x = np.array([3.0, 5.0, 4.0, 6.0])
    other = jax.jacfwd if mode is jax.jacrev else jax.jacrev
    assert np.isnan(dense_jacobian(f, x, mode=other)).any()
    jac = shj.prepare_jacobian(f, x, method=method, route="kernels")
    assert_close(jac(x), dense_jacobian(f, x, mode=mode))


def test_a_hessian_by_vjp_is_finite_where_reverse_mode_is():
    def f(x):
        return jnp.sum(jax.nn.relu(x - 1) ** 1.5) + jnp.sum(jnp.diff(x) ** 4)

    expected = jax.jit(jax.jacrev(jax.grad(f)))(X)
    hess = on_kernels(f, X, method="vjp")
    assert_close(hess(X), expected)
    probing = shj.sparse_hessian(jax.grad(f), hess.pattern, method="vjp")
    assert_close(unrolled_gradient(probing, X)(X), expected)


@pytest.mark.parametrize("extreme", [jnp.maximum, jnp.minimum])
def test_the_derivative_of_an_extreme_compares_only_its_operands(extreme):
    """A comparison with the result fails if XLA rounds an operand in two ways."""

    def f(x):
        return extreme(x[:-1] * x[1:], 2 * x[1:])

    x = jnp.array([2.0, 1, 3, -1, 2, jnp.nan])
    jac = shj.prepare_jacobian(f, x, route="kernels", native=False, check=False)
    assert not re.search(r"= (max|min) ", str(jax.make_jaxpr(jac.values)(x)))
    np.testing.assert_array_equal(jac(x).todense()[:4, :5], jax.jacfwd(f)(x[:5]))
