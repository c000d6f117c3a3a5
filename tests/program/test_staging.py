"""Functions that take their arguments one at a time, against the same functions called whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sparse_hess_jax._program.interpreter.interpreter import Interpreter
from sparse_hess_jax._program.staging import Policy, Staged
from tests.helpers import assert_close, compilations, point

# So many passes repay compiling anything.
MANY = 10**12
SAMPLES = {"y": jnp.abs(point(5)), "at": jnp.array([4, 0, 0])}, jnp.array(0.3), point(5, 1)


def f(data, scale, u):
    constant = jax.lax.lgamma(data["y"]).sum()
    value = constant + jnp.sum(jnp.exp(scale) * u[data["at"]] ** 2)
    return {"value": value, "constant": constant, "given": (data["y"], scale, u)}


@pytest.mark.parametrize(
    ("passes", "policy"),
    [
        ((0, 0, 0), Policy()),
        ((MANY, 0, MANY), Policy()),
        ((0, MANY, 0), Policy()),
        ((0, 0, 0), Policy(needs_xla=True)),
    ],
)
def test_any_mix_of_numpy_and_xla_gives_the_function(passes, policy):
    with_data = Staged.of(f, SAMPLES, passes, policy)(SAMPLES[0])
    for scale in (np.float64(-1), jnp.array(2.0)):
        with_scale = with_data(scale)
        for u in (point(5, 2), np.arange(5.0)):
            jax.tree.map(assert_close, with_scale(u), f(SAMPLES[0], scale, u))


def test_each_operation_runs_in_the_first_stage_that_can():
    stages = Staged.of(f, SAMPLES, (0, 0, 0), Policy()).stages
    for name, place in [("lgamma", 0), ("exp", 1), ("integer_pow", 2)]:
        assert [k for k in range(3) if f"= {name}" in str(stages[k]._traced.jaxpr)] == [place]


def test_it_knows_which_arguments_are_read():
    staged = Staged.of(lambda data, scale, u: u[data["at"]], SAMPLES, (0, 0, 0), Policy())
    assert [staged.reads(k) for k in range(3)] == [True, False, True]


@pytest.mark.parametrize("avoids_xla", [False, True])
def test_only_the_first_call_may_compile(avoids_xla):
    staged = Staged.of(f, SAMPLES, (MANY,) * 3, Policy(avoids_xla=avoids_xla))
    with compilations() as first:
        staged(SAMPLES[0])(SAMPLES[1])(SAMPLES[2])
    with compilations() as later:
        staged(jax.tree.map(np.asarray, SAMPLES[0]))(1)(np.arange(5, dtype=np.float32))
    assert bool(first) is not avoids_xla and not later


def test_a_callback_runs_once_for_each_result():
    seen = []

    def logged(scale, u):
        jax.debug.callback(seen.append, scale)
        return scale * u

    with_scale = Staged.of(logged, SAMPLES[1:], (0, 0), Policy())(2.0)
    assert_close([with_scale(np.ones(5)) for _ in range(3)], np.full((3, 5), 2))
    jax.effects_barrier()
    assert seen == [2, 2, 2]


def test_xla_takes_over_from_an_internal_error(monkeypatch, as_users_run_it):
    staged = Staged.of(f, SAMPLES, (0, 0, 0), Policy())
    monkeypatch.setattr(Interpreter, "run", None)
    jax.tree.map(assert_close, staged(SAMPLES[0])(SAMPLES[1])(SAMPLES[2]), f(*SAMPLES))
