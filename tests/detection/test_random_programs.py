import os

import jax
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.detection.programs import LINEAR, OTHERS, N, random_objective
from tests.helpers import point

SEEDS = range(int(os.environ.get("RANDOM_PROGRAMS", 30)))


def true_hessians(f):
    hessian = jax.jit(jax.hessian(f))
    return [(point(N, k), point(N, 9 + k), hessian(point(N, k), point(N, 9 + k))) for k in range(4)]


def assert_covered(f):
    # Detection sees only zeros, where most entries vanish.
    pattern = shj.detect_pattern(f, np.zeros(N), (np.zeros(N),)).to_scipy().toarray()
    for _, _, hessian in true_hessians(f):
        assert not np.asarray(hessian)[~pattern].any()
    return pattern


@pytest.mark.parametrize("operation", range(len(LINEAR + OTHERS)))
def test_each_operation_is_covered_and_stays_sparse(operation):
    def f(x, weights):
        result = (LINEAR + OTHERS)[operation](np.random.default_rng(0), x, x[::-1])
        return jax.numpy.sin(weights * result)[1::5].sum()

    assert not assert_covered(f).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_pattern_covers_the_hessian(seed):
    assert_covered(random_objective(seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_term_by_term_gives_the_hessian(seed):
    f = random_objective(1000 + seed, linear_steps=2)
    try:
        hess = shj.prepare_hessian(f, np.zeros(N), (np.zeros(N),), route="terms")
    except ValueError as error:
        assert "has none" in str(error)
        hess = shj.prepare_hessian(f, np.zeros(N), (np.zeros(N),))
    for x, weights, expected in true_hessians(f):
        if not np.allclose(expected, expected.T):
            pytest.skip("a deliberately wrong derivative rule leaves no Hessian to compare with")
        matrix = hess.to_scipy(hess.values(x, weights)).toarray()
        np.testing.assert_allclose(matrix, expected, atol=1e-11 * max(1, abs(expected).max()))
        np.testing.assert_array_equal(matrix, matrix.T)
