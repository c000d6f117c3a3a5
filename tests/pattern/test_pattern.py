import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR

from sparse_hess_jax import Pattern

ONE_SIDED = np.array([[0, 0, 0, 0], [2.0, 0, 0, 3], [0, 0, 0, 0], [0, 0, 0, 0]])
CLOSED = np.array([[1, 1, 0, 0], [1, 1, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1]], bool)


def dense(pattern):
    return pattern.to_scipy().toarray()


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        jnp.asarray,
        Pattern,
        sp.csr_array,
        sp.csc_matrix,
        sp.coo_array,
        sp.lil_array,
        sp.dok_array,
        BCOO.fromdense,
        BCSR.fromdense,
        lambda a: BCOO.fromdense(a, nse=7),
        lambda a: BCOO.fromdense(a, n_batch=1),
    ],
)
def test_any_matrix_is_closed_under_transpose_and_diagonal(convert):
    pattern = Pattern(convert(ONE_SIDED))
    assert (pattern.n, pattern.nnz) == (4, 8)
    np.testing.assert_array_equal(dense(pattern), CLOSED)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_stored_zeros_count_and_repeats_count_once(layout):
    matrix = sp.coo_array(([0.0, 1.0, -1.0], ([1, 1, 1], [0, 3, 3])), shape=(4, 4))
    np.testing.assert_array_equal(dense(Pattern(matrix.asformat(layout))), CLOSED)


def test_zeros_stored_by_diagonal_count():
    assert Pattern(sp.dia_array((np.zeros((1, 5)), [1]), shape=(5, 5))) == Pattern.banded(5, 1)


def test_many_repeats_do_not_wrap_to_zero():
    assert Pattern.from_coords([1] * 256, [0] * 256, 2).nnz == 4
    assert Pattern.from_elements([[0, 1]] * 256, 2).nnz == 4


def test_shares_nothing_with_the_caller():
    matrix = sp.csr_array(([1.0, 1.0], [3, 0], [0, 0, 2, 2, 2]), shape=(4, 4))
    pattern = Pattern(matrix)
    assert matrix.indices.tolist() == [3, 0]
    pattern.to_scipy().indices[:] = 0
    np.testing.assert_array_equal(dense(pattern), CLOSED)


@given(st.integers(1, 12), st.integers(0, 14))
def test_banded(n, bandwidth):
    i, j = np.indices((n, n))
    np.testing.assert_array_equal(dense(Pattern.banded(n, bandwidth)), abs(i - j) <= bandwidth)


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 3))
def test_block_arrow(blocks, size, border):
    i, j = np.indices((blocks * size + border,) * 2)
    expected = (i // size == j // size) | (np.maximum(i, j) >= blocks * size)
    np.testing.assert_array_equal(dense(Pattern.block_arrow(blocks, size, border)), expected)
    assert Pattern.block_diagonal(blocks, size).nnz == blocks * size**2


@pytest.mark.parametrize(("blocks", "full", "triangle"), [(6, 76, 45), (1000, 12_004, 7_003)])
def test_published_block_arrow_counts(blocks, full, triangle):
    pattern = Pattern.block_arrow(blocks, 2, 2)
    assert (pattern.nnz, sp.tril(pattern.to_scipy()).nnz) == (full, triangle)


def test_elements_may_differ_in_length_and_count_from_one():
    np.testing.assert_array_equal(dense(Pattern.from_elements([[0, 1], [1, 3, 3], []], 4)), CLOSED)
    members = np.array([[1, 2], [2, 4]])
    np.testing.assert_array_equal(dense(Pattern.from_elements(members, 4, index_base=1)), CLOSED)


@pytest.mark.parametrize(
    "convert",
    [list, tuple, np.array, jnp.array, np.uint8, np.uint64, np.float64, np.float32, np.vstack],
)
def test_coordinates_as_people_have_them(convert):
    pattern = Pattern.from_coords(convert([2, 2]), convert([1, 4]), 4.0, index_base=1)
    np.testing.assert_array_equal(dense(pattern), CLOSED)


def test_no_coordinates_is_the_diagonal():
    assert Pattern.from_coords([], [], 3) == Pattern.banded(3, 0)


def test_union():
    union = Pattern.from_coords([1], [0], 4) | Pattern.from_coords([1], [3], 4)
    np.testing.assert_array_equal(dense(union), CLOSED)
    assert ONE_SIDED | Pattern.banded(4, 0) == union


def test_repr_states_the_size_and_draws_it():
    assert repr(Pattern.banded(4, 0)) == "Pattern(4 x 4, 4 entries, 25% full)\n│▀▄  │\n│  ▀▄│"
    assert len(repr(Pattern.banded(10**5, 1))) < 300


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Pattern(np.ones((2, 3))), r"square.*\(2, 3\)"),
        (lambda: Pattern(sp.eye_array(2, 3)), "square"),
        (lambda: Pattern(np.ones((0, 0))), "at least one variable"),
        (lambda: Pattern("a.mtx"), "Pattern.read"),
        (lambda: Pattern(None), "NoneType"),
        (lambda: Pattern.from_coords([1, 3], [1, 2], 3), "out of range.*index_base=1"),
        (lambda: Pattern.from_coords([0], [2], 3, index_base=1), "index_base=0"),
        (lambda: Pattern.from_coords([0], [3], 3), "out of range.*Check n"),
        (lambda: Pattern.from_coords([2**32], [0], 3), "out of range"),
        (lambda: Pattern.from_coords([0.5], [0], 3), "whole numbers.*0.5"),
        (lambda: Pattern.from_coords([np.nan], [0], 3), "whole numbers"),
        (lambda: Pattern.from_coords([True], [False], 3), "whole numbers"),
        (lambda: Pattern.from_coords(np.float32([2**24]), [0], 2**25), "float32.*rounds"),
        (lambda: Pattern.from_coords([-1], [0], 3), "negative"),
        (lambda: Pattern.from_coords([0, 1], [0], 3), "same length"),
        (lambda: Pattern.from_elements([0, 1], 3), "one row"),
        (lambda: Pattern.from_elements([[0, 3]], 3), "out of range"),
        (lambda: Pattern.banded(5, -1), "bandwidth"),
        (lambda: Pattern.banded(5.5, 1), "whole number"),
        (lambda: Pattern.banded(3, 1) | Pattern.banded(4, 1), "3 and 4"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
