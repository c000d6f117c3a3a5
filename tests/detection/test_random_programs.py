import itertools
import os
from functools import partial

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from sparse_hess_jax._kernels.unroll import vector
from tests.detection.programs import (
    LINEAR,
    OTHERS,
    N,
    random_arguments,
    random_function,
    random_objective,
    random_scaled_function,
)
from tests.helpers import for_a_gpu, point, unrolled_gradient

SEEDS = range(int(os.environ.get("RANDOM_PROGRAMS", 30)))
ZERO, ALL = np.zeros(N), LINEAR + OTHERS


@pytest.fixture(autouse=True)
def bounded_memory(calls=itertools.count(1)):  # noqa: B008
    """Thousands of compiled programs would exhaust the process's memory maps."""
    if next(calls) % 100 == 0:
        jax.clear_caches()


@pytest.fixture
def short_sums(seed, monkeypatch):
    """These programs are too small for long sums, so short ones stand in for them at times."""
    if seed % 4 < 2:
        monkeypatch.setattr(vector, "LONGEST_SUM", 2)
        monkeypatch.setattr(vector, "_MOST_UPDATES", 1)


def true_hessians(f, *integers):
    hessian = jax.jit(jax.hessian(f), static_argnums=(3,) if integers else ())
    points = [(point(N, k), point(N, 9 + k)) for k in range(4)]
    return [(x, weights, np.asarray(hessian(x, weights, *integers))) for x, weights in points]


