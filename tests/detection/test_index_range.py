"""A known index that is out of range gives a warning, unless it is padding on purpose."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR

import sparse_hess_jax as shj

X, FROM_ONE = np.ones(10), np.repeat(np.arange(1, 11), 3)
READS = {
    "indexing": lambda x, i: x[i],
    "a column": lambda x, i: jnp.stack([x, x])[1, i],
    "take": lambda x, i: jnp.take(x, i),
    "segment_sum": lambda x, i: jax.ops.segment_sum(x.repeat(3), i, 10),
    "at": lambda x, i: x.at[i].add(1.0),
    "vmap": lambda x, i: jax.vmap(lambda k: x[k])(i),
    "a long scan": lambda x, i: jax.lax.map(lambda k: x[k], i),
    "a short scan": lambda x, i: jax.lax.map(lambda k: x[k], i[::3]),
    "data": lambda x, i: x.repeat(3) * jnp.arange(10.0)[i],
}


@pytest.mark.parametrize("name", READS)
def test_indices_counted_from_one(name):
    def f(x, indices):
        return jnp.sum(READS[name](x, indices) ** 2)

    with pytest.warns(UserWarning, match="index 10 at .*test_index_range.*out of range") as caught:
        shj.detect_pattern(f, X, (FROM_ONE,))
    assert len(caught) == 1 and caught[0].filename == __file__
    shj.detect_pattern(f, X, (FROM_ONE - 1,))


def test_the_message_gives_the_index_and_a_remedy():
    with pytest.warns(UserWarning, match="counted from 1: subtract 1"):
        shj.prepare_jacobian(lambda x: x[FROM_ONE], X, check=False)
    with pytest.warns(UserWarning, match="index -11 .* length 10.*mode='fill'"):
        shj.detect_pattern(lambda x: x[np.array([0, -11])].prod(), X)


def test_padding_and_guarded_reads_are_not_reported():
    padded = np.array([0, 3, 10, 10])

    def guarded(x, k):
        return jax.lax.cond(k < 9, lambda: x[k] * x[k + 1], lambda: 0.0)

    def f(x):
        reads = [x.at[padded].get(mode=mode, fill_value=0) for mode in ("fill", "clip")]
        reads += [x.at[padded].add(1.0), x[np.array([-10, -1])]]
        reads += [jax.lax.map(lambda k: guarded(x, k), np.arange(n) % 10) for n in (10, 40)]
        return sum(jnp.sum(own**2) for own in reads)

    assert shj.detect_pattern(f, X).n == 10


@pytest.mark.many_cases
@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_a_padded_sparse_matrix_with_an_empty_first_row_is_not_reported(kind):
    dense = np.diag(np.arange(10.0))
    matrix = kind.fromdense(dense, nse=14)
    jac = shj.prepare_jacobian(lambda x: matrix @ x, X)
    np.testing.assert_array_equal(jac(X).todense(), dense)


KEYS = np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3])
OF_JAX = {
    "triu_indices": lambda x: jnp.outer(x, x)[jnp.triu_indices(10)],
    "nonzero": lambda x: x[jnp.nonzero(KEYS > 0, size=10)],
    "repeat": lambda x: jnp.repeat(x, jnp.ones(10, int), total_repeat_length=10),
    "unique": lambda x: x[jnp.unique(KEYS, return_index=True, size=10)[1]],
    "compress": lambda x: jnp.compress(KEYS > 1, x, size=10),
    "interp": lambda x: jnp.interp(KEYS + 1, jnp.arange(10.0), x),
    "searchsorted": lambda x: x * jnp.searchsorted(jnp.arange(10.0), KEYS + 1),
    "insert": lambda x: jnp.insert(x, np.array([1, 10]), 0.0),
    "delete": lambda x: jnp.delete(x, jnp.arange(2), assume_unique_indices=True),
    "place": lambda x: jnp.place(x, KEYS > 1, x[:3], inplace=False),
    "quantile": lambda x: x * jnp.quantile(KEYS, 1.0),
    "setdiff1d": lambda x: x * jnp.setdiff1d(KEYS, KEYS[:2], size=10),
    "the derivative of a padded write": jax.grad(
        lambda x: jnp.sum(x.at[np.array([1, 12])].set(x[:2]) ** 3)
    ),
    "bincount": lambda x: jnp.bincount(KEYS.astype(int), x, length=10),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", OF_JAX)
def test_the_indices_inside_jax_functions_are_not_reported(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shj.detect_pattern(lambda x: jnp.sum(OF_JAX[name](x) ** 2), X)
    assert not caught
