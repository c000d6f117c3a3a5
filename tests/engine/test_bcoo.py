"""A BCOO is read by its indices, wherever it stands for an engine's values."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import sparse_hess_jax as shj
from benchmarks.workloads import grid_laplacian
from tests.helpers import assert_close, needs_native, point
from tests.linalg.matrices import engine_and_values

N = 16
UNITS = np.linspace(1, 2, N)
MATRIX = (grid_laplacian(4) * UNITS * UNITS[:, None]).tocsr()
HESS, VALUES = engine_and_values(MATRIX)
PLACES, B = np.c_[HESS.rows, HESS.cols], point(N)
ORDER = np.random.default_rng(0).permutation(len(PLACES))
IS_KEPT = abs(HESS.rows - HESS.cols) < 2
SPELLINGS = {
    "as stored": (VALUES, PLACES),
    "shuffled": (VALUES[ORDER], PLACES[ORDER]),
    "transposed": (VALUES, PLACES[:, ::-1].astype("uint8")),
    "duplicates": (np.r_[VALUES / 4, 3 * VALUES / 4], np.r_[PLACES, PLACES]),
    "fewer": (VALUES[IS_KEPT], PLACES[IS_KEPT]),
    "padded, and with a zero outside": (np.r_[VALUES, 7, 0], np.r_[PLACES, [[N, N], [0, N - 1]]]),
    "from the end": (VALUES, PLACES - N),
}


def results(matrix):
    return shj.solve(HESS, matrix, B), shj.logdet(HESS, matrix), shj.inverse_diagonal(HESS, matrix)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_any_spelling_gives_the_same(name):
    matrix = BCOO(SPELLINGS[name], shape=(N, N))
    dense = np.asarray(matrix.todense())
    expected = np.linalg.solve(dense, B), np.linalg.slogdet(dense)[1], np.diag(np.linalg.inv(dense))
    for run in (results, jax.jit(results), lambda m: jax.jit(lambda: results(m))()):
        assert_close(np.hstack(run(matrix)), np.hstack(expected))
    assert_close(HESS.to_scipy(matrix).toarray(), dense)


def test_derivatives_and_batches_follow_the_indices():
    def logdet(data, places):
        return shj.logdet(HESS, BCOO((data, places), shape=(N, N)))

    batch = np.stack([VALUES, VALUES[ORDER]]), np.stack([PLACES, PLACES[ORDER]])
    slopes = jax.jit(jax.vmap(jax.grad(logdet)))(*batch)
    expected = np.linalg.inv(MATRIX.toarray())[HESS.rows, HESS.cols]
    assert_close(slopes, [expected, expected[ORDER]])


def test_a_nonzero_outside_the_structure_is_refused():
    places = PLACES.copy()
    places[1] = 0, N - 1
    matrix = BCOO((VALUES, places), shape=(N, N))
    for function in (results, HESS.to_scipy):
        with pytest.raises(ValueError, match=r"nonzero at \(0, 15\)"):
            function(matrix)
    assert np.isnan(np.hstack(jax.jit(results)(matrix))).all()
    with pytest.raises(ValueError, match=r"BCOO of shape \(16, 16\)"):
        results(BCOO((VALUES, PLACES), shape=(N + 1, N + 1)))


@needs_native
def test_one_bcoo_is_still_factored_once():
    program = jax.jit(results).lower(BCOO((VALUES, PLACES), shape=(N, N))).compile()
    assert program.as_text().count("factorize 0") == 1
