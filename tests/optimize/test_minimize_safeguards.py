"""Problems on which `minimize` needs its safeguards."""

import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import constrained
from benchmarks.constrained import Problem, trapezoid_defects
from benchmarks.nonlinear_program import minimized
from sparse_hess_jax._optimize.interior import line_search
from tests.helpers import assert_close
from tests.optimize.constrained_problems import FREE, solved


def glider(steps):
    """COPS's hang glider. It starts on the bound of its position, and the guess is far off."""

    def c(z):
        (x, _, across, up), lift = z["state"].T, z["lift"]
        distance = (x / 100 - 2.5) ** 2
        rise = up - 2.5 * (1 - distance) * jnp.exp(-distance)
        force, drag = 0.0791 * jnp.hypot(across, rise), 0.034 + 0.069662 * lift**2
        pushes = (
            force * (-lift * rise - drag * across),
            force * (lift * across - drag * rise) - 9.81,
        )
        rates = jnp.stack([across, up, *pushes], axis=1)
        ends = z["state"][0] - first, z["state"][-1, 1:] - first[1:] + np.array([100, 0, 0])
        return trapezoid_defects(z["state"], rates, z["time"] / steps), ends

    first, t = np.array([0, 1000, 13.23, -1.288]), np.linspace(0, 1, steps + 1)
    x0 = {"lift": 0.7 + 0 * t, "state": first + np.outer(t, [13.23, -100, 0, 0]), "time": 1.0}
    least = np.tile([0, -np.inf, 0, -np.inf], (steps + 1, 1))
    bounds = (
        {"lift": 0 * t, "state": least, "time": 0.0},
        {"lift": 1.4 + 0 * t, "state": np.full_like(least, np.inf), "time": np.inf},
    )
    return Problem(lambda z: -z["state"][-1, 0], x0, (), bounds, c, (0.0, 0.0), np.nan)


@pytest.mark.slow
def test_a_flight_that_needs_restoration_and_has_no_interior():
    """The range is Ipopt's. Other local solutions lie within a thousandth of it."""
    result = solved(glider(200))
    assert abs(result.value / -1248.81 - 1) < 1e-3 and result.steps < 600


@pytest.mark.parametrize("bound", [0.0, 1e3])
def test_equations_that_hold_many_variables_on_their_bounds(bound):
    def f(x):
        return jnp.sum((x - bound - 1) ** 2) + jnp.sum(jnp.diff(x) ** 2)

    def c(x):
        return x[::2] - bound

    problem = Problem(f, np.full(801, bound + 1), (), (bound, np.inf), c, (0.0, 0.0), np.nan)
    assert_close(solved(problem).x[1::2] - bound, np.full(400, 1 / 3), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [800, 1_600])
def test_a_finer_grid_takes_no_more_steps(steps):
    result = solved(constrained.chain(steps))
    assert abs(result.value / 5.0685 - 1) < 1e-5 and result.steps < 15


def test_many_active_bounds_do_not_add_up_to_an_error_in_the_value():
    result = shj.minimize(jnp.mean, np.ones(5_000), bounds=(0, None))
    assert result.converged and 0 < result.value < 1e-6


@pytest.mark.shared
def test_an_overloaded_grid_is_soon_found_infeasible():
    """Ipopt says the same after 120 steps."""
    problem = constrained.PROBLEMS["case118_ieee"]()
    result = minimized(problem._replace(args=(1.3 * problem.args[0],)))
    assert result.status == 4 and result.steps < 300


def test_trial_points_where_the_objective_is_nan():
    def f(x):
        return jnp.sum(x - jnp.log(x))

    result = solved(Problem(f, np.array([30.0, 50]), (), FREE, jnp.diff, (0.0, 0.0), 0))
    assert_close(result.x, np.ones(2), 1e-7)
    assert result.trace.step_length[0] < 1
    assert shj.minimize(f, -np.ones(2), constraints=jnp.diff).message == "non-finite"


def test_negative_curvature_leads_to_a_minimum_and_not_to_the_nearest_maximum():
    def f(x):
        return -jnp.sum(jnp.array([1, 2, 3]) * x**2)

    x0 = np.array([1, 0.01, 0.01])
    assert_close(solved(Problem(f, x0, (), FREE, lambda x: x @ x, (1.0, 1.0), 0)).value, -3, 1e-8)


def test_corrections_keep_whole_steps_in_the_example_of_maratos(monkeypatch):
    def lengths():
        x0 = np.array([np.cos(0.01), np.sin(0.01)])
        problem = Problem(
            lambda x: 2 * (x @ x - 1) - x[0], x0, (), FREE, lambda x: x @ x, (1.0, 1.0), 0
        )
        return solved(problem, max_steps=next(counts)).trace.step_length

    # Another `max_steps` makes another program, which sees the patch.
    counts = iter((50, 51))
    assert lengths().min() == 1
    monkeypatch.setattr(line_search, "_CORRECTED_SHARE", 0)
    monkeypatch.setattr(line_search, "computed_if", lambda _, __, plain: plain)
    assert lengths().min() < 1


def test_restoration_solves_the_example_of_waechter_and_biegler():
    """No method that only follows the linearized constraints reaches the feasible set from here."""

    def c(x):
        return jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5])

    bounds = np.array([-np.inf, 0, 0]), np.inf
    problem = Problem(lambda x: x[0], np.array([-2.0, 3, 1]), (), bounds, c, (0.0, 0.0), 1)
    assert_close(solved(problem).x, [1, 0, 0.5], 1e-7)


def test_a_start_at_the_centre_of_a_sphere():
    def f(x):
        return jnp.sum(jnp.array([1, 2, 3]) * x**2)

    problem = Problem(f, np.zeros(3), (), FREE, lambda x: x @ x, (3.0, 3.0), 3)
    assert_close(solved(problem).value, 3, 1e-8)
