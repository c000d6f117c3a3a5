"""A small problem compiles nothing, and no call prepares or compiles the same thing twice."""

import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from benchmarks import workloads
from sparse_hess_jax._engine import access
from sparse_hess_jax._optimize import memory
from sparse_hess_jax._optimize.flat_objective import FlatObjective
from sparse_hess_jax._program.interpreter import costs, interpreter, reading, rules
from tests.helpers import compilations, run_python

N = 12
ZERO, TARGET = np.zeros(N), np.linspace(1, 2, N)


def pulled(x, target):
    return jnp.sum(jnp.exp(x) - target * x)


def mixed(u, theta, y, weight=1):
    return jnp.sum(u**2 + weight * (y - theta - u) ** 2) / 2


@pytest.fixture
def compiled():
    """Lists the solvers' programs that XLA is asked for."""
    with compilations("_run") as found:
        yield found


@pytest.fixture
def prepared(monkeypatch):
    """Has an item for each preparation."""
    found, prepare = [], FlatObjective.prepared
    monkeypatch.setattr(
        FlatObjective, "prepared", lambda *a, **k: found.append(0) or prepare(*a, **k)
    )
    return found


@pytest.fixture
def in_numpy(request):
    if request.config.getoption("--always-compile"):
        pytest.skip("This is about running in NumPy.")


def test_small_problems_compile_nothing(compiled, in_numpy):
    result = shj.newton(pulled, ZERO, (TARGET,))
    fit = shj.laplace(mixed, ZERO, 0.0, (TARGET,)).fit()
    np.testing.assert_allclose(result.x, np.log(TARGET), atol=1e-14)
    np.testing.assert_allclose(fit.theta, TARGET.mean(), rtol=1e-4)
    assert not compiled and all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


@pytest.mark.slow
def test_a_large_problem_compiles_once_for_any_data_and_callback(compiled, prepared, monkeypatch):
    monkeypatch.setattr(interpreter, "_MOST_SHARE", 0)
    counts = []
    for scale in (1, 2):
        seen = []
        result = shj.newton(lambda *a: pulled(*a), ZERO, (scale * TARGET,), callback=seen.append)
        np.testing.assert_allclose(result.x, np.log(scale * TARGET), atol=1e-14)
        assert len(seen) == result.steps
        counts.append(len(compiled))
    assert counts[0] == counts[1] > 0 and len(prepared) == 1


@pytest.mark.slow
def test_a_problem_that_comes_often_enough_is_compiled(compiled, monkeypatch, in_numpy):
    first = shj.newton(pulled, ZERO, (TARGET,))
    assert not compiled
    monkeypatch.setattr(costs.Meter, "nanoseconds", property(lambda _: np.inf))
    chex.assert_trees_all_close(shj.newton(pulled, ZERO, (TARGET,)).x, first.x, atol=1e-14)
    assert len(compiled) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hierarchical", "poisson", "solid", "cloth"])
def test_the_same_steps_are_taken_inside_and_outside_jit(name, in_numpy):
    w = (workloads.SMALL | workloads.SMALL_APPLIED)[name]()
    outside, inside = (
        shj.newton(w.f, w.x, w.args),
        jax.jit(lambda x: shj.newton(w.f, x, w.args))(w.x),
    )
    assert outside.converged and outside.steps == inside.steps
    chex.assert_trees_all_close(outside.x, inside.x, atol=1e-12)


def test_no_steps_are_spent_on_noise_whatever_the_rounding():
    w, rng = workloads.hierarchical(500, 4), np.random.default_rng(0)
    starts = np.asarray(w.x) * (1 + 1e-15 * rng.normal(size=(4, w.x.size)))
    exact = shj.newton(w.f, w.x, w.args, gtol=1e-11).steps
    assert {int(shj.newton(w.f, x, w.args).steps) for x in starts} == {int(exact) + 1}


@pytest.mark.parametrize("kind", [float, np.ndarray, jax.Array])
def test_a_changed_closure_gets_a_new_answer(kind, prepared):
    held = {"target": 2.0 if kind is float else (np if kind is np.ndarray else jnp).full(N, 2.0)}

    def f(x):
        return pulled(x, held["target"])

    for expected in (2, 4):
        for _ in range(2):
            np.testing.assert_allclose(shj.newton(f, ZERO).x, np.log(expected))
        # A NumPy array changes in place.
        held["target"] *= 2
    assert len(prepared) == 2


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_change_that_only_a_derivative_rule_sees_gets_a_new_answer(mode, prepared):
    held = {"pull": 1.0}
    if mode == "jvp":
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvp(lambda xs, ts: (square(*xs), (2 * xs[0] - held["pull"]) * ts[0]))
    else:
        square = jax.custom_vjp(lambda x: x * x)
        square.defvjp(lambda x: (square(x), x), lambda x, t: ((2 * x - held["pull"]) * t,))

    def f(x):
        return square(x).sum()

    for held["pull"] in (1.0, 1.0, 3.0):
        seen = shj.newton(f, ZERO + 10, max_steps=1).x
        np.testing.assert_allclose(seen, held["pull"] / 2)
    assert len(prepared) == 2


