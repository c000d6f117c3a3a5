"""The default stop: at the minimum whatever the units, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import assert_close, point
from tests.optimize.objectives import bowl, minimizer, rosenbrock

N = 20
MIXED = 10.0 ** np.random.default_rng(0).uniform(-6, 6, N)


def quartic(x):
    return jnp.sum((x - 1) ** 4) + jnp.sum(jnp.diff(x) ** 4)


def wells(x):
    return jnp.sum((x**2 - 1) ** 2) + 5 * jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.many_cases
@pytest.mark.parametrize("g", [bowl, rosenbrock, quartic, wells])
def test_units_and_constants_change_nothing(g):
    def f(x, scale, units, constant):
        return scale * g(x / units) + constant

    ones, start = jnp.ones(N), 0.3 + 0.1 * point(N)
    run = minimizer(f, start, 1.0, ones, 0.0)
    cases = [(1.0, ones, constant) for constant in (0.0, -1e6, 1e12, 1e30)]
    cases += [(scale, ones, 0.0) for scale in (1e-60, 1e-12, 1e12, 1e60)]
    cases += [(1.0, units, 0.0) for units in (1e-12 * ones, 1e12 * ones, jnp.asarray(MIXED))]
    for args in cases:
        result = run(start * args[1], args)
        assert result.converged, (args, result.message)
        assert_close(result.x / args[1], ones, 1e-9)


@pytest.mark.slow
def test_large_counts_in_float32_and_a_warm_start():
    def f(u, counts, weight):
        return jnp.sum(jnp.exp(u) - counts * u) + weight * jnp.sum(jnp.diff(u) ** 2)

    with jax.enable_x64(False):
        start = jnp.full(2_000, 8.0)
        run = minimizer(f, start, start, 1.0)
        for mean in (3.0, 3e3, 3e7):
            counts = jnp.asarray(np.random.default_rng(0).poisson(mean, 2_000) + 1, float)
            result = run(start, (counts, 0.0))
            assert result.converged
            np.testing.assert_allclose(result.x, np.log(counts), atol=1e-4)
            again = run(result.x, (counts, 0.0))
            assert again.converged and again.steps <= 2


@pytest.mark.slow
def test_a_mean_loss_in_float32_does_not_stop_at_its_start():
    with jax.enable_x64(False):
        y = 0.1 * jnp.sin(jnp.arange(100_000.0))
        result = shj.newton(lambda x: jnp.mean((x - y) ** 2), jnp.zeros(100_000))
    assert result.converged
    np.testing.assert_allclose(result.x, y, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "weight", "tolerance"), [("float64", 1e10, 1e-5), ("float32", 3e3, 2e-5)]
)
def test_stiff_smoothers(dtype, weight, tolerance):
    n = 500
    y = (1_000 + np.sin(np.linspace(0, 6, n))).astype(dtype)

    def f(u):
        return jnp.sum((u - y) ** 2) + weight * jnp.sum(jnp.diff(u, 2) ** 2)

    # At this start the gradient is already below what rounding u could make it.
    result = shj.newton(f, jnp.full(n, 1_000, dtype))
    bend = sp.csc_array(np.diff(np.eye(n), 2, axis=0))
    wave = scipy.sparse.linalg.spsolve(sp.eye_array(n) + weight * bend.T @ bend, y - 1_000.0)
    assert result.converged and result.steps <= 6
    assert_close(np.asarray(result.x, float), 1_000 + wave, tolerance / 100)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["band", "bordered"])
def test_minima_at_zero_degenerate_or_not(name):
    w = workloads.SMALL[name]()
    result = shj.newton(w.f, w.x, w.args)
    assert result.converged and result.steps < 100 and 0 <= result.value < 1e-40


@pytest.mark.slow
def test_a_solid_whose_energy_cancels_at_rest_and_under_a_small_load():
    w = workloads.SMALL["solid"]()
    load, rest = point(w.x.size), jnp.zeros(w.x.size)

    def f(x, size):
        return w.f(x, w.args[0], w.args[1] * np.pi / 3) - size * load @ x

    run = minimizer(f, rest, 0.0)
    stiffness = jax.jit(jax.hessian(f))(rest, 0.0)
    for start, size in [(rest, 0.0), (w.x, 0.0), (rest, 1e-6), (rest, 1e-9), (w.x, 1e-9)]:
        result = run(start, (size,))
        assert result.converged, (size, result.message)
        linear = size * np.linalg.solve(stiffness, load)
        np.testing.assert_allclose(result.x, linear, atol=1e-12 + 1e-3 * abs(linear).max())


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_small_increments_of_load_in_float32_where_the_value_is_mostly_noise(gtol):
    with jax.enable_x64(False):
        w = workloads.SMALL["solid"]()
        load, x = point(w.x.size), w.x

        def f(x, size):
            return w.f(x, *w.args) - size * load @ x

        run, slope = minimizer(f, x, 0.0, gtol=gtol), jax.jit(jax.grad(f))
        for size in np.arange(20) * 1e-5:
            result = run(x, (float(size),))
            x = result.x
            assert result.converged and jnp.linalg.norm(slope(x, size)) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("steepness", [1e2, 1e4, 1e6])
def test_a_steep_wall_is_not_taken_for_noise(steepness):
    def f(x):
        return jnp.sum((x - 5) ** 2 + 100 * jax.nn.sigmoid(steepness * (x - 1)))

    result = shj.newton(f, jnp.zeros(1))
    assert result.converged and 0.9 < result.x[0] < 1


@pytest.mark.slow
def test_a_minimum_twenty_decades_below_the_start():
    result = shj.newton(lambda x: jnp.sum(x - 1e-20 * jnp.log(x)), jnp.ones(3))
    assert result.converged
    np.testing.assert_allclose(result.x, 1e-20, rtol=1e-12)


@pytest.mark.slow
def test_a_minimum_that_is_not_unique():
    gaps = point(N - 1)
    result = shj.newton(lambda x: jnp.sum(jnp.cosh(jnp.diff(x) - gaps)), jnp.zeros(N))
    assert result.converged
    assert_close(jnp.diff(result.x), gaps, 1e-9)


def lasso(x):
    return jnp.sum((x - point(N)) ** 2 + 4 * jnp.diff(x, append=0) ** 2 + 3 * jnp.abs(x))


def rippled_slope(x):
    return jnp.sum(x) + jnp.sum(jnp.cos(2 * x[1:-1] - x[0] - x[-1])) / 2


@pytest.mark.slow
@pytest.mark.parametrize("f", [lasso, rippled_slope, jnp.sum])
def test_kinks_and_endless_slopes_are_not_minima(f):
    assert not shj.newton(f, point(N, 1), max_steps=500).converged


@pytest.mark.slow
def test_a_gtol_below_rounding_fails_soon():
    result = shj.newton(lambda x: 1e20 * bowl(x, point(N)), jnp.zeros(N), gtol=1e-6)
    assert result.message == "line search failed" and result.steps < 30


def quartic_and_square(x):
    return jnp.sum((x - 2) ** 4 + (x - 2) ** 2) + jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "starts"), [("float64", (1e12, 1e18, -1e18, 1e40)), ("float32", (1e5, 1e8, -1e9))]
)
def test_a_far_start_ends_at_the_minimum(dtype, starts):
    def f(x, unit):
        return quartic_and_square(x / unit)

    shape, one = np.linspace(0.5, 1.5, N, dtype=dtype), np.ones((), dtype)
    run = minimizer(f, shape, one, max_steps=400)
    for start in starts:
        for unit in (one, one / abs(start)):
            result = run(start * unit * shape, (unit,))
            assert result.converged, (start, unit)
            np.testing.assert_allclose(result.x / unit, 2, rtol=1e-5)


@pytest.mark.slow
def test_a_far_start_makes_neither_a_kink_nor_a_barrier_pass_for_a_minimum():
    assert not shj.newton(lasso, 1e12 * point(N, 1), max_steps=500).converged
    result = shj.newton(lambda x: jnp.sum(x**4 + x - 1e-20 * jnp.log(x)), jnp.full(3, 1e6))
    assert result.converged
    np.testing.assert_allclose(result.x, 1e-20, rtol=1e-12)


WITHOUT_MINIMUM = {
    "exp": lambda x: jnp.exp(-x),
    "slow exp and a constant": lambda x: 5 + jnp.exp(-x / 100),
    "logistic loss": lambda x: jax.nn.softplus(-3 * x),
    "tanh": lambda x: -jnp.tanh(x),
    "bell": lambda x: jnp.exp(-(x**2)),
    "inverse": lambda x: x**-2,
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", WITHOUT_MINIMUM)
def test_a_variable_that_runs_off_to_infinity_has_not_converged(name, dtype):
    centre = point(N).astype(dtype)

    def f(x, weight):
        return WITHOUT_MINIMUM[name](x[0]) + weight * bowl(x[1:], centre)

    start, one = jnp.ones(N + 1, dtype), np.ones((), dtype)
    run = minimizer(f, start, one, max_steps=2_000)
    for weight in (0 * one, one):
        assert run(start, (weight,)).message in ("line search failed", "step limit")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_flat_minima_and_far_minima_have_converged(dtype):
    def f(x):
        flat = jax.nn.relu(5 - x[0]) ** 2 + jax.nn.relu(5 - x[1]) ** 3 + x[2] ** 6 + (x[3] - 2) ** 8
        return flat + jnp.exp(-x[4]) + 1e-12 * x[4] ** 2

    assert shj.newton(f, jnp.ones(5, dtype)).converged


@pytest.mark.slow
def test_zeros_beside_variables_that_rounding_keeps_from_their_minimum():
    """No float is a multiple of pi, and the steps towards one pull at the variables near zero."""
    n = 200
    terms = (np.outer([1, 2, 3, 5, 7, 11], np.arange(1, n + 1)) - 1) % n

    def f(x):
        return jnp.sum(np.arange(1, n + 1) * (jnp.sin(x)[terms].sum(0) + 6 * jnp.sin(x)) ** 2)

    minimum = np.where(np.arange(n) % 7 == 0, np.pi, 0)
    result = shj.newton(f, minimum + 0.01 * point(n))
    assert result.converged, result.message
    np.testing.assert_allclose(result.x, minimum, atol=1e-11)


@pytest.mark.slow
def test_a_hessian_that_is_singular_to_within_rounding_still_gives_full_steps():
    # The condition number of a beam grows as the fourth power of its length.
    n = 7_000
    wanted = np.linspace(0, 1, n) ** 2

    def f(x):
        return jnp.sum(jnp.diff(x - wanted, 2, prepend=jnp.zeros(2)) ** 2)

    hess = shj.prepare_hessian(f, wanted)
    assert jnp.isnan(shj.logdet(hess, hess(wanted)))
    result = shj.newton(f, np.zeros(n), hessian=hess)
    assert result.converged, result.message
    np.testing.assert_allclose(result.x, wanted, atol=1e-9)
