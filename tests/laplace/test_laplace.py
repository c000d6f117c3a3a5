"""`laplace` against closed forms, a dense computation and TMB's fits."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy import stats

import sparse_hess_jax as shj
from benchmarks import mixed_models
from tests.helpers import assert_close, point
from tests.laplace.models import with_intercept

GROUPS, EACH = 250, 4
Y = 3 + 2 * point(GROUPS)[:, None] + point(GROUPS * EACH, 1).reshape(GROUPS, EACH)
START = {"log_sd": {"group": 0.0, "noise": 0.0}, "mean": jnp.zeros(1)}


def one_way(u, theta, y):
    group, noise = (jnp.exp(theta["log_sd"][name]) for name in ("group", "noise"))
    misfit = -stats.norm.logpdf(y, theta["mean"][0] + u[:, None], noise).sum()
    return misfit - stats.norm.logpdf(u, 0, group).sum()


def exact(theta, y=Y):
    group, noise = (jnp.exp(2 * theta["log_sd"][name]) for name in ("group", "noise"))
    covariance = group + noise * jnp.eye(EACH)
    return -stats.multivariate_normal.logpdf(y, theta["mean"].repeat(EACH), covariance).sum()


@functools.cache
def fitted():
    model = shj.laplace(one_way, jnp.zeros(GROUPS), START, (Y,))
    return model, model.fit()


@functools.cache
def joint_covariance():
    """Of the effects and then the parameters, from the closed forms."""
    fit = fitted()[1]
    theta, unravel = ravel_pytree(fit.theta)

    def shrunk(theta):
        precision = EACH * jnp.exp(-2 * theta[1])
        variance = 1 / (precision + jnp.exp(-2 * theta[0]))
        return variance * precision * (Y.mean(axis=1) - theta[2]), variance

    moves, variance = jax.jacfwd(shrunk, has_aux=True)(theta)
    moves = np.vstack([moves, np.eye(3)])
    covariance = np.linalg.inv(jax.jit(jax.hessian(lambda t: exact(unravel(t))))(theta))
    return moves @ covariance @ moves.T + np.diag([variance] * GROUPS + [0] * 3)


@pytest.mark.slow
def test_a_gaussian_model_is_integrated_exactly():
    model, theta = fitted()[0], jax.tree.map(lambda own: own + 0.3, START)
    value, gradient = jax.jit(jax.value_and_grad(exact, (0, 1)))(theta, Y + 1)
    found, slopes, mode = model.value_and_grad(theta, Y + 1)
    assert_close(found, value)
    assert_close(ravel_pytree(slopes)[0], ravel_pytree(gradient[0])[0], 1e-10)
    assert_close(model(theta), exact(theta))
    traced = jax.jit(jax.grad(model, (0, 1)))(theta, Y + 1)
    assert_close(ravel_pytree(traced)[0], ravel_pytree(gradient)[0], 1e-10)
    for start in (mode, 100 * mode, np.nan * mode):
        assert_close(model.value_and_grad(theta, Y + 1, start=start)[0], value)


def test_the_fit_is_that_of_the_analysis_of_variance():
    fit, covariance = fitted()[1], joint_covariance()
    within = Y.var(axis=1, ddof=1).mean()
    expected = [np.log(Y.mean(axis=1).var() - within / EACH) / 2, np.log(within) / 2, Y.mean()]
    assert fit.converged and fit.message == "converged"
    np.testing.assert_allclose(ravel_pytree(fit.theta)[0], expected, atol=1e-4)
    assert_close(fit.value, exact(fit.theta))
    assert_close(fit.covariance, covariance[-3:, -3:], 1e-4)
    errors = ravel_pytree((fit.u_errors, fit.theta_errors))[0]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    names = [line.split()[0] for line in str(fit).splitlines()[-3:]]
    assert names == ["log_sd.group", "log_sd.noise", "mean[0]"]


@pytest.mark.parametrize(
    "fn",
    [
        lambda u, theta: jnp.exp(theta["log_sd"]["group"]),
        lambda u, theta: {
            "fitted": jnp.exp(theta["mean"] + u),
            "gaps": jnp.diff(u),
            "sum": u.sum(),
        },
        lambda u, theta: u - u.mean(),
    ],
)
def test_derived_quantities_follow_the_delta_method(fn):
    fit = fitted()[1]
    at, unravel = ravel_pytree((fit.u, fit.theta))
    jacobian = jax.jacfwd(lambda both: ravel_pytree(fn(*unravel(both)))[0])(at)
    value, errors = (ravel_pytree(own)[0] for own in fit.derived(fn))
    assert_close(value, ravel_pytree(fn(fit.u, fit.theta))[0])
    assert_close(errors**2, np.sum(jacobian @ joint_covariance() * jacobian, axis=1), 1e-4)


@pytest.mark.slow
def test_draws_have_the_joint_covariance():
    fit, count = fitted()[1], 20_000
    draws = jax.vmap(lambda *own: ravel_pytree(own)[0])(*fit.sample(jax.random.key(0), count))
    # The effects' mean is nearly all uncertainty of theta.
    picks = np.vstack([np.eye(GROUPS + 3)[[0, -3, -2, -1]], np.arange(GROUPS + 3) < GROUPS])
    root = np.linalg.cholesky(picks @ joint_covariance() @ picks.T)
    white = np.linalg.solve(root, picks @ (draws - ravel_pytree((fit.u, fit.theta))[0]).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(5), atol=5 / count**0.5)


def test_bad_input_is_refused_with_a_remedy():
    model, fit = fitted()
    with pytest.raises(ValueError, match="theta must be like"):
        model(jnp.zeros(3))
    with pytest.raises(ValueError, match="start must be like"):
        model.value_and_grad(START, start=jnp.zeros(3))
    with pytest.raises(shj.PatternError, match="prepared for"):
        model(START, Y[:, :2])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda: model.fit().value)()
    with pytest.raises(TypeError, match="floating-point"):
        fit.derived(lambda u, _: u > 0)
    with pytest.raises(TypeError, match=r"theta0 must hold.*0\.0"):
        shj.laplace(one_way, jnp.zeros(GROUPS), {"mean": 0}, (Y,))
    with pytest.raises(TypeError, match="takes no has_aux"):
        shj.laplace(one_way, jnp.zeros(GROUPS), START, (Y,), has_aux=True)
    with pytest.raises(ValueError, match="u0 is empty"):
        shj.laplace(one_way, jnp.zeros(0), START, (Y,))


def test_an_objective_that_has_changed_is_refused():
    class Prior:
        scale = 1.0

        def __call__(self, u, theta):
            return jnp.sum((u - theta) ** 2) / self.scale

    model = shj.laplace(prior := Prior(), jnp.zeros(3), 0.0)
    prior.scale = 2.0
    with pytest.raises(ValueError, match="has changed"):
        model(0.0)
    with pytest.raises(ValueError, match="has changed"):
        pickle.dumps(model)
    prior.notes = list(range(200_000))
    with pytest.raises(TypeError, match=r"too many objects.*lambda"):
        shj.laplace(prior, jnp.zeros(3), 0.0)


@pytest.mark.slow
def test_a_model_and_its_fit_can_be_pickled():
    model, fit = fitted()
    assert_close(pickle.loads(pickle.dumps(model))(START), exact(START))
    copy, key = pickle.loads(pickle.dumps(fit)), jax.random.key(0)
    assert repr(copy) == repr(fit)
    assert_close(copy.sample(key, 2).u, fit.sample(key, 2).u)
    assert_close(copy.derived(lambda u, _: u[0])[1], fit.u_errors[0])


@pytest.mark.slow
def test_a_long_chain_that_sums_to_zero():
    n = 100_000

    def f(u, theta):
        return (jnp.exp(theta) * jnp.sum(jnp.diff(u) ** 2) + (jnp.sum(u) - 1) ** 2) / 2

    value, gradient, mode = shj.laplace(f, jnp.zeros(n), 0.0).value_and_grad(0.5)
    # The determinant is exp(theta) ** (n - 1) * n ** 2.
    assert abs(value - ((n - 1) / 4 + np.log(n) - n * np.log(2 * np.pi) / 2)) < 1e-5
    assert_close(gradient, (n - 1) / 2, 1e-9)
    assert_close(mode, np.full(n, 1 / n), 1e-6)


def test_a_pickled_fit_keeps_its_dense_terms():
    def f(u, theta):
        return with_intercept(u, jnp.array([theta, 0.4]))

    model = shj.laplace(f, jnp.zeros(81), -1.0)
    assert "dense sums" in repr(model)
    fit = model.fit()
    assert fit.converged
    copy = pickle.loads(pickle.dumps(fit))
    assert_close(copy.derived(lambda u, _: u[0])[1], fit.u_errors[0], 1e-6)


@pytest.mark.slow
def test_a_variance_at_zero_and_twin_parameters_are_named():
    y = Y[:40] - 0.9 * Y[:40].mean(axis=1, keepdims=True)

    def f(u, theta):
        return one_way(u, theta | {"mean": theta["mean"] + theta["twin"]}, y)

    fit = shj.laplace(f, jnp.zeros(40), START | {"twin": 0.0}).fit()
    assert not fit.converged and "determine log_sd.group, mean[0], twin:" in fit.message
    errors = ravel_pytree(fit.theta_errors)[0]
    np.testing.assert_allclose(errors, [np.nan, (2 * y.size) ** -0.5, np.nan, np.nan], rtol=1e-3)
    value, errors = fit.derived(
        lambda _, t: (t["mean"][0] + t["twin"], jnp.exp(t["log_sd"]["group"]))
    )
    np.testing.assert_allclose(value[0], y.mean(), atol=1e-3)
    np.testing.assert_allclose(errors, [y.std() / y.size**0.5, np.nan], rtol=1e-3)
    assert np.isnan(fit.sample(jax.random.key(0), 2).theta["twin"]).all()


@pytest.mark.slow
def test_a_failed_inner_solve_gives_nan_and_the_fit_backs_off(capsys):
    def f(u, theta):
        return (
            -stats.norm.logpdf(Y, 3 + u[:, None]).sum() - stats.norm.logpdf(u, 0, theta**-0.5).sum()
        )

    model = shj.laplace(f, jnp.zeros(GROUPS), 30.0)
    assert np.isnan(model.value_and_grad(-1.0)[:2]).all()
    values, gradients, _ = jax.vmap(model.value_and_grad)(jnp.array([-1.0, 0.5, 2.0]))
    assert np.isnan([values[0], gradients[0]]).all()
    assert_close([values[2], gradients[2]], model.value_and_grad(2.0)[:2])
    fit = model.fit(progress=True)
    assert fit.converged and "Laplace" in capsys.readouterr().err
    assert_close(1 / fit.theta, np.mean((Y.mean(axis=1) - 3) ** 2) - 1 / EACH, 1e-3)
    failed = model.fit(-1.0)
    assert not failed.converged and "at theta0" in failed.message
    assert np.isnan(ravel_pytree((failed.value, failed.theta_errors, failed.u_errors))[0]).all()


def test_an_effect_with_no_prior_and_no_mode_gives_nan():
    def f(u, theta, counts):
        return jnp.sum(jnp.exp(theta + u) - counts * (theta + u))

    model = shj.laplace(f, jnp.zeros(3), 0.0, (np.array([2.0, 0, 1]),))
    assert np.isnan(model(0.0))
    assert_close(model(0.0, np.ones(3)), 3 - 1.5 * np.log(2 * np.pi), 1e-7)


@pytest.mark.slow
def test_float32_under_strict_modes():
    expected = fitted()[1]
    with (
        jax.enable_x64(False),
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        start, y = jax.tree.map(np.float32, (START, Y))
        fit = shj.laplace(one_way, jnp.zeros(GROUPS), start, (y,)).fit()
        fit.derived(lambda u, _: u[0]), fit.sample(jax.random.key(0), 1)
    assert fit.converged and fit.u.dtype == np.float32
    for name in ("theta", "theta_errors", "u_errors"):
        assert_close(*(ravel_pytree(getattr(own, name))[0] for own in (fit, expected)), 1e-2)


@pytest.mark.shared
@pytest.mark.parametrize("name", mixed_models.MODELS)
def test_against_tmb(name):
    m = mixed_models.MODELS[name]()
    fit = shj.laplace(m.f, m.u0, m.theta0, m.args).fit()
    assert fit.converged and abs(fit.value - m.value) < 1e-4
    found = np.append(fit.theta, ravel_pytree(fit.u)[0][0])
    errors = np.append(fit.theta_errors, ravel_pytree(fit.u_errors)[0][0])
    assert np.all(abs(found - [*m.estimate, m.first_effect[0]]) < 0.01 * errors)
    np.testing.assert_allclose(errors, [*m.errors, m.first_effect[1]], rtol=0.01)


@pytest.mark.shared
def test_no_order_of_the_parameters_ends_on_a_plateau():
    """This search passes a boundary where a variance and a correlation are lost."""
    m, rng = mixed_models.sleepstudy(), np.random.default_rng(0)
    for _ in range(3):
        mixing = np.eye(6)[rng.permutation(6)] * 10 ** rng.uniform(-4, 4, 6)
        fit = shj.laplace(lambda u, t, a: m.f(u, a @ t, *m.args), m.u0, m.theta0, (mixing,)).fit()
        assert fit.converged and abs(fit.value - m.value) < 1e-4
