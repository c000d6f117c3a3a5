"""A matrix is singular, or not, whatever the units of its variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from tests.helpers import assert_close, point
from tests.linalg.matrices import engine_and_values

GRAPHS = {"chain": (40, 1), "plane": (9, 2), "space": (9, 3)}


def free_networks(graph, dtype, count):
    """An engine, and the values of springs of whole stiffness, whose rows sum to exactly zero."""
    grid = grid_laplacian(*GRAPHS[graph])
    hess, rng = engine_and_values(grid)[0], np.random.default_rng(0)
    edges, most = sp.triu(grid, 1).tocoo(), np.finfo(dtype).nmant - 5
    values = []
    for _ in range(count):
        # A few springs are far stiffer than the rest.
        powers = rng.uniform(0, most, edges.nnz) * (rng.random(edges.nnz) < rng.uniform(0, 0.3))
        springs = sp.csr_array((np.round(2**powers + 1), edges.coords), shape=grid.shape)
        springs += springs.T
        values.append((sp.diags_array(springs.sum(axis=1)) - springs).tocsr()[hess.rows, hess.cols])
    return hess, np.array(values, dtype)


def in_other_units(hess, values):
    """Powers of two, which keep a singular matrix exactly so."""
    units = 2.0 ** np.random.default_rng(1).integers(-20, 20, hess.pattern.n)
    return (values * units[hess.rows] * units[hess.cols]).astype(values.dtype), np.log(units).sum()


@pytest.mark.many_cases
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_free_networks_of_unequal_springs_are_singular(graph, dtype):
    hess, values = free_networks(graph, dtype, 100)
    b, key = point(hess.pattern.n), jax.random.key(0)

    @jax.vmap
    def results(v):
        factored = shj.inverse_diagonal(hess, v), shj.sample_normal(key, hess, v)
        return jnp.hstack([shj.logdet(hess, v), shj.solve(hess, v, b, solver="direct"), *factored])

    for own in (values, in_other_units(hess, values)[0]):
        assert np.isnan(results(own)).all()
    assert np.isnan(shj.solve(hess, values[0], b, solver="indefinite")).all()


def test_a_chain_that_softens_gradually_is_singular():
    """No pivot is small beside its own diagonal entry, but the last is only rounding."""
    hess = engine_and_values(grid_laplacian(33, 1))[0]
    for first in range(1, 30):
        springs = first * 3.0 ** np.arange(28, -4, -1).clip(0)
        diagonal = np.append(springs, 0) + np.append(0, springs)
        matrix = sp.diags_array([-springs, diagonal, -springs], offsets=[-1, 0, 1]).tocsr()
        assert np.isnan(shj.logdet(hess, matrix[hess.rows, hess.cols]))


@pytest.mark.many_cases
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_same_networks_are_regular_once_they_are_held(graph, dtype):
    hess, values = free_networks(graph, dtype, 5)
    values = np.where(hess.rows == hess.cols, values * (1 + 2**-10), values)
    scaled, log_units = in_other_units(hess, values)
    for own, other in zip(values, scaled, strict=True):
        expected = np.linalg.slogdet(hess.to_scipy(own).toarray().astype(float))[1]
        assert_close(shj.logdet(hess, own), expected, 1e-6)
        assert_close(shj.logdet(hess, other), expected + 2 * log_units, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "huge", "tolerance"), [("float64", 1e300, 1e-10), ("float32", 1e30, 1e-4)]
)
@pytest.mark.parametrize("block", [1, 3])
def test_conjugate_gradients_at_the_ends_of_the_range(dtype, huge, tolerance, block):
    line = grid_laplacian(60, 1) + sp.eye_array(60)
    matrix = sp.csr_array(sp.kron(line, np.eye(block) + 0.2))
    hess, values = engine_and_values(matrix)
    b = np.sin(np.arange(60.0 * block))
    expected = np.linalg.solve(matrix.toarray(), b)
    for scale in (huge, 1 / huge):
        for of_matrix, of_b in [(scale, scale), (scale, 1), (1, scale)]:
            system = (of_matrix * values).astype(dtype), (of_b * b).astype(dtype)
            found = np.asarray(shj.solve(hess, *system, solver="cg"), float)
            assert_close(found * (of_matrix / of_b), expected, tolerance)
        units = scale ** np.linspace(-0.5, 0.5, b.size)
        system = values * units[hess.rows] * units[hess.cols], b * units
        found = shj.solve(hess, *(own.astype(dtype) for own in system), solver="cg")
        assert_close(found * units, expected, tolerance)
    assert not np.any(shj.solve(hess, values.astype(dtype), np.zeros(b.size, dtype), solver="cg"))
