import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import assert_close, point
from tests.optimize.objectives import minimizer


def strut(w, load, scale=1.0):
    """It buckles above a load of 1."""
    critical = 4 * np.sin(np.pi / (2 * (w.size + 1))) ** 2
    stretch = jnp.sum(jnp.diff(w, prepend=0, append=0) ** 2)
    return scale * (stretch + critical * jnp.sum(w**4 - load * w**2))


@pytest.mark.many_cases
@pytest.mark.parametrize(
    ("n", "options"), [(300, {}), (300, {"gtol": 1e-12}), (1_000, {"solver": "cg"})]
)
def test_a_straight_strut_buckles_only_past_its_critical_load(n, options):
    straight = jnp.zeros(n)
    run = minimizer(strut, straight, 1.0, 1.0, **options)
    stable = run(straight, (0.95, 1.0))
    assert stable.converged and stable.steps == 0
    for scale in (1e-3, 1.0):
        result = run(straight, (1.05, scale))
        assert result.converged
        # One sine wave, of the height that Galerkin's method gives.
        wave = np.sqrt(0.05 * 2 / 3) * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
        assert_close(abs(result.x), wave, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_a_symmetric_path_that_leads_from_convex_ground_to_a_saddle(gtol):
    def f(z):
        x, y = z[:10], z[10:]
        return jnp.sum((x - 1) ** 2 + y**2 * (1 - 2 * x) + 2 * y**4)

    result = shj.newton(f, jnp.zeros(20), gtol=gtol)
    assert result.converged
    assert_close(abs(result.x), np.repeat([1.5, 0.5**0.5], 10), 1e-7)


@pytest.mark.slow
def test_a_factorization_from_zeros_whose_diagonal_is_zero_too():
    table = np.asarray(point(30)).reshape(6, 5)
    result = shj.newton(lambda x: jnp.sum((jnp.outer(x[:6], x[6:]) - table) ** 2), jnp.zeros(11))
    assert result.converged
    assert_close(result.value, np.sum(np.linalg.svd(table)[1][1:] ** 2))


@pytest.mark.slow
def test_a_saddle_with_no_steps_left_is_not_converged_but_a_flat_minimum_is():
    def f(x, bend):
        return jnp.sum(x**4 + bend * x**2)

    bends = jnp.array([-1.0, 0.0, 1.0])
    results = jax.vmap(lambda bend: shj.newton(f, jnp.zeros(3), (bend,), max_steps=0))(bends)
    np.testing.assert_array_equal(results.status, [1, 0, 0])
