"""Supernodes of every kind of width, against the dense inverse."""

import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import assert_close


# The widths lie on both sides of a SIMD pack, of the switch to products, and of a wide strip.
@pytest.mark.many_cases
@pytest.mark.parametrize("width", [49, 1, 2, 3, 4, 5, 7, 16, 17, 48, 101])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_blocks_in_a_binary_tree(width, dtype, tolerance):
    """Each block is coupled to its ancestors, so all but the root have rows below them."""
    is_coupled = np.eye(7)
    for block in range(1, 7):
        is_coupled[block] += is_coupled[(block - 1) // 2]
    rng, n = np.random.default_rng(width), 7 * width
    lower = np.kron(is_coupled, np.ones((width, width))) * rng.normal(size=(n, n))
    dense = lower + lower.T
    dense += (1 - np.linalg.eigvalsh(dense)[0]) * np.eye(n)
    matrix, inverse = shj.SparseMatrix(dense.astype(dtype)), np.linalg.inv(dense)
    factor = shj.factor(matrix)
    assert_close(factor.inverse_entries(), inverse[matrix.rows, matrix.cols], tolerance)
    assert_close(factor.inverse_diagonal(), np.diag(inverse), tolerance)
