import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from tests.helpers import assert_close, dense_hessian, point
from tests.optimize.objectives import bowl, minimizer, rosenbrock, tether

N = 20


@pytest.mark.shared
def test_the_published_run_step_for_step(shared_data):
    sale, normal, store = np.loadtxt(shared_data / "vegetables.csv", delimiter=",", skiprows=1).T

    def f(x, store):
        eta = x[store] + x[-1] * np.log(normal)
        return jnp.mean(jnp.exp(eta) - sale * eta)

    args = (np.unique(store, return_inverse=True)[1],)
    result = shj.newton(f, jnp.zeros(353), args, gtol=1e-5, shrink=0.8, sufficient_decrease=0.1)
    assert (result.steps, result.message) == (9, "converged")
    value, slope, length = (np.asarray(column)[[0, 1, 2, 8]] for column in result.trace)
    np.testing.assert_allclose(value, [-14.83270, -64.81635, -111.33647, -128.58945], atol=5e-6)
    np.testing.assert_allclose(slope, [-4140.563, -402.9847, -76.36275, -3.288913e-06], rtol=3e-7)
    np.testing.assert_allclose(length, [0.022518, 0.262144, 1, 1], atol=5e-7)
    np.testing.assert_allclose(result.value, -128.5894504744699, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.SMALL)
