"""JAX's checking modes and its 64-bit context must neither raise nor change a result."""

from contextlib import contextmanager
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO, bcoo_dot_general
from jax.scipy.special import gammaln

import sparse_hess_jax as shj
from sparse_hess_jax._native import operation
from tests.helpers import TOLERANCE, assert_close, chain, dense_hessian, unrolled_gradient

N = 12
V = np.linspace(0.1, 1, N)
POINTS = {
    "float64": V,
    "float32": V.astype(np.float32),
    "mixed": {"a": V[:4].astype(np.float32).reshape(2, 2), "b": V[4:]},
}
ARGS = (np.stack([np.arange(N), (5 * np.arange(N) + 1) % N], axis=1), 0.5)
SINGLE = TOLERANCE | dict.fromkeys(("jvp", "vjp", "complex_step"), 1e-5)
SINGLE |= {"forward": 3e-3, "centered": 3e-4}


@contextmanager
def checked(x64=True):
    """All modes at once, with the global 64-bit flag set against the context."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", not x64)
    try:
        with (
            jax.enable_x64(x64),
            jax.debug_nans(True),
            jax.numpy_dtype_promotion("strict"),
            jax.numpy_rank_promotion("raise"),
        ):
            yield
    finally:
        jax.config.update("jax_enable_x64", before)


def flat(x):
    leaves = jax.tree.leaves(x)
    dtype = np.result_type(*(leaf.dtype for leaf in leaves))
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def residuals(x, edges, weight):
    v = flat(x)
    return weight * jnp.sin(v[edges[:, 0]] - v[edges[:, 1]] ** 2) * jnp.log(2 + v)


def energy(x, edges, weight):
    return jnp.sum(residuals(x, edges, weight) ** 2 + 3 * flat(x) ** 2 + gammaln(2 + flat(x)))


@cache
def truth(f=energy):
    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.jacfwd(f) if f is residuals else jax.hessian(f))(V, *ARGS))


def tolerance(point, method="jvp"):
    return (TOLERANCE if point == "float64" else SINGLE)[method]


def dense(engine, values):
    return engine.to_scipy(values).toarray()


def on_mesh(options):
    mesh = jax.sharding.Mesh(jax.devices()[:1], "probes")
    return options | {"mesh": mesh} if options.get("mesh") else options


@pytest.mark.parametrize(
    ("point", "method", "options"),
    [
        ("mixed", "jvp", {"coloring": "acyclic", "triangle": "lower"}),
        ("float32", "vjp", {"coloring": "triangular", "batch_size": 2}),
        ("float64", "forward", {"typical_x": np.ones(N), "mesh": True}),
        ("float32", "centered", {"coloring": "distance_two", "triangle": "upper"}),
        ("mixed", "complex_step", {"coloring": "restricted_star"}),
    ],
)
def test_probing(point, method, options):
    x, expected = POINTS[point], truth()
    grad = jax.grad(lambda x, *args: (energy(x, *args), flat(x)), has_aux=True)
    with checked():
        hess = shj.sparse_hessian(
            grad, expected != 0, method=method, has_aux=True, **on_mesh(options)
        )
        values, aux = hess.values(x, *ARGS)
        hess.check(x, *ARGS)
    assert_close(values, expected[hess.rows, hess.cols], tolerance(point, method))
    assert_close(aux, V, tolerance(point))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "options"),
    [
        ("float32", {"route": "coloring"}),
        ("mixed", {"route": "terms"}),
        ("float64", {"route": "kernels"}),
        ("mixed", {"route": "kernels", "native": False, "mesh": True}),
    ],
)
def test_a_prepared_hessian_with_its_batches_and_derivative(point, options):
    x, expected, (edges, weight) = POINTS[point], truth(), ARGS
    with checked():
        hess = shj.prepare_hessian(energy, x, ARGS, **on_mesh(options))
        batch = jax.vmap(hess.values, (None, 0, None))(x, np.stack([edges, edges]), weight)
        slope = jax.grad(lambda weight: hess.values(x, edges, weight).sum())(weight)
    assert_close(dense(hess, batch[1]), expected, tolerance(point))
    # Only the residuals' share of the Hessian depends on the weight, and by its square.
    share = expected - dense_hessian(energy)(V, edges, 0.0)
    assert_close(slope, 2 * share.sum() / weight, 10 * tolerance(point))


@pytest.mark.parametrize(
    ("point", "x64", "route"), [("mixed", True, "coloring"), ("float32", False, "kernels")]
)
def test_a_jacobian(point, x64, route):
    with checked(x64):
        jac = shj.prepare_jacobian(residuals, POINTS[point], ARGS, route=route)
        values = jac.values(POINTS[point], *ARGS)
    assert_close(dense(jac, values), truth(residuals), tolerance(point))


def test_tuning_with_a_weakly_typed_integer():
    def f(x, k):
        return k * chain(x)

    with checked():
        k, hess = jnp.asarray(3), shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(N, 1))
        results = [own.values(V, k) for own in (unrolled_gradient(hess, V, k), hess.tune(V, k))]
    for values in results:
        assert_close(dense(hess, values), 3 * dense_hessian(chain)(V))


def test_a_python_int_stays_weakly_typed():
    def f(x, k):
        return jnp.sum(x**4) + k * chain(x)

    with checked():
        # A weight of 0 must hide no entries, and under jit the int comes as a tracer.
        hess = shj.prepare_hessian(f, V, (0,), route="coloring", check=False)
        results = hess.values(V, 2), jax.jit(hess.values)(V, 2)
    for values in results:
        assert_close(dense(hess, values), dense_hessian(f)(V, 2))


def test_an_argument_may_be_narrower_than_the_prepared_one():
    def f(x, weights):
        return chain(weights.astype(x.dtype) * x)

    weights = np.arange(N, dtype=np.float32)
    with checked():
        hess = shj.prepare_hessian(f, V, (V,), route="coloring", check=False)
        values = hess.values(V, weights)
    assert_close(dense(hess, values), dense_hessian(f)(V, weights))


def test_the_built_in_check_outside_the_domain(capsys):
    def f(x):
        # The first point that is tried lies outside the domain.
        narrow = jnp.sqrt(1e-8 - (jax.lax.stop_gradient(x[0]) - V[0]) ** 2)
        return narrow * chain(x)

    with checked(), pytest.warns(UserWarning, match="lacks entries"):
        shj.prepare_hessian(f, V, pattern=np.eye(N))
    # JAX reports each NaN that it finds, even if its error is caught.
    assert not capsys.readouterr().out


def test_the_built_in_check_with_a_weakly_typed_argument():
    def f(x, weight):
        return weight * chain(x)

    with checked(), pytest.warns(UserWarning, match="lacks entries"):
        shj.prepare_hessian(f, POINTS["float32"], (jnp.asarray(0.0),), pattern=np.eye(N))


def logarithms():
    """Some are NaN."""
    return jnp.log(jnp.arange(N, dtype=float) - 2.5)


def in_a_carry(x):
    def step(carry, pair):
        return jnp.log(carry), jnp.where(carry > 0, carry, 1) * jnp.prod(pair)

    return jax.lax.scan(step, 2.0, jnp.stack([x[1:], x[:-1]], axis=1))[1].sum()


def masked(x):
    return jnp.sum(jnp.where(jnp.arange(N) > 2, logarithms(), 1) * jnp.roll(x, 1) * x)


def rounded(x):
    return jnp.sum(jnp.where(jnp.arange(N) > 2, 1 + jnp.floor(logarithms()) ** 2, 1) * x**3)


@pytest.mark.parametrize("f", [masked, rounded, in_a_carry])
def test_detection_past_a_nan_that_is_discarded(f):
    with checked():
        found = shj.detect_pattern(f, V)
    assert found == shj.Pattern(np.asarray(dense_hessian(f)(V)) != 0)


def test_a_sparse_product_in_a_wider_dtype():
    matrix = BCOO.fromdense(np.eye(N, dtype=np.float32) + np.eye(N, k=1, dtype=np.float32))

    def f(x):
        numbers = (((1,), (0,)), ((), ()))
        product = bcoo_dot_general(
            matrix, x, dimension_numbers=numbers, preferred_element_type=jnp.float64
        )
        return jnp.sum(product**3)

    with checked():
        assert shj.detect_pattern(f, POINTS["float32"]) == shj.Pattern.banded(N, 1)


@pytest.mark.parametrize("first", [True, False])
def test_an_engine_from_one_64_bit_mode_serves_the_other(first):
    x = POINTS["float32"]
    with checked(first):
        prepared = shj.prepare_hessian(energy, x, ARGS, route="kernels", check=False)
    with checked(not first):
        values = prepared.values(x, *ARGS)
    assert_close(dense(prepared, values), truth(), tolerance("float32"))


def test_tuned_kernels_from_64_bit_mode_serve_without_it():
    def f(x, weights):
        # It computes in float64 where it can, on operands of the same types in both modes.
        return chain(x.astype(float) * jnp.cumsum(weights.astype(float)))

    x = POINTS["float32"]
    with checked():
        hess = unrolled_gradient(shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(N, 1)), x, x)
    with checked(False):
        values = hess.values(x, x)
    assert_close(dense(hess, values), dense_hessian(f)(V, V), tolerance("float32"))


def as_on_a_worker_thread(function):
    """XLA may run a callback on a thread that sees no context. Here it is sure to see none."""
    with checked():
        compiled = jax.jit(function).lower().compile()
    with checked(False):
        return jax.device_get(compiled())


@pytest.mark.parametrize("method", ["forward", "complex_step"])
def test_a_host_gradient_keeps_the_modes_of_its_caller(method):
    seen = set()

    def grad(x, large, weight):
        seen.add((large.item(), weight, jnp.zeros(1).dtype.name))
        return 4 * x**3

    hess = shj.sparse_hessian(shj.host_gradient(grad), np.eye(N), method=method)
    values = as_on_a_worker_thread(partial(hess.values, V, np.array([2**40]), 0.1))
    assert_close(values, 12 * V**2, TOLERANCE[method])
    assert seen == {(2**40, 0.1, "float64")}


def test_a_host_gradient_of_a_mixed_pytree():
    grad = shj.host_gradient(partial(jax.tree.map, lambda leaf: 4 * leaf**3))
    with checked():
        values = shj.sparse_hessian(grad, np.eye(N), method="centered").values(POINTS["mixed"])
    assert_close(values, 12 * V**2, SINGLE["centered"])


def test_a_host_gradient_in_float64_has_no_derivative():
    hess = shj.sparse_hessian(shj.host_gradient(lambda x: x**3), np.eye(N), method="forward")
    with pytest.raises(ValueError, match="callbacks do not support"):
        jax.grad(lambda x: hess.values(x).sum())(V)


def stored_matrix(triangle):
    hess = shj.sparse_hessian(jax.grad(energy), truth() != 0, triangle=triangle)
    return hess, truth()[hess.rows, hess.cols]


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("solver", "point"),
    [("auto", "float32"), ("direct", "mixed"), ("cg", "float64"), ("indefinite", "mixed")],
)
def test_solving(solver, point):
    hess, values = stored_matrix("lower")
    values, inverse = values.astype(flat(POINTS[point]).dtype), np.linalg.inv(truth() + np.eye(N))

    def solution(shift):
        return flat(shj.solve(hess, values, POINTS[point], shift=shift, solver=solver))

    with checked():
        x, slope = jax.jvp(solution, (1.0,), (1.0,))
    assert_close(x, inverse @ V, 100 * tolerance(point))
    assert_close(slope, -inverse @ inverse @ V, 100 * tolerance(point))


def test_conjugate_gradients_with_blocks():
    matrix = np.kron(np.eye(4) + 0.2 * (np.eye(4, k=1) + np.eye(4, k=-1)), 1 + np.eye(3))
    hess = shj.sparse_hessian(lambda x: matrix @ x, matrix != 0)
    with checked():
        x = shj.solve(hess, matrix[hess.rows, hess.cols], V, solver="cg")
    assert_close(x, np.linalg.solve(matrix, V), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_native", [True, False])
def test_all_that_comes_from_a_factor(is_native, monkeypatch):
    if not is_native:
        monkeypatch.setattr(operation, "obstacle", lambda: "this is a test")
    (hess, values), inverse = stored_matrix("full"), np.linalg.inv(truth())

    def results():
        return (
            jax.value_and_grad(partial(shj.logdet, hess))(values),
            [shj.solve(hess, values, np.eye(N), solver=own) for own in ("direct", "indefinite")],
            shj.inverse_diagonal(hess, values),
            shj.inverse_entries(hess, values),
            shj.sample_normal(jax.random.key(0), hess, values, 4_000),
        )

    (logdet, gradient), solutions, diagonal, entries, draws = as_on_a_worker_thread(results)
    assert_close(logdet, np.linalg.slogdet(truth())[1])
    for found in solutions:
        assert_close(found, inverse)
    for found in (gradient, entries):
        assert_close(found, inverse[hess.rows, hess.cols])
    assert_close(diagonal, inverse.diagonal())
    assert_close(np.cov(draws.T), inverse, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "solver", "bounds"),
    [("float64", "auto", None), ("float32", "cg", (-0.1, 2)), ("mixed", "direct", (-0.1, 2))],
)
def test_newton(point, solver, bounds):
    x, steps = POINTS[point], []
    options = {"solver": solver, "bounds": bounds}
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(energy))
        expected = scipy.optimize.minimize(
            both, V, ARGS, jac=True, bounds=bounds and [bounds] * N, tol=1e-14, method="L-BFGS-B"
        )
        slope = jax.grad(energy, 2)(expected.x, *ARGS)
    with checked():
        hess = shj.prepare_hessian(energy, x, ARGS)

        def fit(weight):
            args = ARGS[0], weight
            result = shj.newton(energy, x, args, hessian=hess, callback=steps.append, **options)
            return result.value, result

        found, result = jax.jit(jax.grad(fit, has_aux=True))(ARGS[1])
        jax.effects_barrier()
        solution, reported = flat(result.x), flat(steps[-1].x)
    assert result.converged
    assert_close(solution, expected.x, 1e-4)
    assert_close(found, slope, 1e-4)
    np.testing.assert_array_equal(reported, solution)


@pytest.mark.many_cases
@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", ["ldl", "lu", "cholesky"])
def test_matrices_and_factors(kind, x64, is_native, monkeypatch):
    if not is_native:
        monkeypatch.setattr(operation, "obstacle", lambda: "a test")
    # Each case has a size of its own, so that it is lowered anew.
    n = 5 + is_native
    bands = np.eye(n) + np.eye(n, k=1) / 2
    square = bands @ bands.T

    def f(t):
        B = shj.SparseMatrix(bands)
        F = shj.factor(t * B @ B.T + shj.SparseMatrix.diag(np.ones(n)) / 2, kind)
        return F.logdet() + jnp.sum(F.solve(B @ V[:n]))

    with checked(x64):
        value, curvature = f(2.0), jax.jit(jax.hessian(f))(2.0)
    inverse = np.linalg.inv(2 * square + np.eye(n) / 2)
    twice, solution = np.linalg.matrix_power(inverse @ square, 2), inverse @ bands @ V[:n]
    tolerance = 1e-11 if x64 else 1e-5
    assert_close(value, solution.sum() - np.linalg.slogdet(inverse)[1], tolerance)
    assert_close(curvature, 2 * np.sum(twice @ solution) - np.trace(twice), tolerance)
