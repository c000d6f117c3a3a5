import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from sparse_hess_jax._probing.substitution import plan_sources
from tests.helpers import KINDS, assert_close, chain, patterns, point


def recovered(coloring, matrix):
    """The plan, applied by NumPy one step at a time."""
    steps, sources = plan_sources(coloring)
    sums = np.append((matrix @ coloring.seed_matrix()).T.ravel(), 0)
    for target, source, sign in zip(*steps, strict=True) if steps else ():
        np.add.at(sums, target, sign * sums[source])
    return sums[sources]


def integer_matrix(pattern):
    matrix = pattern.to_scipy().astype(float)
    matrix.data = np.random.default_rng(0).integers(1, 1000, pattern.nnz).astype(float)
    return sp.csr_array(matrix + matrix.T).sorted_indices()


@given(patterns(40), st.sampled_from(KINDS))
@settings(max_examples=150)
def test_integers_are_recovered_exactly(pattern, kind):
    matrix = integer_matrix(pattern)
    np.testing.assert_array_equal(
        recovered(shj.color(pattern, kind, effort=0), matrix), matrix.data
    )


@pytest.mark.parametrize("reach", [1, 2, 5, 100, 20_000])
def test_any_tree_takes_logarithmic_steps(reach):
    n = 20_000
    child = np.arange(1, n)
    parent = child - 1 - np.random.default_rng(0).integers(0, np.minimum(child, reach))
    coloring = shj.color(shj.Pattern.from_coords(child, parent, n), "acyclic")
    matrix = integer_matrix(coloring.pattern)
    assert coloring.num_colors == 2
    assert len(plan_sources(coloring)[0].target) <= 12 * np.log2(n)
    np.testing.assert_array_equal(recovered(coloring, matrix), matrix.data)


@pytest.mark.parametrize("poison", [jnp.nan, 1e30])
def test_nothing_crosses_from_one_tree_to_another(poison):
    def f(x, weight):
        return weight * chain(x[:100]) + chain(x[100:])

    path = shj.Pattern.banded(100, 1).to_scipy()
    hess = shj.sparse_hessian(jax.grad(f), sp.block_diag([path, path]), coloring="acyclic")
    second = hess.rows >= 100
    clean, poisoned = hess.values(point(200), 1.0), hess.values(point(200), poison)
    np.testing.assert_array_equal(poisoned[second], clean[second])


def test_a_long_chain_stays_accurate():
    n = 200_000
    x, band = point(n), shj.Pattern.banded(n, 1)
    hess = shj.sparse_hessian(jax.grad(chain), band, coloring="acyclic")
    assert_close(hess.to_scipy(hess.values(x)).diagonal(1), -4 * x[:-1], 1e-12)
