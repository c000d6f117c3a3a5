"""Matrices on which LDL' must delay pivots, factor again, borrow memory, or count zeros."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from benchmarks import constrained, kkt
from benchmarks.measure import SHARED
from benchmarks.workloads import grid_laplacian
from sparse_hess_jax._linalg.ldl import direct
from sparse_hess_jax._linalg.ldl.records import HEADER
from tests.helpers import assert_close, point


def header(F):
    return np.asarray(F._numbers)[: HEADER.itemsize // 4].view(HEADER)[0]


def backward_error(matrix, F):
    b = np.asarray(point(matrix.shape[0]))
    x = np.asarray(F.solve(b))
    return (abs(matrix @ x - b) / (abs(matrix) @ abs(x) + abs(b))).max()


def saddle(side, seed=0, decades=0):
    """A KKT system on a grid, whose diagonal spans many decades, as it does near an optimum."""
    rng, laplacian = np.random.default_rng(seed), grid_laplacian(side)
    barrier = 10 ** rng.uniform(-decades, decades, 2 * side**2)
    jacobian = sp.hstack([laplacian, -sp.eye_array(side**2)])
    return sp.block_array([[sp.diags_array(barrier), jacobian.T], [jacobian, None]], format="csr")


@pytest.mark.many_cases
@pytest.mark.parametrize("decades", [10, 0, 5])
def test_a_kkt_system_has_the_inertia_that_the_theorem_gives(decades):
    matrix = saddle(40, decades=decades)
    F = shj.factor(matrix, "ldl")
    assert tuple(F.inertia) == (3_200, 1_600, 0) and backward_error(matrix, F) < 1e-13


@pytest.mark.many_cases
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("repeats", [3, 1])
def test_redundant_constraints_are_counted_as_zeros(repeats, dtype):
    rng = np.random.default_rng(repeats)
    jacobian = np.diff(np.diag(rng.uniform(1, 2, 30)), 2, axis=0)[::2]
    jacobian = np.vstack([jacobian, rng.normal(size=(repeats, 4)) @ jacobian[:4]])
    zeros = np.zeros((14 + repeats,) * 2)
    dense = np.block([[np.diag(rng.uniform(1, 2, 30)), jacobian.T], [jacobian, zeros]])
    F = shj.factor(1e-12 * dense.astype(dtype), "ldl")
    assert not F.ok and tuple(F.inertia) == (30, 14, repeats)
    assert np.isnan(F.solve(np.ones(len(dense)))).all() and np.isnan(F.logdet())


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("dense", "inertia"),
    [
        (np.eye(51, k=1) + np.eye(51, k=-1), (25, 25, 1)),
        (np.zeros((3, 3)), (0, 0, 3)),
        (-np.ones((5, 5)), (0, 1, 4)),
    ],
)
def test_exactly_singular_matrices(dense, inertia):
    F = shj.factor(dense, "ldl")
    assert not F.ok and tuple(F.inertia) == inertia and not shj.factor(dense, "lu").ok


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [1e-9, 0.0])
def test_many_small_pivots_around_dense_rows_make_no_dense_front(diagonal):
    # A front of all the variables would take 160 GB.
    n, design = 200_000, np.random.default_rng(0).normal(size=(200_000, 3))
    matrix = sp.block_array([[diagonal * sp.eye_array(n), design], [design.T, None]], format="csr")
    F = shj.factor(matrix, "ldl")
    assert tuple(F.inertia) == ((n, 3, 0) if diagonal else (3, 3, n - 3))
    assert not diagonal or backward_error(matrix, F) < 1e-12


@pytest.mark.slow
def test_forced_pivots_that_lose_every_digit_are_refused():
    design = np.outer(np.random.default_rng(0).normal(size=20_000), [1.0, 0.7, -0.3])
    matrix = sp.block_array([[1e-13 * sp.eye_array(20_000), design], [design.T, -np.eye(3)]])
    assert not shj.factor(matrix, "ldl").ok


def test_an_inaccurate_factor_is_made_again_with_more_delays():
    # Too many tiny pivots wait for one front, so the first attempt must take most of them as they
    # are. Their rows do not span the border, which therefore loses its digits.
    design = np.outer(np.random.default_rng(0).normal(size=300), [1.0, 0.7, -0.3])
    dense = np.block([[1e-13 * np.eye(300), design], [design.T, -np.diag([1.0, 2, 3])]])
    F = shj.factor(dense, "ldl")
    assert header(F)["is_strict"] and tuple(F.inertia) == (300, 3, 0)
    assert_close(F.logdet(), np.linalg.slogdet(dense)[1], 1e-6)


@pytest.mark.slow
def test_a_factor_that_outgrows_its_store_is_still_right(monkeypatch):
    monkeypatch.setattr(direct, "_BLOCK_ROOM", 0)
    monkeypatch.setattr(direct, "_EXTRA_ROWS", 0)
    matrix = saddle(13, decades=3)
    F, dense = shj.factor(matrix, "ldl"), matrix.toarray()
    assert header(F)["spilled_words"] > 0
    assert tuple(F.inertia) == (338, 169, 0) and backward_error(matrix, F) < 1e-13
    slopes = jax.grad(lambda A: shj.factor(A, "ldl").logdet())(shj.SparseMatrix(matrix))
    assert_close(slopes.values, np.linalg.inv(dense)[slopes.rows, slopes.cols], 1e-8)


@pytest.mark.slow
def test_shuffled_equations_are_paired_with_their_variables_again():
    wind = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(10_000, 10_000))
    ordered = sp.csr_array(grid_laplacian(100) + 5 * wind)
    shuffled = ordered[np.random.default_rng(0).permutation(10_000)]
    F, reference = shj.factor(shuffled, "lu"), shj.factor(ordered, "lu")
    assert backward_error(shuffled, F) < 1e-13
    assert_close(F.logdet(), reference.logdet())
    assert F._numbers.size < 3 * reference._numbers.size


@pytest.mark.manual
@pytest.mark.skipif(not SHARED.exists(), reason="needs the reference problems in ../shared")
@pytest.mark.parametrize("name", ["rocket", "steering", "case118_ieee__api", "case500_goc__sad"])
def test_real_kkt_systems_at_their_optima(name):
    matrix = kkt.system_at_optimum(name)
    F, b = shj.factor(matrix, "ldl"), np.asarray(point(matrix.shape[0]))
    assert kkt.backward_error(matrix, np.asarray(F.solve(b)), b) < 1e-14
    # At a strict minimum, each constraint gives one negative eigenvalue and no variable does.
    problem = constrained.PROBLEMS[name]()
    constraints = ravel_pytree(problem.c(problem.x0, *problem.args))[0].size
    assert tuple(F.inertia) == (b.size - constraints, constraints, 0)
