import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import sparse_hess_jax as shj
from sparse_hess_jax._engine.solving import matrix_of
from sparse_hess_jax._linalg.preconditioner import block_jacobi
from tests.helpers import assert_close
from tests.linalg.matrices import TRIANGLES, engine_and_values


@pytest.mark.slow
@pytest.mark.parametrize("triangle", TRIANGLES)
def test_it_inverts_blocks_of_several_sizes_wherever_they_lie(triangle):
    rng = np.random.default_rng(0)
    roots = [rng.normal(size=(size, size)) for size in [1, 2, 3, 3, 8] * 4]
    dense = block_diag(*[root @ root.T + 0.1 * np.eye(len(root)) for root in roots])
    order, b = rng.permutation(len(dense)), rng.normal(size=len(dense))
    dense = dense[order][:, order]
    hess, values = engine_and_values(dense, triangle)
    matrix = matrix_of(hess, jnp.asarray(values))
    assert_close(
        block_jacobi(matrix, matrix.diagonal() + 2)(jnp.asarray(b)),
        np.linalg.solve(dense + 2 * np.eye(b.size), b),
    )


def test_a_block_that_is_not_positive_definite_gives_nan():
    hess, values = engine_and_values(np.kron(np.eye(5), [[1.0, 2], [2, 1]]))
    assert np.isnan(shj.solve(hess, values, np.ones(10), solver="cg")).all()
