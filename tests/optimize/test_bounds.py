import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy

import sparse_hess_jax as shj
from tests.helpers import assert_close, point
from tests.optimize.objectives import bowl, minimizer, tether

N = 30


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"solver": "cg", "gtol": 1e-9}])
def test_bounded_least_squares_match_scipy(options):
    def f(x, matrix, b):
        return jnp.sum((jnp.sum(matrix * jnp.stack([x, jnp.roll(x, 1)]), axis=0) - b) ** 2) + x @ x

    run = minimizer(f, point(N), jnp.ones((2, N)), point(N), **options)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        matrix, b = 5 * rng.normal(size=(2, N)), 5 * rng.normal(size=N)
        lower, upper = np.sort(rng.normal(size=(2, N)), axis=0)
        lower[::3], upper[::4] = -np.inf, np.inf
        result = run(3 * point(N, seed), (matrix, b), bounds=(lower, upper))
        dense = np.diag(matrix[0]) + matrix[1][:, None] * np.roll(np.eye(N), 1, axis=0)
        system = np.vstack([dense, np.eye(N)]), np.append(b, np.zeros(N))
        expected = scipy.optimize.lsq_linear(*system, (lower, upper), method="bvls", tol=1e-14)
        assert result.converged
        assert_close(result.x, expected.x, 1e-8)
        np.testing.assert_array_equal(
            (result.x == lower) | (result.x == upper), expected.active_mask != 0
        )


@pytest.mark.slow
def test_a_string_on_a_floor_has_its_closed_form():
    n = 199
    t = np.arange(1, n + 1) / (n + 1)

    def f(u):
        return (n + 1) * jnp.sum(jnp.diff(u, prepend=0, append=0) ** 2) / 2 + jnp.sum(u) / (n + 1)

    result = shj.newton(f, jnp.zeros(n), bounds=(-(0.25**2) / 2, jnp.inf))
    free = np.maximum(0.25 - np.minimum(t, 1 - t), 0)
    assert result.converged
    assert_close(result.x, (free**2 - 0.25**2) / 2, 1e-9)


@pytest.mark.slow
def test_the_objective_is_never_called_outside_even_where_its_curvature_is_infinite():
    seen, pulls = [], jnp.array([-1.0, 3.0, 0.3, 30.0])

    def f(x):
        return jnp.sum(x**1.5 - pulls * x)

    def watched(x):
        jax.debug.callback(seen.append, x)
        return f(x)

    run = minimizer(f, jnp.ones(4), bounds=(0, 100))
    for start in (-5.0, 1e3):
        result = shj.newton(watched, jnp.full(4, start), **run.keywords)
        assert result.converged
        assert_close(result.x, [0, 4, 0.04, 100])
    jax.effects_barrier()
    assert np.min(seen) == 0 and np.max(seen) == 100


@pytest.mark.slow
def test_linear_and_concave_objectives_end_in_a_corner():
    def f(x, slope, bend):
        return jnp.sum(slope * x - bend * x**2)

    run = minimizer(f, jnp.zeros(N), point(N), 1.0, bounds=(0.0, 2.0))
    for start, slope, bend, corner in [
        (1.0, point(N), 0.0, 2.0 * (point(N) < 0)),
        (0.0, 0 * point(N), 1.0, np.full(N, 2)),
        (2.0, 4 + 0 * point(N), 1.0, np.zeros(N)),
    ]:
        result = run(jnp.full(N, start, float), (slope, bend))
        assert result.converged
        np.testing.assert_array_equal(result.x, corner)


@pytest.mark.slow
def test_derivatives_in_arguments_and_bounds_match_differences():
    run = minimizer(tether, point(N), point(N))
    given = jnp.exp(point(N)), -0.2 + 0.01 * point(N, 1), 0.4

    @jax.jit
    def solution(pull, lower, upper):
        result = run(point(N), (pull,), bounds=(lower, upper))
        return jnp.append(result.x, result.value)

    x = solution(*given)[:-1]
    assert (x == given[1]).any() and (x == given[2]).any()
    jacobians = jax.jit(jax.jacrev(solution, (0, 1, 2)))(*given)
    for k, change in enumerate([point(N, 2), point(N, 3), 1.0]):
        ahead, back = (
            solution(*given[:k], given[k] + h * change, *given[k + 1 :]) for h in (1e-6, -1e-6)
        )
        assert_close(np.dot(jacobians[k], change), (ahead - back) / 2e-6, 1e-7)
    assert np.isnan(solution(given[0], given[1], -1.0)).any()


