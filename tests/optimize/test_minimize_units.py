"""`minimize` with variables whose sizes are far from 1, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from tests.helpers import assert_close

# In plain units, this is the nearest point to the target whose elements are not negative and sum
# to at most the budget. The quartic term has the same solution, and misleads any scale that is
# taken far from it.
TARGET, NEAREST = np.array([0.9, 0.5, -0.3, 0.1]), np.array([0.7, 0.3, 0.0, 0.0])


def distance(x, units, weight, budget):
    squares = (x / units - TARGET) ** 2
    return weight * jnp.sum(squares + squares**2)


def excess(x, units, weight, budget):
    return jnp.sum(x / units) - budget


def nearest(units, weight, start=0.1, budget=1.0, **options):
    options |= {"constraints": excess, "limits": (None, 0), "bounds": (0, None)}
    return shj.minimize(distance, start * units, (units, weight, budget), **options)


@settings(max_examples=20)
@given(st.lists(st.integers(-7, 7), min_size=4, max_size=4), st.integers(-10, 2), st.booleans())
def test_each_variable_may_have_its_own_units(powers, power, starts_at_zero):
    units = 10.0 ** np.array(powers)
    result = nearest(units, 10.0**power, 0.0 if starts_at_zero else 0.1)
    assert result.converged, result.message
    assert_close(result.x / units, NEAREST, 1e-4)


def test_multipliers_derivatives_and_reports_are_in_the_users_units():
    units, weight, seen = np.array([1e-5, 1e3, 1e-6, 1e-4]), 1e-9, []
    result = nearest(units, weight, callback=seen.append)
    slopes = 2 * (NEAREST - TARGET) + 4 * (NEAREST - TARGET) ** 3
    assert_close(result.multipliers / weight, -slopes[0], 1e-4)
    assert_close(result.bound_multipliers * units / weight, slopes[0] - slopes, 1e-4)
    assert [int(report.step) for report in seen] == list(range(1, result.steps + 1))
    np.testing.assert_array_equal(seen[-1].x, result.x)
    np.testing.assert_array_equal(result.trace.value, [report.value for report in seen])

    shares = jax.jacfwd(lambda budget: nearest(units, weight, budget=budget).x / units)(1.0)
    assert_close(shares, np.array([0.5, 0.5, 0, 0]), 1e-3)


def test_a_batch_in_mixed_units_gives_what_its_members_do():
    units, weights = np.array([[1.0] * 4, [1e-5] * 4]), np.array([1, 1e-9])
    batch = jax.jit(jax.vmap(nearest))(units, weights)
    assert_close(batch.x / units, np.stack([NEAREST] * 2), 1e-4)
    assert batch.converged.all() and batch.steps[0] == nearest(units[0], 1.0).steps


def test_float32():
    units = np.array([1e-3, 1e2, 1e-3, 1e-2], np.float32)
    with jax.enable_x64(False):
        result = nearest(units, 1e-5)
    assert result.converged and result.x.dtype == np.float32
    assert_close(np.asarray(result.x) / units, NEAREST, 2e-3)


def test_a_limit_far_below_the_tolerance_is_kept():
    pico = 1e-12
    result = shj.minimize(
        lambda x: jnp.sum((x / pico - 3) ** 2),
        np.full(2, pico),
        constraints=jnp.sum,
        limits=(None, 4 * pico),
    )
    assert result.converged
    assert_close(result.x / pico, np.full(2, 2.0), 1e-5)


def test_a_second_run_that_is_cut_short_leaves_the_first_solution():
    units = np.full(4, 1e-5)
    steps = int(nearest(units, 1e-9).steps)
    result = nearest(units, 1e-9, max_steps=steps - 1)
    assert result.converged and result.steps == steps - 1
    assert result.value == distance(result.x, units, 1e-9, 1.0) != result.trace.value[-1]


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("power", [1, 2])
def test_a_solution_at_zero_is_not_chased(start, power):
    result = shj.minimize(lambda x: jnp.sum(x**power), np.full(3, start), bounds=(0, None))
    assert result.converged and result.steps < 45 and result.value < 1e-7


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rising", [jnp.log, jnp.sqrt])
def test_a_slope_that_fades_is_no_minimum(rising, dtype):
    result = shj.minimize(lambda x: -jnp.sum(rising(x)), np.ones(2, dtype), bounds=(0, None))
    # Float32 may run out of range first, and then the line search fails.
    assert result.message == "unbounded" or (dtype == np.float32 and not result.converged)


@pytest.mark.parametrize(("dtype", "price"), [(np.float64, 1e-18), (np.float32, 1e-9)])
def test_a_minimum_beyond_a_long_faint_slope_is_found(dtype, price):
    result = shj.minimize(
        lambda x: jnp.sum(price * x - jnp.log(x)), np.ones(2, dtype), bounds=(0, None)
    )
    assert result.converged
    assert_close(result.x * price, np.ones(2), 1e-3)


def test_a_value_that_nears_a_limit_is_not_unbounded():
    result = shj.minimize(lambda x: jnp.sum(1 / x - 1), np.ones(2), bounds=(0, None))
    assert result.converged and result.value + 2 < 1e-8
