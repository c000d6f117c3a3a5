import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import sparse_hess_jax as shj
from tests.helpers import assert_close

DENSE = np.array([[0.0, 2, 0], [1, 0, 0], [0, 0, 0], [4, 0, 5]])
# The same matrix out of order, with a duplicate and a stored zero.
DATA, ROWS, COLS = np.array([5.0, 1.5, 0, 2, 4, -0.5]), [3, 1, 2, 0, 3, 1], [2, 0, 1, 1, 0, 0]


def scrambled():
    return sp.coo_array((DATA, (ROWS, COLS)), shape=DENSE.shape)


@pytest.mark.parametrize(
    "make",
    [
        scrambled,
        lambda: sp.csc_matrix(scrambled()),
        lambda: sp.csr_array((DATA[[3, 1, 5, 2, 0, 4]], [1, 0, 0, 1, 2, 0], [0, 1, 3, 4, 6])),
        lambda: BCOO((np.append(DATA, 9), np.c_[[*ROWS, 4], [*COLS, 3]]), shape=DENSE.shape),
        lambda: BCSR.from_scipy_sparse(scrambled().tocsr()),
    ],
)
def test_a_sparse_input_is_sorted_and_summed_and_keeps_its_zeros(make):
    given = make()
    for matrix in (shj.SparseMatrix(given), jax.jit(lambda: shj.SparseMatrix(given))()):
        assert (matrix.rows.tolist(), matrix.cols.tolist()) == ([0, 1, 2, 3, 3], [1, 0, 1, 0, 2])
        assert matrix.values.tolist() == [2, 1, 0, 4, 5] and matrix.shape == DENSE.shape
    assert matrix.to_scipy().nnz == matrix.to_bcoo().nse == 5
    for back in (matrix.to_scipy(), matrix.to_bcoo(), pickle.loads(pickle.dumps(matrix))):
        assert_close(back, DENSE)


def test_dense_inputs_and_other_formats():
    assert shj.SparseMatrix(DENSE).values.size == shj.SparseMatrix(DENSE.tolist()).values.size == 4
    assert shj.SparseMatrix(jnp.asarray(DENSE)).values.size == 12
    assert shj.SparseMatrix(sp.diags_array([1.0, 0, 2])).values.tolist() == [1, 0, 2]
    for given in (sp.lil_array(DENSE), sp.dok_array(DENSE), BCOO.fromdense(DENSE, n_batch=1)):
        assert_close(shj.SparseMatrix(given), DENSE)


def test_small_integers_are_summed_as_floats():
    twice = sp.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert shj.SparseMatrix(twice).values.tolist() == [200.0]


def test_large_integers_do_not_wrap_in_float32():
    large = np.array([2**40, 1])
    with jax.enable_x64(False):
        identity = shj.SparseMatrix(np.eye(2))
        results = [shj.SparseMatrix(np.diag(large)).values, shj.SparseMatrix.diag(large).values]
        results += [identity @ large, shj.factor(identity).solve(large)]
    assert [result.tolist() for result in results] == [large.tolist()] * 4


def test_patterns_and_solve_take_a_matrix():
    dense = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 4]])
    matrix = shj.SparseMatrix(dense)
    hess = shj.sparse_hessian(lambda x: matrix @ x, matrix)
    assert hess.pattern == shj.Pattern(dense)
    assert_close(shj.solve(hess, hess.matrix(jnp.ones(3)), np.ones(3)), [1 / 3, 1 / 3, 1 / 4])


def test_traced_data_with_known_indices_is_differentiable():
    def total(data):
        matrix = shj.SparseMatrix(BCOO((data, places), shape=DENSE.shape))
        return jnp.sum(matrix.values**2) / 2

    places = jnp.array([ROWS, COLS]).T
    assert_close(jax.jit(jax.grad(total))(DATA), DENSE[ROWS, COLS])


def test_the_input_is_neither_changed_nor_shared():
    given = sp.csr_array((DATA[[0, 4]], [2, 0], [0, 2]))
    matrix = shj.SparseMatrix(given)
    assert given.indices.tolist() == [2, 0]
    given.data[:], given.indices[:] = 0, 1
    assert matrix.todense().tolist() == [[4, 0, 5]]


def test_a_structure_goes_with_its_last_matrix():
    matrix = shj.SparseMatrix(np.triu(np.ones((11, 13))))
    (matrix @ matrix.T + shj.SparseMatrix.diag(np.ones(11))).diagonal()
    structure = weakref.ref(matrix._structure)
    del matrix
    gc.collect()
    assert structure() is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: A + A.T, r"\(4, 3\) and \(3, 4\) cannot be added"),
        (lambda A: A @ A, r"\(4, 3\) and \(4, 3\) do not match"),
        (lambda A: A @ np.ones(4), "3 is not 4"),
        (lambda A: np.ones(3) @ A, "3 is not 4"),
        (lambda A: A @ np.ones((3, 3, 3)), "vector or a matrix"),
        (lambda A: A + 1.0, "SparseMatrix.diag"),
        (lambda A: DENSE + A, "Only a sparse matrix"),
        (lambda A: A * A, "Use @"),
        (lambda A: A * np.ones(4), "take a scalar"),
        (lambda A: A * 1j, "real numbers"),
        (lambda A: A.with_values(np.ones(3)), "stores 4 entries"),
        (lambda A: jax.vmap(lambda s: s * A)(jnp.ones(4)).T, "jax.vmap"),
        (lambda A: A.take([4], [0]), "rows run from 4 to 4"),
        (lambda A: A.take([0], [0.5]), "cols must be a vector of integers"),
        (lambda A: jax.jit(lambda i: A.take(i, [0]))(jnp.arange(2)), "rows must be known"),
        (lambda A: jax.jit(shj.SparseMatrix)(A.to_bcoo()), r"traced.*hess\.matrix"),
        (lambda A: jax.jit(shj.SparseMatrix.to_scipy)(A), "convert it outside"),
        (lambda A: shj.SparseMatrix.block([[A, A.T]]), "same number of rows"),
        (lambda A: shj.SparseMatrix.block([[A], [A.T]]), "same number of columns"),
        (lambda A: shj.SparseMatrix.block([[A, A], [A]]), "equally long"),
        (lambda A: shj.SparseMatrix.block([A, A]), "list of equally long lists"),
        (lambda A: shj.SparseMatrix.block([[None]]), "At least one"),
        (lambda A: shj.SparseMatrix.diag(DENSE), "must be a vector"),
        (lambda A: shj.SparseMatrix(np.ones(3)), "two dimensions"),
        (lambda A: shj.SparseMatrix(1j * DENSE), "real numbers"),
        (lambda A: shj.SparseMatrix("matrix.mtx"), "but got str"),
        (lambda A: shj.SparseMatrix(shj.sparse_hessian(jnp.sin, np.eye(2))), r"hess\.matrix"),
        (lambda A: shj.SparseMatrix(sp.csr_array(([1.0], [5], [0, 1]), shape=(1, 2))), "indices"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(shj.SparseMatrix(DENSE))