@pytest.mark.slow
def test_bounds_as_pytrees_with_fixed_variables():
    def f(x):
        return bowl(x["a"].ravel()) + (x["b"] - 5) ** 2 + jnp.sum((x["c"] - 5) ** 2)

    start = {"a": jnp.zeros((2, 2)), "b": 0.0, "c": jnp.zeros(2)}
    lower = {"a": -jnp.inf, "b": 7.0, "c": None}
    upper = {"a": jnp.full((2, 2), 0.5), "b": 7.0, "c": jnp.array([1, jnp.inf])}
    result = shj.newton(f, start, bounds=(lower, upper))
    expected = {"a": upper["a"], "b": 7.0, "c": jnp.array([1.0, 5.0])}
    chex.assert_trees_all_close(result.x, expected)


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        ((1, 0), ValueError, "variable 0 no value"),
        ((jnp.array([0, jnp.nan, 0]), 1), ValueError, "variable 1 no value"),
        ((jnp.inf, jnp.inf), ValueError, "no value"),
        ((jnp.zeros(4), 1), ValueError, "pytree like x"),
        (({"a": 0}, 1), ValueError, "pytree like x"),
        ([(0, 1)] * 3, TypeError, "one pair"),
    ],
)
def test_bad_bounds(bounds, error, words):
    with pytest.raises(error, match=words):
        shj.newton(bowl, jnp.zeros(3), bounds=bounds)


def test_a_list_of_two_pairs_is_not_taken_for_the_two_sides():
    with pytest.raises(TypeError, match="a pair for each variable"):
        shj.newton(bowl, jnp.zeros(2), bounds=[(0, 1), (2, 3)])


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_slope_that_a_huge_value_hides_is_followed_to_its_bound(gtol):
    def f(x):
        return x[0] + 1e3 * jnp.sum((x[1:] - 1) ** 2) + 1e20

    result = shj.newton(f, jnp.zeros(5), bounds=(-1e5, 1e6), gtol=gtol)
    assert result.converged and result.x[0] == -1e5


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("gtol", [None, 1e-5])
def test_rates_of_which_one_lies_where_its_slope_is_nan(dtype, gtol):
    counts = np.arange(40, dtype=dtype)

    def f(rate, exposure):
        return jnp.sum(exposure * rate - xlogy(counts, exposure * rate))

    def fitted(exposure):
        return shj.newton(f, np.ones(40, dtype), (exposure,), bounds=(0, np.inf), gtol=gtol).x

    rates, slopes = jax.jvp(fitted, [np.array(2, dtype)], [np.array(1, dtype)])
    assert rates[0] == 0
    np.testing.assert_allclose(rates, counts / 2, rtol=1e-4)
    np.testing.assert_allclose(slopes, -counts / 4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["kernels", "coloring"])
def test_an_infinite_slope_holds_a_variable_on_either_bound(route):
    def f(x, weight):
        ends = weight * (jnp.sqrt(x[0]) * (1 + x[1]) + jnp.sqrt(3 - x[2]))
        return ends + (x[1] - weight) ** 2 + (x[0] - 0.1) ** 2

    start, bounds = jnp.array([0.01, 1, 2.9]), (0, 3)
    hess = shj.prepare_hessian(f, start, (2.0,), route=route)

    def total(weight):
        result = shj.newton(f, start, (weight,), bounds=bounds, hessian=hess)
        return result.x.sum(), result

    slope, result = jax.grad(total, has_aux=True)(2.0)
    assert result.converged
    np.testing.assert_allclose([*result.x, result.value, slope], [0, 2, 3, 0.01, 1])


@pytest.mark.slow
def test_a_variable_leaves_a_bound_from_which_f_falls_infinitely_steeply():
    def f(x, prices):
        return jnp.sum(xlogy(x[:3], x[:3]) + prices * x[:3]) + (jnp.sqrt(x[3]) - 2) ** 2

    prices = np.array([-2.0, 1, 12])
    run = minimizer(f, jnp.ones(4), prices, bounds=(0, jnp.inf))
    for start in (0.0, -1.0, 50.0):
        result = run(jnp.full(4, start), (prices,))
        assert result.converged
        np.testing.assert_allclose(result.x, [*np.exp(-1 - prices), 4])


def test_equal_bounds_may_fix_a_variable_where_its_slope_is_infinite():
    upper = np.array([0.0, 4, 4, 4])
    result = shj.newton(lambda x: jnp.sum((jnp.sqrt(x) - 1) ** 2), upper / 8, bounds=(0, upper))
    assert result.converged
    np.testing.assert_allclose(result.x, [0, 1, 1, 1])
