"""The union of blocks, with and without twins, beside a dense array."""

import numpy as np
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st

from sparse_hess_jax import Pattern
from sparse_hess_jax._detection.blocks import union_of_blocks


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
