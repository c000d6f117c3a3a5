"""The outer search and its survey, on functions whose minima and Hessians are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sparse_hess_jax._laplace.curvature import LikelihoodPoint, ProfileShape
from sparse_hess_jax._laplace.search import search

EPS = np.finfo(float).eps


def searcher(f):
    both = jax.jit(jax.value_and_grad(f))

    def run(start, units=1.0):
        def evaluate(theta):
            value, gradient = both(theta / units)
            is_finite = np.isfinite(value) and np.isfinite(gradient).all()
            return LikelihoodPoint(
                theta, float(value) if is_finite else np.inf, np.asarray(gradient) / units, None
            )

        return search(evaluate(np.array(start, float) * units), evaluate, EPS)

    return run


def shapes(outcome):
    assert outcome.is_settled
    return "".join(axis.shape.name[0] for axis in outcome.curvature.axes)


@pytest.mark.parametrize("origin", [0, 2_000])
def test_a_regression_in_any_units(origin):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(50), origin + rng.normal(size=50)])
    y = 300 + 2 * design[:, 1] + 20 * rng.normal(size=50)
    slopes, (squares,), *_ = np.linalg.lstsq(design, y)
    expected = np.append(slopes, np.log(squares / 50) / 2)
    errors = np.sqrt([*np.diag(np.linalg.inv(design.T @ design)) * squares / 50, 1 / 100])
    run = searcher(lambda t: 50 * t[2] + jnp.sum((y - design @ t[:2]) ** 2) / 2 / jnp.exp(2 * t[2]))
    for units in [np.ones(3), *10 ** rng.uniform(-9, 9, (12, 3))]:
        found = run(np.zeros(3), units)
        assert shapes(found) == "PPP"
        assert np.all(abs(found.point.theta / units - expected) < 2e-3 * errors)
        root = found.curvature.steps(ProfileShape.PARABOLA)
        np.testing.assert_allclose(np.linalg.norm(root, axis=0) / units, errors, rtol=2e-3)


def test_it_backs_off_from_where_nothing_can_be_computed():
    found = searcher(lambda t: jnp.sum(1e3 * t - 5 * jnp.log(t)))([40.0, 0.3])
    assert shapes(found) == "PP"
    np.testing.assert_allclose(found.point.theta, 5e-3, rtol=1e-3)


IRREGULAR = {
    "unused": (lambda a, b: (a - 1) ** 2, "PF"),
    "only a sum": (lambda a, b: jnp.cosh(a + 3 * b - 2), "PF"),
    "only a total variance": (
        lambda a, b: 50 * (jnp.logaddexp(a, b) + 3 / (jnp.exp(a) + jnp.exp(b))),
        "PF",
    ),
    "a log variance": (lambda a, b: 9 * jnp.exp(2 * a) + (b - jnp.exp(2 * a)) ** 2, "FP"),
    "a log precision": (lambda a, b: 9 * jnp.exp(-b) + a**2, "PF"),
    "a variance": (lambda a, b: jnp.sqrt(a) ** 2 + (b - a - 2) ** 2, "EP"),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("case", IRREGULAR)
def test_what_is_no_parabola_is_found(case):
    f, expected = IRREGULAR[case]
    run = searcher(lambda t: f(*t) + 1e3 + (t[0] * 0))
    for start in np.random.default_rng(0).uniform(0.1, 2, (8, 2)):
        assert shapes(run(start)) == expected


@pytest.mark.parametrize("start", [-12.0, -30.0])
def test_a_variance_that_starts_near_zero_is_found(start):
    found = searcher(lambda t: 20 * jnp.sum(jnp.log1p(jnp.exp(2 * t)) + 2 / (1 + jnp.exp(2 * t))))(
        [start]
    )
    assert shapes(found) == "P" and abs(found.point.theta[0]) < 1e-3


def test_a_saddle_is_left_and_an_endless_slope_is_no_minimum():
    found = searcher(lambda t: t[0] ** 2 + (t[1] ** 2 - 4) ** 2)([0, 0])
    assert shapes(found) == "PP" and abs(abs(found.point.theta[1]) - 2) < 1e-3
    endless = searcher(lambda t: t[0] ** 2 + t[1])([1, 1])
    assert not endless.is_settled or shapes(endless) != "PP"
