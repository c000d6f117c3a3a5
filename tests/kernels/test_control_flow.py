"""Loops, branches and roots inside a term."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sparse_hess_jax as shj
from tests.helpers import (
    assert_close,
    assert_kernels_match_jax,
    dense_hessian,
    dense_jacobian,
    point,
    wholly_on_kernels,
)

X = point(39)
STEPS = np.random.default_rng(0).uniform(0.01, 0.05, (20, 2))


def by_pairs(term):
    return lambda x, *args: jax.vmap(lambda a, b: term(a, b, *args))(x[1:], x[:-1])


def summed(term):
    return lambda x, *args: jnp.sum(by_pairs(term)(x, *args))


def pendulum(angle, speed, steps, reverse=False):
    def step(state, row):
        angle, speed, cost = state
        return (angle + row[0] * speed, speed - row[1] * jnp.sin(angle), cost + angle**2), None

    return jnp.prod(jnp.stack(lax.scan(step, (angle, speed, 0.0), steps, reverse=reverse)[0]))


def cube_root(a, start=1.0):
    """Newton's method, which takes another number of steps for each `a`."""
    return lax.while_loop(
        lambda r: abs(r**3 - a) > 1e-14 * a, lambda r: r - (r**3 - a) / (3 * r**2), start + 0 * a
    )


def implicit_cube_root(a):
    return lax.custom_root(
        lambda r: r**3 - a, 1.0, lambda _, r: cube_root(a, r), lambda g, y: y / g(1.0)
    )


def nested(a, b):
    def outer(_, v):
        return b + lax.fori_loop(0, 17, lambda _, w: jnp.cos(w) * a / 4, v) / 2

    return lax.fori_loop(0, 18, outer, a)


def misfit(a, b, observed):
    def step(state, _):
        state = state + 0.1 * jnp.sin(b * state[::-1])
        return state, (state, state @ state)

    last, (states, costs) = lax.scan(step, jnp.array([a, 1.0]), length=20, reverse=True)
    errors = jnp.sum((states - observed) ** 2, axis=1) * states[:, 0]
    return last[0] * costs.mean() + jnp.log1p(errors**2).sum()


OBJECTIVES = {
    "a scan that reads data": (summed(pendulum), STEPS),
    "a reversed scan": (summed(lambda *a: pendulum(*a, reverse=True)), STEPS),
    "a sum over the steps": (summed(misfit), STEPS),
    "a counter": (
        summed(lambda a, b: lax.fori_loop(0, 30, lambda i, v: jnp.sin(v + b / (1 + i)), a)),
    ),
    "a loop over whole arrays": (
        lambda x: lax.fori_loop(0, 20, lambda _, v: jnp.cos(v * x[1:]), x[:-1]).sum(),
    ),
    "a rule of JAX in a loop": (
        summed(lambda a, b: lax.fori_loop(0, 20, lambda _, v: jax.nn.softplus(v * b) / 3, a)),
    ),
    "nested loops": (summed(nested),),
    "a root": (summed(lambda a, b: b * implicit_cube_root(1 + (a * b) ** 2)),),
    "cond": (summed(lambda a, b: lax.cond(a > 0, lambda: a**2 * b, lambda: jnp.sin(a * b))),),
    "switch": (
        summed(lambda a, b: lax.switch((2 * a).astype(int), [jnp.sin, jnp.exp, jnp.tanh], a * b)),
    ),
    "map": (lambda x: lax.map(lambda p: jnp.sin(p[0] * p[1]), (x[1:], x[:-1])).sum(),),
    "a sum by fori_loop": (
        lambda x: lax.fori_loop(0, 38, lambda i, total: total + jnp.sin(x[i] * x[i + 1]), 0.0),
    ),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("name", OBJECTIVES)
def test_hessians(name):
    f, *args = OBJECTIVES[name]
    assert_kernels_match_jax(f, X, *args)


@pytest.mark.many_cases
@pytest.mark.parametrize("root", [cube_root, implicit_cube_root])
def test_a_jacobian_through_newtons_method_is_that_of_the_closed_form(root):
    def with_root(root):
        return by_pairs(lambda a, b: b * root(jnp.exp(3 * a) + b**2))

    for native in (True, False):
        jac = wholly_on_kernels(with_root(root), X, native=native)
        assert_close(jac(X), dense_jacobian(with_root(jnp.cbrt), X), 1e-10)


@pytest.mark.slow
def test_a_local_newton_method_on_several_unknowns():
    def solved(load):
        def g(y):
            return y + y**3 / 5 + jnp.roll(y, 1) / 10 - load

        def improved(y):
            return y - jnp.linalg.solve(jax.jacfwd(g)(y), g(y))

        return lax.while_loop(lambda y: jnp.linalg.norm(g(y)) > 1e-13, improved, load)

    assert_kernels_match_jax(jax.vmap(solved), X.reshape(-1, 3), natives=[True])


def test_steps_that_are_used_for_more_than_a_sum_are_probed():
    def term(a, b):
        steps = lax.scan(lambda v, _: (jnp.sin(v * b), v), a, length=20)[1]
        return jnp.sum(jnp.diff(steps) ** 2) + steps.sum()

    hess = shj.prepare_hessian(summed(term), X, route="kernels")
    assert "for more than a sum" in repr(hess)
    assert_close(hess(X), dense_hessian(summed(term))(X))


def test_a_term_that_is_nan_ends_its_loop_and_spoils_no_other():
    f = by_pairs(lambda a, b: cube_root(1 + (a * b) ** 2))
    jac = wholly_on_kernels(f, X)
    values, sound = jac.values(X.at[0].set(np.nan)), jac.rows > 0
    np.testing.assert_array_equal(values[sound], jac.values(X)[sound])


def test_the_code_of_a_loop_does_not_grow_with_its_length(caplog):
    def lines(length):
        caplog.clear()
        with caplog.at_level("DEBUG", "sparse_hess_jax"):
            wholly_on_kernels(
                summed(lambda a, b: lax.fori_loop(0, length, lambda _, v: jnp.cos(v * b), a)), X
            )
        return len(caplog.text.splitlines())

    assert lines(20) == lines(20_000)


def test_a_branch_that_is_not_taken_may_be_nan():
    def f(x):
        return lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0] * x**2).sum(), lambda: jnp.sum(x**4))

    x = -1 - X[:9] ** 2
    assert_close(wholly_on_kernels(f, x)(x), np.diag(12 * x**2))


