import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from sparse_hess_jax._coloring.two_sided import color_sides
from sparse_hess_jax._pattern.structure import Entries


def entries_of(matrix):
    return Entries.of(sp.csr_array(matrix, dtype=bool))


def counts(matrix, forward=True, reverse=True):
    coloring = color_sides(entries_of(matrix), forward, reverse)
    return coloring.columns.probes, coloring.rows.probes


@given(
    st.integers(0, 90),
    st.integers(1, 90),
    st.sampled_from([0.0, 0.03, 0.2, 1.0]),
    st.sampled_from([(True, True), (True, False), (False, True)]),
    st.integers(0, 10**6),
)
def test_the_probes_give_back_any_matrix(m, n, density, modes, seed):
    rng = np.random.default_rng(seed)
    is_full = (rng.random((m, 1)) < 0.03) | (rng.random(n) < 0.03)
    matrix = rng.integers(1, 10**6, (m, n)) * ((rng.random((m, n)) < density) | is_full)
    entries = entries_of(matrix)
    coloring = color_sides(entries, *modes)
    forward, reverse = (np.arange(side.probes)[:, None] == side.colors for side in coloring[:2])
    assert all(allowed or not len(s) for allowed, s in zip(modes, (forward, reverse), strict=True))
    probes = np.append(forward @ matrix.T, reverse @ matrix)
    np.testing.assert_array_equal(probes[coloring.sources(entries)], matrix[matrix != 0])


@pytest.mark.parametrize("width", [1, 3, 70])
def test_a_band_needs_as_many_probes_as_it_has_diagonals(width):
    band = sp.diags_array([1.0] * width, offsets=range(width), shape=(500, 600))
    assert counts(band) == (width, 0)
    assert counts(band, forward=False) == (0, width)


def test_dense_rows_and_columns_cost_one_probe_each():
    n = 100_000
    ones = np.ones((1, n))
    assert counts(sp.block_array([[sp.eye_array(n), ones.T], [ones, None]])) == (2, 1)
    assert counts(sp.hstack([sp.eye_array(n), ones.T])) == (2, 0)
    assert counts(sp.vstack([sp.eye_array(n), ones])) == (0, 2)


def test_too_many_probes_are_refused_before_any_work():
    n = 100_000
    with pytest.raises(ValueError, match="past the limit"):
        counts(sp.vstack([sp.eye_array(n), np.ones((1, n))]), reverse=False)
