"""Fits to other data and other group labels, against a new model and a dense computation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import sparse_hess_jax as shj
from sparse_hess_jax._laplace import model as model_module
from tests.helpers import assert_close, compilations
from tests.laplace.models import EACH, GROUPS, Y, fitted

SIZES, ROWS = (9, 7), 150
U0, THETA0 = jnp.zeros(sum(SIZES)), np.zeros(3)


def crossed_data(seed):
    rng = np.random.default_rng(seed)
    first, second = (rng.integers(0, size, ROWS) for size in SIZES)
    effects = np.sin(np.arange(SIZES[0]))[first] + np.cos(np.arange(SIZES[1]))[second] / 2
    return first, second, rng.poisson(np.exp(1 + effects)).astype(float)


def crossed(u, theta, first, second, counts):
    a, b = u[: SIZES[0]], u[SIZES[0] :]
    eta = theta[0] + a[first] + b[second]
    prior = stats.norm.logpdf(a, 0, jnp.exp(theta[1])).sum()
    prior += stats.norm.logpdf(b, 0, jnp.exp(theta[2])).sum()
    return jnp.sum(jnp.exp(eta) - counts * eta) - prior


def by_segment_sum(u, theta, first, second, counts):
    """Each total joins the effects of its rows, so the size of a term depends on the labels."""
    totals = jax.ops.segment_sum(u[SIZES[0] :][second], first, SIZES[0])
    return crossed(u, theta, first, second, counts) + jnp.sum(jnp.cosh(totals / 40))


def assert_is_the_fit(fit, f, args, tolerance=1e-7):
    """Checks the mode, the value and the optimum by dense derivatives."""

    def marginal(theta):
        u = fit.u
        for _ in range(2):
            u -= jnp.linalg.solve(jax.hessian(f)(u, theta, *args), jax.grad(f)(u, theta, *args))
        hessian = jax.hessian(f)(u, theta, *args)
        return f(u, theta, *args) + jnp.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, u

    (value, mode), gradient = jax.jit(jax.value_and_grad(marginal, has_aux=True))(fit.theta)
    assert fit.converged, fit.message
    assert_close(fit.value, value, tolerance)
    assert_close(fit.u, mode, 10 * tolerance)
    assert gradient @ fit.covariance @ gradient < 100 * tolerance


def test_other_data_share_the_model(monkeypatch):
    model, first = fitted()
    monkeypatch.setattr(model_module, "remembered", None)
    fit = model.fit(args=(2 * Y,), errors=False)
    assert fit.converged and abs(fit.value - first.value - Y.size * np.log(2)) < 1e-5
    assert np.isnan(fit.theta_errors).all() and np.isnan(fit.u_errors).all()
    assert np.isnan(fit.derived(lambda u, theta: u.sum())[1])
    ends = [each.interval(lambda theta: theta[0]) for each in (first, fit)]
    assert_close(ends[1], 2 * np.array(ends[0]), 1e-3)
    assert_close(model(first.theta), first.value)
    with pytest.raises(ValueError, match="errors=False"):
        fit.posterior()


def test_shuffled_rows_give_the_same_fit():
    def f(u, theta, group, y):
        misfit = -stats.norm.logpdf(y, theta[0] + u[group], jnp.exp(theta[2])).sum()
        return misfit - stats.norm.logpdf(u, 0, jnp.exp(theta[1])).sum()

    group, order = np.repeat(np.arange(GROUPS), EACH), np.random.default_rng(0).permutation(Y.size)
    model = shj.laplace(f, jnp.zeros(GROUPS), jnp.zeros(3), (group, np.zeros(Y.size)))
    fit = model.fit(args=(group[order], Y.ravel()[order]))
    assert abs(fit.value - fitted()[1].value) < 1e-6
    assert_close(fit.u_errors, fitted()[1].u_errors, 1e-3)


@pytest.mark.slow
def test_other_labels_compile_nothing_and_give_a_whole_fit(request):
    model = shj.laplace(crossed, U0, THETA0, crossed_data(0))
    own = model.fit()
    with compilations() as compiled:
        fit = [model.fit(args=crossed_data(seed)) for seed in (1, 2)][-1]
    assert not compiled or request.config.getoption("--always-compile")
    assert_is_the_fit(fit, crossed, crossed_data(2))

    def results(fit):
        def total(u, theta):
            return jnp.exp(theta[0] + u).sum()

        spreads = fit.theta_errors, fit.u_errors, fit.precision.todense()
        return *spreads, *fit.derived(total, corrected=True), fit.interval(lambda theta: theta[1])

    expected = results(shj.laplace(crossed, U0, THETA0, crossed_data(2)).fit())
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        for found, wanted in zip(results(each), expected, strict=True):
            assert_close(found, np.asarray(wanted), 1e-4)
    assert model.fit().value == own.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (by_segment_sum, {}),
        (crossed, {"triangle": "lower"}),
        (crossed, {"route": "coloring"}),
        (crossed, {"pattern": np.ones((sum(SIZES),) * 2, bool)}),
    ],
    ids=["segment_sum", "triangle", "coloring", "pattern"],
)
def test_other_labels_with_any_model_and_options(f, options):
    model = shj.laplace(f, U0, THETA0, crossed_data(0), **options)
    assert_is_the_fit(model.fit(args=crossed_data(1)), f, crossed_data(1))


@pytest.mark.slow
def test_other_labels_beside_a_dense_sum():
    def f(u, theta, group, counts):
        eta = theta[0] + u[group]
        prior = stats.norm.logpdf(jnp.diff(u), 0, jnp.exp(theta[1])).sum()
        return jnp.sum(jnp.exp(eta) - counts * eta) - prior + jnp.sum(u) ** 2

    def data(seed):
        rng = np.random.default_rng(seed)
        group = rng.integers(0, 90, 300)
        return group, rng.poisson(np.exp(1 + np.sin(group / 7))).astype(float)

    model = shj.laplace(f, jnp.zeros(90), np.zeros(2), data(0))
    assert "dense sums" in repr(model)
    assert_is_the_fit(model.fit(args=data(1)), f, data(1))


@pytest.mark.slow
def test_other_labels_where_the_density_is_not_concave():
    def f(u, theta, group, y):
        misfit = -stats.t.logpdf(y, 3, u[group], jnp.exp(theta[0])).sum()
        return misfit - stats.norm.logpdf(u, theta[1], jnp.exp(theta[2])).sum()

    def data(seed):
        rng = np.random.default_rng(seed)
        group = rng.integers(0, 10, 200)
        return group, 5 + np.sin(group) + rng.normal(0, 0.3, 200)

    model = shj.laplace(f, jnp.zeros(10), np.array([0.0, 0.0, 2.0]), data(0))
    assert_is_the_fit(model.fit(args=data(1)), f, data(1))


@pytest.mark.slow
def test_other_labels_in_float32():
    expected = shj.laplace(crossed, U0, THETA0, crossed_data(1)).fit()
    with jax.enable_x64(False):
        model = shj.laplace(crossed, np.zeros(U0.size, np.float32), jnp.zeros(3), crossed_data(0))
        fit = model.fit(args=crossed_data(1))
    assert fit.converged and fit.u.dtype == np.float32
    assert_close(fit.theta, expected.theta, 1e-2)
    assert_close(fit.u_errors, expected.u_errors, 1e-2)
