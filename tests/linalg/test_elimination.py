import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from sparse_hess_jax._linalg.symbolic import elimination
from sparse_hess_jax._pattern.graph import graph_of
from tests.helpers import assert_close, random_pattern
from tests.linalg.matrices import engine_and_values, random_symmetric


def tree_of(matrix, most=1e12):
    return elimination.best_elimination(graph_of(shj.Pattern(matrix)), most)


@pytest.mark.parametrize("seed", range(4))
def test_the_counts_are_those_of_a_dense_factor(seed):
    matrix = random_symmetric(np.random.default_rng(seed), 80, 0.05, parts=1 + seed % 2)
    tree = tree_of(matrix)
    factor = np.linalg.cholesky(matrix[tree.order][:, tree.order] + 100 * np.eye(80))
    np.testing.assert_array_equal(tree.counts, np.count_nonzero(factor, axis=0) - 1)
    assert tree.work == np.sum(tree.counts**2)


def test_a_band_with_dense_rows_anywhere_has_no_fill():
    n, rng = 5_000, np.random.default_rng(0)
    hubs = np.repeat(rng.integers(n, size=3), n)
    pattern = shj.Pattern.banded(n, 2) | shj.Pattern.from_coords(hubs, np.arange(3 * n) % n, n)
    assert tree_of(pattern.to_scipy()).counts.sum() == (pattern.nnz - n) // 2


@pytest.mark.parametrize(
    "matrix", [grid_laplacian(70), grid_laplacian(14, 3), random_pattern(1500, 0.004, 0).to_scipy()]
)
def test_minimum_degree_is_about_as_good_as_superlus(matrix, monkeypatch):
    monkeypatch.setattr(elimination, "pymetis", None)
    dominant = sp.csc_array(matrix + 100 * sp.eye_array(matrix.shape[0]))
    factor = splu(dominant, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).L
    theirs = np.sum((np.diff(factor.indptr) - 1.0) ** 2)
    assert tree_of(matrix).work < 2 * theirs
    assert tree_of(matrix, theirs / 10) is None


def test_nested_dissection_wins_in_space(monkeypatch):
    pytest.importorskip("pymetis")
    matrix = grid_laplacian(20, 3)
    dissected = tree_of(matrix).work
    monkeypatch.setattr(elimination, "pymetis", None)
    assert dissected < 0.7 * tree_of(matrix).work


@pytest.mark.slow
@pytest.mark.parametrize(("side", "dimensions"), [(150, 2), (20, 3)])
def test_lattices_match_their_eigenvalues(side, dimensions):
    matrix = grid_laplacian(side, dimensions)
    hess, values = engine_and_values(matrix)
    line = 2 - 2 * np.cos(np.arange(1, side + 1) * np.pi / (side + 1))
    eigenvalues = sum(np.ix_(*[line] * dimensions))
    assert_close(shj.logdet(hess, values), np.log(eigenvalues).sum(), 1e-12)
    assert_close(shj.inverse_diagonal(hess, values).sum(), np.sum(1 / eigenvalues))
    # Each row of the inverse times the same row of the matrix is 1.
    assert_close(
        np.bincount(hess.rows, shj.inverse_entries(hess, values) * values),
        np.ones(side**dimensions),
    )
    for solver in ("direct", "auto"):
        x = np.sin(np.arange(side**dimensions))
        assert_close(shj.solve(hess, values, matrix @ x, solver=solver), x, 1e-8)
