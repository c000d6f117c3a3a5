"""Derivatives of the solution of `minimize`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import sparse_hess_jax as shj
from benchmarks import constrained
from benchmarks.minimize import oscillator
from benchmarks.nonlinear_program import minimized
from tests.helpers import assert_close, point

pytestmark = pytest.mark.slow


def outputs(result):
    return ravel_pytree((result.x, result.value, result.multipliers, result.bound_multipliers))[0]


def assert_matches_differences(solve, at, step=1e-5, tolerance=1e-5):
    change = point(at.size).reshape(at.shape)
    ahead, behind = (solve(at + sign * step * change) for sign in (1, -1))
    found = jax.jvp(solve, (at,), (change,))[1]
    for slope, high, low in zip(found, ahead, behind, strict=True):
        assert_close(slope, (high - low) / (2 * step), tolerance)


def test_a_control_problem():
    def solve(state):
        result = minimized(oscillator(state), tol=1e-11)
        return (
            result.x["push"],
            result.value,
            result.multipliers[1],
            result.bound_multipliers["push"],
        )

    assert_matches_differences(solve, jnp.array([1.0, 0.5]))


@pytest.mark.shared
def test_a_power_flow():
    problem = constrained.PROBLEMS["case14_ieee"]()

    def solve(demand):
        result = minimized(problem._replace(args=(demand,)))
        return ravel_pytree(result.x)[0], result.value, result.multipliers["balance"]

    assert_matches_differences(solve, problem.args[0], tolerance=1e-4)


def test_bounds_limits_and_what_is_closed_over_in_both_modes_and_twice():
    """The third variable is fixed, the fourth is at a bound, and nothing reads the last."""

    def solve(p):
        def c(x):
            return jnp.array([jnp.sum(x[:2] ** 2), x[0]])

        lower = jnp.array([-9, -9, p[1], p[2], -np.inf])
        upper = jnp.array([9, 9, p[1], np.inf, np.inf])
        limits = None, jnp.array([p[3], 5 * p[3]])

        def f(x):
            return p[0] * x[0] + x[2] * x[1] + x[3] ** 2

        result = shj.minimize(f, jnp.ones(5), constraints=c, limits=limits, bounds=(lower, upper))
        return outputs(result)

    def exact(p):
        norm, radius = jnp.hypot(p[0], p[1]), jnp.sqrt(p[3])
        x = jnp.array([-p[0] * radius / norm, -p[1] * radius / norm, p[1], p[2], 1])
        z = jnp.array([0, 0, -x[1], -2 * p[2], 0])
        return jnp.concatenate(
            [x, jnp.array([p[2] ** 2 - norm * radius, norm / (2 * radius), 0]), z]
        )

    p = jnp.array([1.0, 2, 0.5, 3])
    for derivative in (jax.jacrev, lambda g: jax.jacfwd(jax.jacfwd(g))):
        assert_close(jax.jit(derivative(solve))(p), derivative(exact)(p), 1e-6)


def test_redundant_equations_and_a_run_that_fails():
    def solve(total, most):
        def c(x):
            return (x.sum() - total) * jnp.array([1, 2])

        return shj.minimize(lambda x: x @ x, jnp.zeros(4), constraints=c, bounds=(None, most)).x[0]

    slopes = jax.vmap(jax.grad(solve), (None, 0))(2.0, jnp.array([9, 0.1]))
    np.testing.assert_allclose(slopes, [0.25, np.nan], rtol=1e-6)
