"""The union of blocks, with and without twins, beside a dense array."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st

from sparse_hess_jax import Pattern
from sparse_hess_jax._detection import blocks
from sparse_hess_jax._detection.blocks import union_of_blocks
from sparse_hess_jax._detection.closure import SMALL_SET


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 8), st.integers(0, 3))
@example(0, 12, 8, 0)
def test_the_union_is_exact_and_so_is_its_limit(seed, nodes, squares, products):
    rng = np.random.default_rng(seed)
    node = np.repeat(np.arange(nodes), rng.integers(1, 6, nodes))
    n, of_nodes = node.size, (rng.random((10, nodes)) < 0.3)[:, node]
    # One set parts some twins.
    of_nodes[0] &= rng.random(n) < 0.7
    sets = np.vstack([np.eye(n, dtype=bool), of_nodes])
    squared = np.append(rng.integers(0, n, 3), n + rng.integers(0, 10, squares))
    a, b = (np.append(squared, rng.integers(n - 1, n + 10, products)) for _ in range(2))
    dense = sets[a].T @ sets[b]
    expected = Pattern(dense)

    assert union_of_blocks(sp.csr_array(sets), a, b, expected.nnz) == expected
    if expected.nnz > n:
        assert union_of_blocks(sp.csr_array(sets), a, b, expected.nnz - 1) is None


@pytest.mark.parametrize("first_room", [1, 10**6])
@pytest.mark.parametrize("seed", range(3))
def test_large_sets_with_many_partners(seed, first_room, monkeypatch):
    monkeypatch.setattr(blocks, "_FIRST_ROOM", first_room)
    rng, n = np.random.default_rng(seed), 400
    # Three sets are large enough to have their partners merged, and one of them is squared too.
    shares = np.append(np.full(3, 1.5 * SMALL_SET / n), np.full(60, 0.01))
    sets = np.vstack([np.eye(n, dtype=bool), rng.random((63, n)) < shares[:, None]])
    a = np.concatenate([[n], n + rng.integers(0, 3, 20), n + rng.integers(3, 63, 30)])
    b = np.concatenate([[n], rng.integers(n - 10, n + 63, 50)])
    expected = Pattern(sets[a].T @ sets[b])

    assert expected.nnz < n * n / 2
    assert union_of_blocks(sp.csr_array(sets), a, b, expected.nnz) == expected
    assert union_of_blocks(sp.csr_array(sets), a, b, expected.nnz - 1) is None
