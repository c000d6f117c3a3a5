"""`least_squares` against SciPy, closed forms and published minima."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import sparse_hess_jax as shj
from benchmarks import residuals
from sparse_hess_jax._engine import squares_gradient
from sparse_hess_jax._optimize import memory
from tests.helpers import assert_close, point

RNG = np.random.default_rng(0)
TIMES, START = np.linspace(0, 3, 40), np.array([1.0, 1.0, -0.5])
DATA = 0.5 + 2 * np.exp(-TIMES) + RNG.normal(size=40) * np.where(np.arange(40) % 7 == 3, 1, 0.1)
BOUNDS = np.array([0.7, 0, -5]), np.array([5, 1.7, 0])


def decay(x, data):
    return x[0] + x[1] * jnp.exp(x[2] * TIMES) - data


def by_scipy(r, x0, **options):
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(lambda x: np.array(r(x)), x0, **tolerances, **options)


@pytest.mark.many_cases
@pytest.mark.parametrize("bounds", [BOUNDS, (-np.inf, np.inf)], ids=["bounded", "free"])
@pytest.mark.parametrize("loss", ["huber", "linear", "soft_l1", "cauchy", "arctan"])
def test_each_loss_gives_what_scipy_does(loss, bounds):
    options = {"loss": loss, "f_scale": 0.2, "bounds": bounds}
    expected = by_scipy(lambda x: decay(x, DATA), START, **options)
    result = shj.least_squares(decay, START, (DATA,), **options)
    assert result.converged
    assert_close(result.value, expected.cost, 1e-9)
    assert_close(result.x, expected.x, 1e-5)


@pytest.mark.slow
def test_a_loss_of_ones_own_on_blocks_gives_the_geometric_median():
    corners = np.array([[0.0, 0], [4, 0], [3, 3], [0, 1]])
    result = shj.least_squares(
        lambda x: x - corners, np.array([2.0, 2]), loss=jnp.sqrt, loss_axis=1
    )
    # The median of a convex quadrilateral is where its diagonals cross.
    assert result.converged
    assert_close(result.x, [0.8, 0.8], 1e-4)


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def freudenstein_roth(x):
    return x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]


def narrow_valley(x):
    return 1e4 * (x[1] - x[0] ** 2), 1 - x[0]


# The first four sums of squares are from Moré, Garbow and Hillstrom (1981).
HARD = {
    "large residuals": (brown_dennis, [25, 5, -5, -1], 85822.2),
    "a singular Jacobian at the minimum": (freudenstein_roth, [0.5, -2], 48.9842),
    "Brown's bad scales": (lambda x: (x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2), [1, 1], 0),
    "Powell's bad scales": (lambda x: (1e4 * x.prod() - 1, jnp.exp(-x).sum() - 1.0001), [0, 1], 0),
    "a narrow valley": (narrow_valley, [-1.2, 1], 0),
    "a gauge and an unused variable": (lambda x: x[0] * x[1] - np.array([2, 3]), [1, 5, 7], 0.5),
    "a start on a maximum": (lambda x: x**2 - 1, [0, 0], 0),
    "steps that leave the domain": (lambda x: jnp.log(x) + 5, [10], 0),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", HARD)
def test_known_minima(name):
    r, start, least = HARD[name]
    result = shj.least_squares(r, np.array(start, float))
    assert result.converged and result.steps < 250
    assert 2 * result.value == pytest.approx(least, rel=2e-6, abs=1e-20)


@pytest.mark.slow
def test_a_run_that_ends_during_a_leap_returns_its_best_point():
    start = np.array([-1.2, 1])
    values = shj.least_squares(narrow_valley, start, max_steps=20).trace.value
    leap = 1 + int(np.argmax(np.diff(values) > 0))
    result = shj.least_squares(narrow_valley, start, max_steps=leap + 1)
    assert values[leap] > values[leap - 1] and result.message == "step limit"
    assert_close(result.value, values[leap - 1])
    assert_close(np.sum(np.square(narrow_valley(result.x))) / 2, result.value)


@pytest.mark.many_cases
@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1e6), ("float64", 1e40)])
def test_units_change_nothing(dtype, unit):
    units, data = np.array([unit, 1, 1 / unit], dtype), DATA.astype(dtype)
    result = shj.least_squares(lambda x: decay(x * units, data) / unit, START.astype(dtype) / units)
    assert result.converged and result.x.dtype == result.value.dtype == dtype
    assert_close(result.x * units, by_scipy(lambda x: decay(x, DATA), START).x, 1e-4)


def test_a_variable_that_runs_off_onto_a_plateau_is_no_solution():
    t = np.arange(1, 11) / 10

    def box(x):
        return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))

    result = shj.least_squares(box, np.array([0.0, 400, 200]))
    assert result.x[1] > 1e10 and result.value > 0.03 and not result.converged


@pytest.mark.slow
def test_large_residuals_that_curve_a_few_variables_do_not_slow_the_others():
    def r(x):
        waves = jnp.arctan(jnp.sin((np.arange(1, 1001) % 100) * x[1:-1]))
        return waves - 0.05 * (x[:-2] + x[1:-1] + x[2:])

    result = shj.least_squares(r, jnp.ones(1002).at[jnp.array([0, -1])].set(0))
    polished = shj.newton(lambda x: jnp.sum(r(x) ** 2) / 2, result.x)
    assert result.converged and result.steps < 60
    assert result.value > 1 and result.value == pytest.approx(float(polished.value), rel=1e-5)


@pytest.mark.slow
def test_a_kink_is_not_called_a_minimum():
    def r(x):
        return 1 + jnp.abs(x[0] - x[1] ** 2) + 0.01 * (x[1] - 5) ** 2

    result = shj.least_squares(r, np.array([3.0, 1]), max_steps=50)
    assert not result.converged or result.value == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_derivatives_use_the_exact_hessian(solver):
    def cost(x, data, scale):
        return scale**2 * jnp.log1p((decay(x, data) / scale) ** 2).sum() / 2

    def solution(data, scale):
        options = {"loss": "cauchy", "f_scale": scale, "ftol": 0, "solver": solver}
        return shj.least_squares(decay, START, (data,), **options).x

    x = solution(DATA, 0.2)
    mixed = jax.jacfwd(jax.grad(cost), (1, 2))(x, DATA, 0.2)
    for found, part in zip(jax.jit(jax.jacrev(solution, (0, 1)))(DATA, 0.2), mixed, strict=True):
        assert_close(found, -np.linalg.solve(jax.hessian(cost)(x, DATA, 0.2), part), 1e-7)


@pytest.mark.slow
def test_derivatives_by_bounds_and_where_the_jacobian_vanishes():
    def solution(centre, upper):
        def r(x):
            return (x[0] - centre) ** 2 + 1, x[1] - 3

        return shj.least_squares(r, jnp.zeros(3), bounds=(-9, upper)).x

    assert_close(np.array(jax.jacrev(solution, (0, 1))(0.0, 1.0)), np.eye(2, 3))


@pytest.mark.slow
def test_newton_takes_the_engine_and_differentiates_exactly():
    def cost(x, data):
        return jnp.sum(decay(x, data) ** 2) / 2

    engine = shj.prepare_gauss_newton(decay, START, (DATA,))

    def moved(**options):
        return jax.jvp(lambda d: shj.newton(cost, START, (d,), **options).x, (DATA,), (point(40),))

    for found, expected in zip(moved(hessian=engine), moved(), strict=True):
        assert_close(found, expected, 1e-6)


@pytest.mark.slow
def test_a_batch_with_a_member_that_is_not_finite():
    batch = np.stack([DATA, 2 * DATA, np.nan * DATA])
    results = jax.jit(jax.vmap(lambda data: shj.least_squares(decay, START, (data,))))(batch)
    assert results.status.tolist() == [0, 0, 3]
    assert_close(results.x[1], results.x[0] * np.array([2, 2, 1]), 1e-5)


@pytest.mark.slow
def test_kernels_for_the_gradient_of_a_large_problem(monkeypatch):
    monkeypatch.setattr(squares_gradient, "_MANY_ENTRIES", 0)
    edges, truth = RNG.integers(1, 300, (2, 3_000)), point(300)

    def r(x, edges, data):
        return jnp.sinh(x[edges[0]] - x[edges[1]]) - data

    args = edges, r(truth, edges, 0)
    result = shj.least_squares(r, jnp.zeros(300), args, loss="soft_l1")
    assert memory._memories[0].preparation.flat_objective.slopes is not None
    assert result.converged and result.x[0] == 0
    assert_close(np.diff(result.x[1:]), np.diff(truth[1:]), 1e-9)
    assert (
        shj.least_squares(r, jnp.zeros(300), (edges[::-1], -args[1]), loss="soft_l1").value < 1e-20
    )


def test_other_data_and_scales_prepare_nothing_and_keep_nothing():
    class Model:
        def misfits(self, x, data):
            return decay(x, data)

    model, reports = Model(), []
    shj.least_squares(model.misfits, START, (DATA,), loss="huber")
    first, watched = memory._memories[0], weakref.ref(model)
    options = {"loss": "huber", "f_scale": 3, "callback": reports.append}
    result = shj.least_squares(model.misfits, START, (2 * DATA,), **options)
    assert memory._memories[0] is first and len(reports) == result.steps > 0
    del model
    gc.collect()
    assert watched() is None


@pytest.mark.slow
def test_gtol_bounds_the_gradient():
    result = shj.least_squares(decay, START, (DATA,), gtol=1e-11)
    gradient = jax.grad(lambda x: jnp.sum(decay(x, DATA) ** 2) / 2)(result.x)
    assert result.converged and np.linalg.norm(gradient) <= 2e-11


@pytest.mark.parametrize(
    ("r", "options", "kind", "words"),
    [
        (lambda x: {"logs": jnp.log(x)}, {}, ValueError, r"\['logs'\] are not finite at \[2\]"),
        (lambda x: x[:0], {}, ValueError, "no residuals"),
        (lambda x: 1j * x, {}, TypeError, "real and imaginary parts"),
        (lambda x: x, {"ftol": -1}, ValueError, "ftol must be"),
        (lambda x: x, {"bounds": (1, 0)}, ValueError, "no value"),
    ],
)
def test_bad_input_names_its_cause(r, options, kind, words):
    with pytest.raises(kind, match=words):
        shj.least_squares(r, START, **options)


@pytest.mark.shared
@pytest.mark.parametrize("name", residuals.PROBLEMS)
def test_public_problems_reach_their_known_values(name):
    r, x0, args, value = residuals.PROBLEMS[name]()
    result = shj.least_squares(r, x0, args)
    assert result.converged and result.value == pytest.approx(value, rel=1e-3)