def test_a_refusal_names_the_line_of_the_users_branch():
    def f(x):
        return lax.cond(x[0] > 0, lambda: jnp.sum(x**3), lambda: jnp.sum(x**4))

    line = f"test_control_flow.py:{f.__code__.co_firstlineno + 1}"
    assert line in repr(shj.prepare_hessian(f, X, route="kernels", check=False))


@pytest.mark.slow
@pytest.mark.parametrize("native", [True, False])
def test_derivatives_of_the_hessian_pass_through_a_scan(native):
    f, x = summed(pendulum), X[:6]
    hess = wholly_on_kernels(f, x, STEPS, native=native)
    weights = point(hess.cols.size)
    found = jax.grad(lambda *args: hess.values(*args) @ weights, (0, 1))(x, STEPS)
    expected = jax.grad(lambda *args: jax.hessian(f)(*args)[hess.rows, hess.cols] @ weights, (0, 1))
    for pair in zip(found, jax.jit(expected)(x, STEPS), strict=True):
        assert_close(*pair, 1e-10)


@pytest.mark.slow
def test_a_derivative_by_what_an_inner_loop_scans():
    def f(x, steps):
        def outer(_, v):
            return lax.scan(lambda w, h: (w + h * jnp.sin(w), None), v, steps)[0] / 2

        return lax.fori_loop(0, 17, outer, x).sum()

    hess, args = wholly_on_kernels(f, X[:3], STEPS[:, 0]), (X[:3], STEPS[:, 0])
    found = jax.grad(lambda *args: hess.values(*args).sum(), 1)(*args)
    assert_close(found, jax.jit(jax.grad(lambda *a: jax.hessian(f)(*a).sum(), 1))(*args), 1e-10)


def test_a_loop_that_couples_all_terms_is_not_taken_for_one_in_each():
    def f(x):
        def step(state):
            return state[0] + 1, jnp.cos(state[1]) * x

        return lax.while_loop(lambda s: (s[0] < 3) | (s[1].max() > 9), step, (0, x))[1]

    assert_close(shj.prepare_jacobian(f, X, route="kernels")(X), dense_jacobian(f, X))


def test_a_loop_in_float32():
    with jax.enable_x64(False):
        f, x, steps = summed(pendulum), np.float32(X), np.float32(STEPS)
        assert_close(wholly_on_kernels(f, x, steps)(x, steps), dense_hessian(f)(x, steps), 1e-5)
