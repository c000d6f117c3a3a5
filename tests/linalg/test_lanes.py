"""Cholesky factors whose subtrees are shared among threads, against dense algebra."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from sparse_hess_jax._linalg.cholesky import direct
from sparse_hess_jax._linalg.symbolic import branches
from sparse_hess_jax._linalg.symbolic.elimination import best_elimination
from sparse_hess_jax._linalg.symbolic.supernodes import Supernodes
from sparse_hess_jax._pattern.graph import graph_of
from tests.helpers import assert_close, point

MATRICES = {
    "plane": lambda: grid_laplacian(24),
    "space": lambda: grid_laplacian(9, 3),
    "forest": lambda: sp.block_diag([grid_laplacian(side) for side in (16, 2, 9, 9, 1, 7)]),
}


@pytest.fixture
def planned(monkeypatch):
    """Returns a function that plans a matrix for some threads, however small it is."""
    monkeypatch.setattr(branches, "_LEAST_TIME", 0)
    monkeypatch.setattr(branches, "_LEAST_SAVING", 0)

    def plan(matrix, threads):
        monkeypatch.setattr(direct, "usable_cores", lambda: threads)
        graph = graph_of(shj.Pattern(matrix))
        places = np.arange(graph.indices.size, dtype=np.int32)
        cholesky = direct.Cholesky(Supernodes.of(graph, best_elimination(graph, 1e12), places))
        assert (cholesky._fields["lanes"] > 1) == (threads > 1)
        return cholesky

    return plan


def factored(cholesky, values, is_lenient=False):
    eps = float(np.finfo(values.dtype).eps)
    return cholesky.factor(values, np.zeros((), values.dtype), eps, is_lenient)


@pytest.mark.many_cases
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("threads", [2, 3, 64])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-5)])
def test_every_operation(planned, name, threads, dtype, tolerance):
    matrix = shj.SparseMatrix(MATRICES[name]().astype(dtype))
    dense, b = np.asarray(matrix.todense(), float), point(matrix.shape[0]).astype(dtype)
    inverse, cholesky = np.linalg.inv(dense), planned(matrix.to_scipy(), threads)

    @jax.jit
    def results(values):
        factor = factored(cholesky, values)
        halves = cholesky.correlate(factor, cholesky.whiten(factor, b))
        inverses = (cholesky.inverse(factor, dtype, flag) for flag in (False, True))
        return cholesky.log_determinant(factor, dtype), cholesky.solve(factor, b), halves, *inverses

    entries = inverse[matrix.rows, matrix.cols]
    expected = np.linalg.slogdet(dense)[1], inverse @ b, inverse @ b, entries, np.diag(inverse)
    first = results(matrix.values)
    jax.tree.map(lambda a, b: assert_close(a, b, tolerance), first, expected)
    # Whichever thread takes a lane, the sums are the same.
    for _ in range(20):
        jax.tree.map(np.testing.assert_array_equal, results(matrix.values), first)
    batch = jax.vmap(results)(np.stack([2 * matrix.values, matrix.values]))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[1], b), batch, first)
    alone = planned(matrix.to_scipy(), 1)
    assert alone.log_determinant(factored(alone, matrix.values), dtype) == first[0]


@pytest.mark.parametrize("threads", [1, 3])
def test_a_fault_in_any_lane_fails_the_whole(planned, threads):
    matrix = shj.SparseMatrix(grid_laplacian(24))
    cholesky, rows, cols = planned(matrix.to_scipy(), threads), matrix.rows, matrix.cols
    values, b = np.asarray(matrix.values), np.ones(24**2)

    @jax.jit
    def results(values):
        factor = factored(cholesky, values)
        return cholesky.solve(factor, b), cholesky.inverse(factor, values.dtype)

    assert np.isfinite(np.concatenate(results(values))).all()
    for row in range(0, 24**2 - 1, 25):
        negative = np.where((rows == row) & (cols == row), -1, values)
        asymmetric = np.where((rows == row) & (cols == row + 1), -0.9, values)
        for faulty in (negative, asymmetric):
            assert np.isnan(np.concatenate(results(faulty))).all()


def test_a_pivot_that_is_only_rounding_is_found_in_a_lane(planned):
    """A free chain with stiff springs at one end is singular, though its last pivot is large."""
    failures = 0
    for seed in range(12):
        springs = np.random.default_rng(seed).uniform(1, 2, 39) * np.geomspace(1e8, 1, 39)
        stretch = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(39, 40))
        blocks = [stretch.T @ sp.diags_array(springs) @ stretch] + [grid_laplacian(40, 1)] * 9
        matrix = shj.SparseMatrix(sp.block_diag(blocks))
        cholesky = planned(matrix.to_scipy(), 2)
        assert not cholesky.is_sound(factored(cholesky, matrix.values))
        failures += bool(cholesky.is_sound(factored(cholesky, matrix.values, is_lenient=True)))
    # Without the exact test, some of these would have passed.
    assert failures
