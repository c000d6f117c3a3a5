import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sparse_hess_jax._engine.guard import nan_unless_equal
from sparse_hess_jax._engine.routes.pinned import narrowed

VALUES = jnp.arange(3.0)


@pytest.mark.parametrize("size", [5, 10_007])
def test_any_one_index_that_differs_is_seen(size):
    indices = np.arange(size) % 200
    places = np.unique(np.append(np.arange(0, size, 89), size - 1))
    # The narrow copy must not make 256 more look the same.
    given = indices + 256 * (np.arange(size) == np.append(places, -1)[:, None])
    found = jax.jit(jax.vmap(lambda own: nan_unless_equal(VALUES, [(own, narrowed(indices))])))(
        given
    )
    assert np.isnan(found[:-1]).all()
    np.testing.assert_array_equal(found[-1], VALUES)


def test_derivatives_are_spoiled_too():
    def total(values, given):
        return nan_unless_equal(values**3, [(given, np.arange(4))]).sum()

    for order, expected in [(jax.grad, 3 * VALUES**2), (jax.hessian, np.diag(6 * VALUES))]:
        derivative = jax.jit(order(total))
        np.testing.assert_array_equal(derivative(VALUES, np.arange(4)), expected)
        assert np.isnan(derivative(VALUES, np.ones(4, int))).all()


@pytest.mark.parametrize("ends", [(0, 255), (-1, 128), (-(2**40), 3), (-1, 2**63 - 1), (0, 2**31)])
def test_narrowing_keeps_every_value(ends):
    assert narrowed(np.array(ends)).tolist() == list(ends)