def test_converges_on_the_workloads(name):
    w = workloads.SMALL[name]()
    result = shj.newton(w.f, w.x, w.args, gtol=1e-9)
    assert result.converged and len(result.trace.value) == result.steps
    assert jnp.linalg.norm(jax.jit(jax.grad(w.f))(result.x, *w.args)) <= 1.01e-9
    assert (np.diff(result.trace.value) <= 1e-12 * max(1, abs(result.value))).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_each_step_is_that_of_dense_newton(solver):
    steps, x, pull = [], point(N), 2 + point(N, 1) ** 2
    shj.newton(tether, x, (pull,), solver=solver, callback=steps.append)
    jax.effects_barrier()
    dense = jax.jit(
        lambda x: jnp.linalg.solve(dense_hessian(tether)(x, pull), jax.grad(tether)(x, pull))
    )
    assert [int(step.step) for step in steps] == list(range(1, len(steps) + 1)) and len(steps) > 3
    for step in steps:
        x = x - step.step_length * dense(x)
        assert_close(step.x, x, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_indefinite_starts_under_jit_and_vmap(solver):
    starts = jnp.stack([jnp.tile(jnp.array([0.0, 1.0]), N // 2), 2 * point(N)])
    assert np.linalg.eigvalsh(dense_hessian(rosenbrock)(starts[0]))[0] < 0
    result = jax.jit(jax.vmap(lambda x: shj.newton(rosenbrock, x, solver=solver)))(starts)
    assert result.converged.all()
    assert_close(result.x, np.ones((2, N)), 1e-5)
    np.testing.assert_array_equal(np.isfinite(result.trace.slope).sum(axis=1), result.steps)


@pytest.mark.slow
def test_backs_away_from_points_that_are_not_finite():
    result = shj.newton(lambda x: jnp.sum(x - jnp.log(x)), jnp.full(3, 10.0))
    assert result.converged and result.trace.step_length[0] < 0.2
    assert_close(result.x, np.ones(3), 1e-6)


@pytest.mark.slow
def test_a_zero_hessian_still_gives_a_direction():
    def huber(x):
        return jnp.sum(jnp.where(abs(x) < 1, x**2, 2 * abs(x) - 1))

    assert shj.newton(huber, jnp.full(3, 50.0)).converged


@pytest.mark.slow
def test_converges_below_the_rounding_of_the_value():
    result = shj.newton(lambda x: 1e12 + tether(x, 2.0), point(N), gtol=1e-12)
    assert result.converged


def wrong_slope(x):
    return jnp.sum(x**2 - 4 * x + jax.lax.stop_gradient(8 * x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "start", "options", "status", "message", "steps"),
    [
        (rosenbrock, 1.0, {}, 0, "converged", 0),
        (rosenbrock, -1.0, {"max_steps": 3}, 1, "step limit", 3),
        (rosenbrock, -1.0, {"max_steps": 0}, 1, "step limit", 0),
        (wrong_slope, 0.0, {}, 2, "line search failed", 0),
        (lambda x: jnp.log(x).sum(), -1.0, {}, 3, "non-finite", 0),
        (lambda x: jnp.sum(x**1.5 + x), 0.0, {}, 3, "non-finite", 0),
    ],
)
def test_status_tells_the_endings_apart(f, start, options, status, message, steps):
    result = shj.newton(f, jnp.full(4, start), **options)
    assert (result.status, result.message, result.steps) == (status, message, steps)
    assert result.converged == (status == 0) and np.isfinite(result.x).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_the_solution_is_differentiable_in_arguments_and_closures(solver):
    # Along the diagonal the tether's minimum is log(pull), whatever the start.
    def mean_solution(pull, scale):
        result = shj.newton(
            lambda x, p: tether(x, scale * p), point(N), (pull,), solver=solver, gtol=1e-11
        )
        return result.x.mean()

    assert_close(jax.grad(jax.jit(mean_solution), (0, 1))(2.0, 4.0), (1 / 2, 1 / 4), 1e-9)
    assert_close(jax.jit(jax.hessian(mean_solution))(2.0, 4.0), -1 / 4, 1e-8)


@pytest.mark.slow
def test_derivatives_with_index_arguments_and_of_the_value():
    w = workloads.SMALL["poisson"]()
    hess = shj.prepare_hessian(w.f, w.x, w.args, triangle="lower")

    def fit(counts, max_steps=50):
        result = shj.newton(
            w.f, w.x, (*w.args[:2], counts), hessian=hess, gtol=1e-12, max_steps=max_steps
        )
        return result.x, result.value

    (x, _), (dx, dvalue) = jax.jvp(fit, (w.args[2],), (point(1000),))
    moved = jax.jvp(
        lambda c: jax.value_and_grad(w.f)(x, *w.args[:2], c), (w.args[2],), (point(1000),)
    )[1]
    assert_close(dx, -np.linalg.solve(dense_hessian(w.f)(x, *w.args), moved[1]), 1e-9)
    assert_close(dvalue, moved[0], 1e-9)
    assert np.isnan(jax.grad(lambda counts: fit(counts, 1)[0].sum())(w.args[2])).any()
    with pytest.raises(shj.PatternError, match="shapes the Hessian"):
        shj.newton(w.f, w.x, (w.args[0][::-1], *w.args[1:]), hessian=hess)


@pytest.mark.slow
def test_a_pytree_in_float32_with_a_given_engine_compiles_once():
    traces = []

    def f(x, pull):
        traces.append(None)
        return tether(jnp.append(x["a"], x["b"]), pull)

    x = {"a": jnp.zeros((2, 2), "float32"), "b": jnp.ones(3, "float32")}
    hess = shj.sparse_hessian(jax.grad(f), shj.Pattern.banded(7, 1), method="centered")
    shj.newton(f, x, (2.0,), hessian=hess)
    before = len(traces)
    result = shj.newton(f, x, (3.0,), hessian=hess, shrink=0.7)
    assert len(traces) == before
    chex.assert_trees_all_close(result.x, jax.tree.map(lambda a: 0 * a + np.log(3), x), atol=1e-3)


@pytest.mark.many_cases
@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_variables_that_the_objective_ignores_stay_put_and_spoil_no_derivative(solver):
    def f(x, load):
        u = x.at[0].set(0.0).at[3].set(x[2])
        return jnp.sum(jnp.diff(u) ** 2) / 2 - load * u[-1]

    run = minimizer(f, point(6), 1.0, solver=solver)
    x, slope = jax.jvp(lambda load: run(point(6), (load,)).x, (1.0,), (1.0,))
    assert_close(x, [point(6)[0], 1, 2, point(6)[3], 3, 4])
    assert_close(slope, [0, 1, 2, 0, 3, 4])


class Model:
    def __init__(self, ballast):
        self.centre, self.ballast = np.ones(5), [[] for _ in range(ballast)]

    def loss(self, x):
        return bowl(x, self.centre)


@pytest.mark.slow
@pytest.mark.parametrize(("ballast", "is_given"), [(0, True), (0, False), (200_000, True)])
def test_a_method_follows_its_object(ballast, is_given):
    model = Model(ballast)
    hess = shj.sparse_hessian(jax.grad(bowl), shj.Pattern.banded(5, 1)) if is_given else None
    for centre in (1.0, 1.2):
        model.centre = np.full(5, centre)
        assert_close(shj.newton(model.loss, jnp.zeros(5), hessian=hess).x, model.centre, 1e-9)


def test_progress(capsys):
    result = shj.newton(tether, point(N), (2.0,), progress=True)
    jax.effects_barrier()
    assert f"{result.steps}/{result.steps}" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"shrink": 1},
        {"gtol": -1},
        {"initial_step": 0},
        {"sufficient_decrease": 2},
        {"max_steps": -1},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        shj.newton(rosenbrock, jnp.zeros(2), **options)
