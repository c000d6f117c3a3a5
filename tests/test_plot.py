import matplotlib.pyplot as plt
import numpy as np
import pytest

import sparse_hess_jax as shj


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_small_pattern_is_drawn_entry_by_entry_on_the_given_axes():
    pattern, (_, ax) = shj.Pattern.block_arrow(3, 2, 1), plt.subplots()
    assert shj.spy(pattern, ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array() >= 0, pattern.to_scipy().toarray())


def test_a_coloring_is_drawn_beside_its_compressed_form():
    coloring = shj.color(shj.Pattern.block_arrow(3, 2, 1))
    entries = coloring.pattern.to_scipy().toarray()
    ax = shj.spy(coloring)
    np.testing.assert_array_equal(ax.images[0].get_array(), np.where(entries, coloring.colors, -1))
    compressed = ax.child_axes[0].images[0].get_array()
    np.testing.assert_array_equal(compressed == 3, entries @ coloring.seed_matrix() > 1)


def test_a_million_variables_keep_their_one_dense_row():
    image = shj.spy(shj.color(shj.Pattern.block_arrow(10**6, 1, 1))).images[0].get_array()
    assert image.size < 10**5
    assert (image[-1] >= 0).all()
    assert (image[0, 1:-1] < 0).all()
