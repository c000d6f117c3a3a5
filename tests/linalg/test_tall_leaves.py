"""Factors with many narrow, tall leaves, as in a bundle adjustment, against dense algebra."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import sparse_hess_jax as shj
from sparse_hess_jax._linalg.analysis import Analysis
from sparse_hess_jax._linalg.cholesky import direct, tall_leaves
from sparse_hess_jax._pattern.structure import Structure
from tests.helpers import assert_close


def bundle(points, point_size, cameras, camera_size, views, reach=None, seed=0):
    """Returns `JᵀJ + I`. Each point sees cameras that lie within `reach` of each other."""
    rng, first = np.random.default_rng(seed), points * point_size
    reach, rows = reach or cameras, []
    for point in range(points):
        own = point * point_size + np.arange(point_size)
        for camera in rng.integers(cameras - reach + 1) + rng.permutation(reach)[:views]:
            rows += 2 * [np.append(own, first + camera * camera_size + np.arange(camera_size))]
    cols = np.array(rows)
    starts, n = cols.shape[1] * np.arange(len(cols) + 1), first + cameras * camera_size
    jacobian = sp.csr_array((rng.normal(size=cols.size), cols.ravel(), starts), (len(cols), n))
    return sp.csr_array(jacobian.T @ jacobian + sp.eye_array(n))


def cholesky_of(matrix):
    cholesky = Analysis(Structure(shj.Pattern(matrix), "full")).cholesky()
    assert tall_leaves.has_many_tall_leaves(cholesky.plan.nodes)
    return cholesky


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "shape",
    [
        (700, 3, 14, 9, 6),
        (1500, 1, 150, 1, 35),
        (500, 5, 20, 7, 9, 14),
        (330, 7, 11, 10, 7),
    ],
    ids=str,
)
@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e-30), (np.float32, 1e8)])
def test_solutions_and_determinants(shape, dtype, scale):
    matrix = (scale * bundle(*shape)).astype(dtype)
    cholesky_of(matrix)
    factor, truth = shj.factor(matrix), np.random.default_rng(1).normal(size=matrix.shape[0])
    tolerance = 1e3 * np.finfo(dtype).eps
    assert_close(factor.solve((matrix @ truth).astype(dtype)), truth, tolerance)
    assert_close(factor.logdet(), np.linalg.slogdet(matrix.toarray().astype(float))[1], tolerance)
    column = factor.solve(np.eye(1, truth.size, 5, dtype)[0])
    assert_close(factor.inverse_diagonal()[5], column[5], tolerance)


def test_parents_that_are_narrower_than_a_window(monkeypatch):
    monkeypatch.setattr(direct, "has_many_tall_leaves", lambda nodes: True)
    matrix = bundle(150, 2, 300, 3, 5, reach=40)
    nodes = Analysis(Structure(shj.Pattern(matrix), "full")).cholesky().plan.nodes
    is_tall = tall_leaves.is_tall_leaf(nodes["width"], nodes["height"], nodes["size"])
    assert (nodes["width"][nodes["parent"][is_tall]] < tall_leaves.WINDOW).sum() > 3
    truth = np.random.default_rng(1).normal(size=matrix.shape[0])
    assert_close(shj.factor(matrix).solve(matrix @ truth), truth)


def test_threads_change_no_bit():
    matrix = bundle(700, 3, 14, 9, 6)
    matrix.sort_indices()
    cholesky, b = cholesky_of(matrix), np.ones(matrix.shape[0])

    def solved(values):
        return cholesky.solve(cholesky.factor(values, np.zeros(()), 2.0**-52), b)

    # The members of a batch take the threads, so each is factored in one stripe.
    alone, batch = jax.jit(solved)(matrix.data), jax.vmap(solved)(np.tile(matrix.data, (4, 1)))
    np.testing.assert_array_equal(batch, np.tile(alone, (4, 1)))


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("row", "col", "value"), [(301, 301, -1.0), (-3, -3, 1.0), (300, 301, 0.123), (9, 9, np.nan)]
)
def test_bad_values_are_noticed(row, col, value):
    matrix = bundle(700, 3, 14, 9, 6)
    assert shj.factor(matrix).ok
    matrix[row, col] = value
    assert not shj.factor(matrix).ok