@pytest.mark.many_cases
@pytest.mark.parametrize("operation", range(len(ALL)))
def test_each_operation_is_covered_and_stays_sparse(operation):
    def f(x, weights):
        result = ALL[operation](np.random.default_rng(0), x, x[::-1])
        return jax.numpy.sin(weights * result)[1::5].sum()

    # Detection sees only zeros, where most entries vanish.
    pattern = shj.detect_pattern(f, ZERO, (ZERO,)).to_scipy().toarray()
    assert not pattern.all()
    assert not any(hessian[~pattern].any() for *_, hessian in true_hessians(f))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_pattern_covers_the_hessian_and_the_routes_give_it(seed, short_sums):
    # Every other program starts linearly, which gives the fallback some terms to set apart.
    f, integers = random_objective(seed, linear_steps=seed % 2 * 2), random_arguments(seed)
    truths = true_hessians(f, *integers)
    # A deliberately wrong derivative rule leaves a pattern to cover, but no Hessian.
    is_symmetric = all(np.allclose(h, h.T, rtol=1e-9, atol=1e-12) for *_, h in truths)
    prepare = partial(shj.prepare_hessian, f, ZERO, (ZERO, *integers), check=False)
    engines = [prepare(route="kernels")]
    assert "failed" not in repr(engines[0])
    # At a singular point jax.hessian spreads NaN over whole rows, which says nothing of entries.
    outside = ~engines[0].pattern.to_scipy().toarray()
    assert not any((abs(h[outside]) > 0).any() for *_, h in truths)
    if seed % 2 == 0:
        engines.append(prepare(route="kernels", native=False))
    else:
        engines.append(prepare(route="terms"))
    engines.append(for_a_gpu(prepare, route="kernels"))
    if is_symmetric:
        probing = shj.sparse_hessian(jax.grad(f), engines[0].pattern, method="vjp")
        engines.append(unrolled_gradient(probing, ZERO, ZERO, *integers))
    for hess in engines if is_symmetric else []:
        for x, weights, expected in truths:
            matrix = hess.to_scipy(hess.values(x, weights, *integers)).toarray()
            np.testing.assert_allclose(matrix, expected, atol=1e-11 * max(1, abs(expected).max()))
            np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_routes_give_the_jacobian(seed, short_sums):
    f, integers = random_function(seed), random_arguments(seed)

    def dense(mode):
        return jax.jit(mode(lambda *a: ravel_pytree(f(*a))[0]), static_argnums=3)

    points = [(point(N, k), point(N, 9 + k), *integers) for k in range(3)]
    try:
        truths = list(map(dense(jax.jacfwd), *zip(*points, strict=True)))
    except TypeError as error:
        assert "custom_vjp" in str(error)
        truths = list(map(dense(jax.jacrev), *zip(*points, strict=True)))
    prepare = partial(shj.prepare_jacobian, f, ZERO, (ZERO, *integers), check=False)
    kernels = prepare(route="kernels", native=seed % 3 > 0), for_a_gpu(prepare, route="kernels")
    for jac in (*kernels, prepare(route="coloring")):
        assert "failed" not in repr(jac)
        for args, expected in zip(points, map(np.asarray, truths), strict=True):
            # At a singular point a dense Jacobian spreads NaN over whole rows.
            finite = np.isfinite(expected)
            matrix, size = jac.to_scipy(jac.values(*args)).toarray(), abs(expected[finite]).max()
            np.testing.assert_allclose(matrix[finite], expected[finite], atol=1e-11 * max(1, size))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_dynamic_indices_give_the_matrix_for_any_list(seed):
    def f(x, weights, ticks):
        r = np.random.default_rng(seed)
        before, during, after = (
            choices[r.integers(len(choices))] for choices in (ALL, ALL, LINEAR)
        )
        read = during(r, before(r, x, x[::-1])[ticks], weights * x[ticks[::-1] // 2])
        result = after(r, x.at[ticks // 3].add(read), x)
        return result @ jax.numpy.sin(x) if seed % 2 else result**2

    args = point(N, 1), point(N, 2), np.random.default_rng(seed).integers(0, N, N)
    expected = np.asarray(jax.jit(jax.hessian(f) if seed % 2 else jax.jacrev(f))(*args))
    prepare = shj.prepare_hessian if seed % 2 else shj.prepare_jacobian
    engine = prepare(f, ZERO, (ZERO, np.zeros(N, int)), dynamic_argnums=2, check=False)
    # A deliberately wrong derivative rule leaves no Hessian.
    if seed % 2 == 0 or np.allclose(expected, expected.T, rtol=1e-9, atol=1e-12):
        size = max(1, abs(expected).max())
        np.testing.assert_allclose(engine(*args).todense(), expected, atol=1e-11 * size)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_kernels_in_float32_are_about_as_accurate_as_jax_at_any_scale(seed):
    g, is_scalar = random_scaled_function(seed), seed % 3 > 0
    f = (lambda *args: jax.numpy.sum(jax.numpy.sin(g(*args)))) if is_scalar else g
    prepare, order = (shj.prepare_hessian, 2) if is_scalar else (shj.prepare_jacobian, 1)
    uncompiled, rng = (jax.hessian if is_scalar else jax.jacfwd)(f), np.random.default_rng(seed)
    x, weights = np.float32(rng.normal(size=(2, N)))
    # Without its optimizer, XLA can get the derivative of a fused `max` wrong.
    with jax.disable_jit():
        expected = np.asarray(uncompiled(np.float64(x), np.float64(weights), np.ones(3)))
    with jax.enable_x64(False):
        ones, dense = np.ones(3, "float32"), jax.jit(uncompiled)
        engine = prepare(f, x, (weights, ones), route="kernels", native=seed % 4 > 0, check=False)

        def errors_at(powers):
            scales = np.float32(10.0**powers)
            args, unit = (scales[0] * x, weights, scales), float(scales[0]) ** order
            matrices = engine.to_scipy(engine.values(*args)).toarray(), dense(*args)
            return [abs(unit * np.asarray(matrix, float) - expected).max() for matrix in matrices]

        powers = [*rng.uniform(-6, 6, (4, 3)), *rng.choice([-6, 6], (2, 3))]
        ours, of_jax = np.transpose(list(map(errors_at, powers)))
    # Where JAX itself leaves the range of float32, nothing is demanded. Elsewhere its error can
    # be small by chance, so its median over the scales counts too.
    is_finite = np.isfinite(of_jax)
    usual = np.median(of_jax[is_finite]) if is_finite.any() else 0
    allowed = 10 * np.maximum(of_jax, usual) + 1e-4 * max(1, abs(expected).max())
    assert (ours <= allowed)[is_finite].all(), (powers, ours, of_jax)
