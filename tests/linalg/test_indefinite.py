import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from tests.helpers import ROOT, assert_close
from tests.linalg.matrices import TRIANGLES, engine_and_values, random_symmetric

pytestmark = pytest.mark.filterwarnings("ignore:.*saves little")


def solved(matrix, b, triangle="full", **options):
    hess, values = engine_and_values(matrix, triangle)
    return shj.solve(hess, values, b, solver="indefinite", **options)


def kkt(rng, n, m, weight=1.0):
    jacobian = rng.normal(size=(m, n)) * ((rng.random((m, n)) < 0.03) + np.eye(m, n))
    hessian = weight * random_symmetric(rng, n, 0.05)
    return np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]])


@pytest.mark.parametrize(
    ("n", "m", "weight"), [(1, 1, 0.0), (60, 25, 1.0), (90, 90, 0.0), (80, 60, 1e6), (80, 60, 1e-6)]
)
def test_a_zero_block_in_any_order_and_units(n, m, weight):
    rng = np.random.default_rng(n + m)
    order, scale = rng.permutation(n + m), 2.0 ** rng.integers(-10, 10, n + m)
    matrix, b = kkt(rng, n, m, weight)[order][:, order], rng.normal(size=n + m)
    x = solved(scale[:, None] * matrix * scale, scale * b, TRIANGLES[n % 3]) * scale
    assert_close(x, np.linalg.solve(matrix, b), 1e-6)


def singular_matrices():
    rng = np.random.default_rng(0)
    repeated, unused, nan = (kkt(rng, 40, 15) for _ in range(3))
    repeated[-1] = 0.3 * repeated[-2] + 0.7 * repeated[-3]
    repeated[:, -1] = repeated[-1]
    unused[3] = unused[:, 3] = 0
    nan[0, 0], lattice = np.nan, grid_laplacian(30) * 0.1
    return {
        "a repeated constraint": repeated,
        "an unused variable": unused,
        "a path of odd length": np.eye(51, k=1) + np.eye(51, k=-1),
        "a free membrane": sp.csr_array(lattice - sp.diags_array(lattice.sum(axis=1))),
        "not finite": nan,
        "not symmetric": np.array([[1.0, 2], [3, -1]]),
    }


@pytest.mark.parametrize("kind", singular_matrices())
def test_a_singular_matrix_gives_nan_even_if_it_has_solutions(kind):
    matrix = singular_matrices()[kind]
    assert np.isnan(solved(matrix, matrix @ np.ones(matrix.shape[0]))).all()


def test_a_batch_with_a_shift_and_many_right_sides():
    matrix = np.eye(51, k=1) + np.eye(51, k=-1)
    hess, values = engine_and_values(matrix)
    sides, shifts = np.eye(51)[:, :3], np.array([0.5, 0.0, -0.3])
    found = jax.vmap(lambda s: shj.solve(hess, values, sides, shift=s, solver="indefinite"))(shifts)
    assert np.isnan(found[1]).all()
    for k in (0, 2):
        assert_close(found[k], np.linalg.solve(matrix + shifts[k] * np.eye(51), sides), 1e-12)


@pytest.mark.shared
@pytest.mark.parametrize("is_convex", [True, False])
@pytest.mark.parametrize("name", ["aug2d_kkt", "cvxqp1_m_kkt"])
def test_the_patterns_of_real_kkt_systems(name, is_convex):
    rng = np.random.default_rng(0)
    path = ROOT.parent / f"shared/data/matrices/{name}.mtx.gz"
    below = sp.tril(scipy.io.mmread(path, spmatrix=False), -1)
    below.data, n = rng.normal(size=below.nnz), below.shape[0]
    matrix = sp.csr_array(below + below.T)
    diagonal = abs(matrix).sum(axis=1) + 1 if is_convex else rng.normal(size=n)
    # The multipliers come last, and do not meet each other.
    diagonal[below.col.max() + 1 :] = 0
    assert 0.3 < np.mean(diagonal == 0) < 0.5
    matrix, b = sp.csr_array(matrix + sp.diags_array(diagonal)), rng.normal(size=n)
    assert_close(solved(matrix, b), spsolve(matrix.tocsc(), b), 1e-7)