def test_other_indices_ints_and_objects_are_not_mistaken_for_the_last(prepared):
    def f(x, pairs, power, link):
        return jnp.sum(link(x) - TARGET * x) + jnp.sum((x[pairs[0]] - x[pairs[1]]) ** power)

    near, far = np.array([[0, 1], [1, 2]]), np.array([[0, 1], [9, 5]])
    calls = [(near, 2, jnp.exp), (far, 2, jnp.exp), (far, 4, jnp.exp), (far, 4, jnp.cosh)]
    for args in 2 * calls:
        assert abs(jax.grad(f)(shj.newton(f, ZERO, args).x, *args)).max() < 1e-13
    assert len(prepared) == len(calls)


def test_models_share_a_preparation_but_not_their_data(prepared):
    first, second = (shj.laplace(mixed, ZERO, 0.0, (scale * TARGET, 1)) for scale in (1, 2))
    np.testing.assert_allclose([first.fit().theta, second.fit().theta], [1.5, 3], rtol=1e-4)
    assert len(prepared) == 1
    # Another Python int needs the function itself, which the shared preparation lacks.
    expected = 3 / 8 * np.sum(TARGET**2) + N / 2 * np.log(4 / (2 * np.pi))
    np.testing.assert_allclose(first(0.0, TARGET, 3), expected)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_no_array_of_the_users_is_kept_alive(wrap):
    def solved():
        arrays = [jnp.asarray(a) for a in (ZERO, TARGET, np.arange(N), TARGET + 1, ZERO + 1)]
        x, given, places, closed_over, in_callback = arrays
        f = wrap(lambda x, given, places: pulled(x[places], given + closed_over))
        assert shj.newton(f, x, (given, places), callback=lambda _: in_callback).converged
        assert len(memory._memories) == 1
        return list(map(weakref.ref, arrays))

    references = solved()
    for _ in range(3):
        gc.collect()
    assert [reference() is None for reference in references] == [True] * 5


def test_the_memory_is_bounded_and_frees_what_it_drops(monkeypatch):
    monkeypatch.setattr(memory, "_MOST_KEPT", 2)
    kept = []
    for k in range(4):
        shj.newton(lambda x, k=k: pulled(x, TARGET + k), ZERO)
        flat_objective, hess = memory._memories[0].preparation
        kept += map(weakref.ref, (flat_objective.f.function, hess._static))
    for _ in range(3):
        gc.collect()
    assert [reference() is None for reference in kept] == 4 * [True] + 4 * [False]
    monkeypatch.setattr(memory, "_MOST_ENTRIES", 1)
    shj.newton(pulled, ZERO, (TARGET,))
    assert len(memory._memories) == 1


@pytest.mark.slow
def test_indices_that_depend_on_rounding_are_those_of_compiled_code():
    def f(x, ticks):
        return pulled(x, TARGET) + jnp.sum((x - x[(ticks / 10 / 0.1).astype(int) % N]) ** 2)

    ticks = np.arange(N)[::-1]
    result = shj.newton(f, ZERO, (ticks,))
    assert result.converged and abs(jax.jit(jax.grad(f))(result.x, ticks)).max() < 1e-13


def test_a_warning_comes_again(prepared):
    for _ in range(2):
        with pytest.warns(UserWarning, match="dense"):
            shj.newton(lambda x: jnp.sum(jnp.cosh(x[:, None] - 2 * x)), np.ones(60), max_steps=1)
    assert len(prepared) == 1


@pytest.mark.slow
def test_a_failure_in_numpy_is_made_good_by_xla(monkeypatch, compiled, as_users_run_it):
    monkeypatch.setitem(rules.ELEMENTWISE, "exp", None)
    monkeypatch.delattr(reading, "evaluate_in_numpy")
    np.testing.assert_allclose(shj.newton(pulled, ZERO, (TARGET,)).x, np.log(TARGET), atol=1e-14)
    assert compiled


def test_an_engine_keeps_the_programs_of_only_so_many_options(monkeypatch):
    monkeypatch.setattr(access, "_MOST_TASKS", 2)
    for most in (1, 2, 3, 1):
        assert shj.newton(pulled, ZERO, (TARGET,), max_steps=most).steps == most
        assert 1 <= len(memory._memories[0].preparation.hess._static.tasks) <= 2


@pytest.mark.slow
def test_a_thread_may_fit_after_the_main_one_has_ended():
    code = """
        import threading, jax.numpy as jnp, sparse_hess_jax as shj

        def work():
            threading.main_thread().join()
            f = lambda u, theta: jnp.sum(jnp.cosh(u - theta) + jnp.cosh(u - 1))
            print(shj.laplace(f, jnp.zeros(5), 0.0, route="kernels").fit().message)

        threading.Thread(target=work).start()
    """
    assert run_python(code).strip() == "converged"


def test_a_start_that_allows_no_check_is_not_remembered():
    assert shj.newton(lambda x: jnp.sum(x**2 * jnp.log(x)), ZERO - 1).message == "non-finite"
    assert not memory._memories


def test_ctrl_c_ends_a_run_and_spoils_no_later_one(in_numpy):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        shj.newton(pulled, ZERO, (TARGET,), callback=interrupt)
    assert shj.newton(pulled, ZERO, (TARGET,), callback=lambda _: None).converged
