"""Profile intervals against a closed form, and against TMB's `tmbprofile`."""

import pickle
import threading

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import sparse_hess_jax as shj
from benchmarks import mixed_models
from tests.helpers import assert_close
from tests.laplace.models import ALIKE, GROUPS, Y, exact, fitted, one_way


def twice_the_rise(fit, fn, end, y=Y, bounds=None):
    limit = {"type": "eq", "fun": lambda theta: float(fn(theta)) - end}
    found = scipy.optimize.minimize(
        exact, np.maximum(fit.theta, -2), (y,), "SLSQP", bounds=bounds, constraints=limit, tol=1e-11
    )
    return 2 * (found.fun - fit.value)


FUNCTIONS = {
    "a share of the variance": lambda t: 1 / (1 + jnp.exp(2 * (t[2] - t[1]))),
    "the mean": lambda t: t[0],
    "a deviation": lambda t: jnp.exp(t[1]),
    "a quantile": lambda t: t[0] + 2 * jnp.hypot(jnp.exp(t[1]), jnp.exp(t[2])),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("level", [0.95, 0.5])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_rise_at_each_end_is_the_quantile(name, level):
    fit, fn = fitted()[1], FUNCTIONS[name]
    lower, upper = fit.interval(fn, level)
    assert lower < fn(fit.theta) < upper
    for end in (lower, upper):
        assert_close(twice_the_rise(fit, fn, end), scipy.stats.chi2.ppf(level, 1), 2e-3)


def test_units_change_nothing():
    fit = fitted()[1]
    ends = np.array(fit.interval(lambda theta: theta[0]))
    assert_close(fit.interval(lambda theta: -1e-30 * theta[0]), -1e-30 * ends[::-1], 1e-4)


def test_a_function_may_have_its_least_value_inside():
    fit = fitted()[1]
    centre, (low, _) = float(fit.theta[0]) + 0.1, fit.interval(lambda theta: theta[0])
    lower, upper = fit.interval(lambda theta: (theta[0] - centre) ** 2)
    assert abs(lower) < 1e-6 and upper == pytest.approx((low - centre) ** 2, rel=1e-3)


def test_a_function_may_be_stationary_at_the_estimate():
    fit = fitted()[1]
    low, high = fit.interval(lambda theta: theta[0])
    ends = fit.interval(lambda theta: (theta[0] - fit.theta[0]) ** 2)
    assert_close(ends, [0, ((high - low) / 2) ** 2], 2e-3)


def test_a_variance_of_zero_has_an_open_end_unless_a_bound_closes_it():
    model, quantile = fitted()[0], scipy.stats.chi2.ppf(0.95, 1)
    fit = model.fit(args=(ALIKE,))
    lower, upper = fit.interval(lambda theta: theta[1])
    assert lower == -np.inf
    assert_close(twice_the_rise(fit, lambda theta: theta[1], upper, ALIKE), quantile, 2e-3)
    assert np.isfinite(fit.interval(lambda theta: theta[0] + jnp.exp(theta[1]))).all()
    bounded = model.fit(args=(ALIKE,), bounds=(np.array([-9, -6, -9]), None))
    assert_close(bounded.interval(lambda theta: theta[1]), [-6, upper], 1e-3)


def test_a_bound_on_another_parameter_holds_along_the_profile():
    top = float(fitted()[1].theta[1]) + 0.02
    fit = fitted()[0].fit(bounds=(None, np.array([99, top, 99])))
    for end in fit.interval(lambda theta: theta[0]):
        rise = twice_the_rise(fit, lambda t: t[0], end, bounds=[(-99, 99), (-99, top), (-99, 99)])
        assert_close(rise, scipy.stats.chi2.ppf(0.95, 1), 2e-3)


def test_bad_input_names_its_cause():
    with pytest.raises(TypeError, match="one real number"):
        fitted()[1].interval(lambda theta: theta)
    with pytest.raises(ValueError, match="not finite at the estimates"):
        fitted()[1].interval(lambda theta: jnp.log(-theta[0]))
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted()[1].interval(lambda theta: theta[0], 95)
    with pytest.raises(ValueError, match="needs the maximum"):
        fitted()[0].fit(args=(np.nan * Y,)).interval(lambda theta: theta[0])


@pytest.mark.slow
def test_a_pickled_fit_has_its_model_if_that_can_be_pickled():
    fit, lock = fitted()[1], threading.Lock()
    ends = pickle.loads(pickle.dumps(fit)).interval(lambda theta: theta[0])
    assert_close(ends, fit.interval(lambda theta: theta[0]), 1e-6)
    locked = shj.laplace(lambda *a: lock and one_way(*a), jnp.zeros(GROUPS), jnp.zeros(3), (Y,))
    copy = pickle.loads(pickle.dumps(locked.fit()))
    assert copy.converged
    with pytest.raises(ValueError, match="could not be pickled"):
        copy.interval(lambda theta: theta[0])


# From `benchmarks/tmb_reports.R`, with TMB 1.9.2. It gives NA for the open end.
BY_TMB = {
    "cbpp": {0: (-1.90119, -0.94779), 3: (-2.50076, -0.80076), 4: (-1.06105, 0.09527)},
    "grouseticks": {3: (-3.07575, -1.69385), 4: (-0.65149, 0.05527), 6: (-np.inf, -0.11325)},
}


@pytest.mark.shared
@pytest.mark.parametrize("name", BY_TMB)
def test_against_tmbprofile(name):
    m = mixed_models.MODELS[name]()
    fit = shj.laplace(m.f, m.u0, m.theta0, m.args).fit()
    for k, ends in BY_TMB[name].items():
        np.testing.assert_allclose(fit.interval(lambda theta, k=k: theta[k]), ends, atol=3e-4)
