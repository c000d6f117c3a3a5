"""A sparse matrix with an update of low rank, against the dense one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import sparse_hess_jax as shj
from sparse_hess_jax._engine.solving import matrix_of
from sparse_hess_jax._linalg import gaussian
from sparse_hess_jax._linalg.low_rank import LowRank
from sparse_hess_jax._linalg.woodbury import factored, solve_factored
from tests.helpers import assert_close, chain, point

N = 30
HESS = shj.sparse_hessian(jax.grad(chain), shj.Pattern.banded(N, 1), triangle="lower")
ONES, NONE = np.ones(N), np.zeros(N)


def walk(n):
    steps = np.diff(np.eye(n), axis=0)
    return steps.T @ steps


@jax.jit
def everything(values, basis, core):
    def logdet(values, update):
        held = factored(replace(matrix_of(HESS, values), update=update))
        return gaussian.log_determinant(held), held

    (value, held), slopes = jax.value_and_grad(logdet, (0, 1), has_aux=True)(
        values, LowRank(basis, core)
    )
    root = jax.vmap(held.correction.correlate)(jnp.eye(N))
    return (
        solve_factored(held, point(N)),
        value,
        gaussian.variances(held),
        gaussian.covariances(held),
        gaussian._correlated(held, root),
        *jax.tree.leaves(slopes),
    )


def of(sparse, basis, core):
    return everything(sparse[HESS.rows, HESS.cols], np.array(basis), np.array(core, float))


CASES = {
    "definite": (walk(N) + np.eye(N), [ONES, point(N) / 50], [[2, 1], [1, 0]]),
    "softened": (2 * np.eye(N), [ONES, ONES], [[0, -0.02], [-0.02, 0]]),
    "a free level": (walk(N), [ONES, NONE], [[1, 1], [1, 0]]),
    "a variable that only the update holds": (
        np.diag(np.arange(N) != 7) * 2.0,
        [ONES, NONE],
        [[1, 1], [1, 0]],
    ),
    "a negative diagonal": (np.diag(np.append(ONES[1:], -0.01)), [ONES, NONE], [[50, 1], [1, 0]]),
    "a free level among the stiffest": (
        scipy.linalg.block_diag(np.eye(10), 100 * walk(N - 10)),
        [ONES, NONE],
        [[1, 1], [1, 0]],
    ),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("case", CASES)
def test_against_the_dense_matrix(case):
    sparse, basis, core = map(np.array, CASES[case])
    dense = sparse + basis.T @ core @ basis
    inverse = np.linalg.inv(dense)
    x, logdet, variances, covariances, root, by_values, by_basis, by_core = of(*CASES[case])
    assert_close(x, inverse @ point(N), 1e-10)
    assert_close(logdet, np.linalg.slogdet(dense)[1], 1e-10)
    assert_close(variances, np.diag(inverse), 1e-10)
    assert_close(covariances, inverse[HESS.rows, HESS.cols], 1e-10)
    assert_close(root.T @ root, inverse, 1e-10)
    assert_close(by_values, covariances * np.where(HESS.rows == HESS.cols, 1, 2), 1e-10)
    assert_close(by_basis, 2 * core @ basis @ inverse, 1e-10)
    assert_close(by_core, basis @ inverse @ basis.T, 1e-10)


def test_a_stiff_update_costs_no_digits():
    x, logdet, *_ = of(walk(N), [ONES, NONE], [[1e14, 1], [1, 0]])
    assert_close(x, np.linalg.solve(walk(N) + 1, point(N) - point(N).mean()), 1e-10)
    # A path has one spanning tree, so its other eigenvalues multiply to N.
    assert_close(logdet, np.log(1e14 * N * N), 1e-12)


@pytest.mark.parametrize(
    ("sparse", "weight"),
    [(np.eye(N), -1), (np.eye(N), -1 / N), (walk(N), 0), (walk(N) - np.eye(N), 1)],
)
def test_nan_unless_positive_definite(sparse, weight):
    for result in of(sparse, [ONES, NONE], [[weight, 1], [1, 0]])[:5]:
        assert np.isnan(result).all()
