"""`fixed`, `bounds`, `args` and `errors`, against SciPy on a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from tests.helpers import assert_close
from tests.laplace.models import ALIKE, EACH, GROUPS, Y, exact, fitted, one_way


def least(lower, upper, y=Y):
    bounds, options = scipy.optimize.Bounds(lower, upper), {"ftol": 1e-15, "gtol": 1e-9}
    start = np.clip([y.mean(), 0, 0], lower, upper)
    return scipy.optimize.minimize(exact, start, (y,), bounds=bounds, options=options)


def test_a_fixed_parameter_stays_and_is_not_counted():
    model, whole = fitted()
    fit = model.fit(jnp.array([2.0, 0, 0]), fixed=np.array([True, False, False]))
    expected = least([2, -9, -9], [2, 9, 9])
    assert fit.message == "converged" and fit.theta[0] == 2 and fit.theta_errors[0] == 0
    assert abs(fit.value - expected.fun) < 1e-6
    assert fit.aic == 2 * fit.value + 4 and whole.aic == 2 * whole.value + 6
    assert fit.precision.shape == (GROUPS + 2, GROUPS + 2)
    assert (fit.sample(jax.random.key(0), 5).theta[:, 0] == 2).all()


def test_all_parameters_may_be_fixed():
    fit = fitted()[0].fit(fixed=np.ones(3, bool))
    assert fit.converged and fit.aic == pytest.approx(2 * exact(np.zeros(3)))
    assert_close(fit.u_errors, np.full(GROUPS, (1 + EACH) ** -0.5))
    assert fit.interval(lambda theta: theta[0]) == (0, 0)
    assert_close(fit.posterior().u, fit.u)


def test_an_estimate_on_a_bound_has_converged_and_is_named():
    fit = fitted()[0].fit(jnp.array([0.0, 5, 0]), bounds=(-np.inf, np.array([9, -0.5, 9])))
    assert fit.converged and fit.message == "converged, with theta[1] on a bound"
    assert fit.theta[1] == -0.5 and abs(fit.value - least(-9, [9, -0.5, 9]).fun) < 1e-6
    assert np.isnan(fit.theta_errors).tolist() == [False, True, False]
    assert np.isfinite(fit.u_errors).all() and np.isnan(fit.derived(lambda u, t: 2 * t[1])[1])
    assert (fit.unwhiten(jnp.ones(GROUPS + 2)).theta[1], fit.aic) == (-0.5, 2 * fit.value + 6)


@pytest.mark.many_cases
@pytest.mark.parametrize("floor", [-15.0, -3.0])
def test_a_variance_of_zero_ends_on_its_bound(floor):
    fit = fitted()[0].fit(args=(ALIKE,), bounds=(np.array([-np.inf, floor, -np.inf]), None))
    assert fit.converged and fit.theta[1] == floor


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([-np.inf, -2, -0.3, -1e-4, 1e-4, 0.3]), min_size=3, max_size=3),
    st.lists(st.sampled_from([0, 0.2, 0.6, 5]), min_size=3, max_size=3),
    st.sampled_from([-2.0, 0, 2]),
    st.booleans(),
)
def test_any_box(offsets, widths, start, errors):
    model, free = fitted()
    lower = np.asarray(free.theta) + offsets
    upper = np.where(np.isfinite(lower), lower + widths, np.inf)
    fit = model.fit(jnp.full(3, start), bounds=(lower, upper), errors=errors)
    assert fit.converged and (lower <= fit.theta).all() and (fit.theta <= upper).all()
    assert abs(fit.value - least(lower, upper).fun) < 3e-5


def test_bounds_do_not_hide_a_parameter_that_has_no_effect():
    fit = shj.laplace(one_way, jnp.zeros(GROUPS), jnp.zeros(4), (Y,)).fit(bounds=(-9.0, 9.0))
    assert not fit.converged and "do not determine theta[3]" in fit.message


def test_a_plateau_is_named_without_errors_too():
    fit = fitted()[0].fit(args=(ALIKE,), errors=False)
    assert not fit.converged and "do not determine theta[1]" in fit.message


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"args": (Y[:5],)}, ValueError, r"args\[0\] has the shape \(5, 3\)"),
        ({"args": (Y, Y)}, ValueError, "args has 2 items"),
        ({"args": ({"y": Y},)}, ValueError, "another structure"),
        ({"args": Y}, TypeError, "tuple"),
        ({"fixed": np.array([True, False])}, ValueError, "like theta"),
        ({"fixed": np.array([1, 0, 0])}, ValueError, "booleans"),
        ({"fixed": {"mean": True}}, ValueError, "like theta"),
        ({"bounds": (1.0, 0.0)}, ValueError, "no value"),
        ({"errors": "no"}, TypeError, "errors"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(options, kind, words):
    with pytest.raises(kind, match=words):
        fitted()[0].fit(**options)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        model = shj.laplace(one_way, jnp.zeros(GROUPS), jnp.zeros(3), (Y.astype(np.float32),))
        fit = model.fit(bounds=(-9, np.array([9, 9, -0.7])))
        ends, (u, _) = fit.interval(lambda theta: theta[0]), fit.unwhiten(np.ones(GROUPS + 2))
        total = fit.derived(lambda u, theta: jnp.exp(u / 9).sum(), corrected=True)[0]
    assert fit.converged and abs(fit.value - least(-9, [9, 9, -0.7]).fun) < 2e-3
    assert ends[0] < Y.mean() < ends[1] and u.dtype == total.dtype == np.float32
