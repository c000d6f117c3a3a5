"""The pattern follows what differentiation does, whoever wrote the rule."""

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import sparse_hess_jax as shj
from tests.helpers import assert_close, assert_prepared_exactly, dense_hessian

X = jnp.linspace(0.3, 1.4, 6)
PAIRS = shj.Pattern.block_diagonal(3, 2)


def product_by_rule(inner=None, wrap=lambda g: g):
    """A product whose rule applies `inner`, or itself, to the tangents."""
    product = jax.custom_jvp(lambda a, b: a * b)

    def rule(p, t):
        times = wrap(inner or product)
        return product(*p), times(t[0], p[1]) + times(p[0], t[1])

    product.defjvp(rule)
    return product


def product_by_vjp(inner=None):
    product = jax.custom_vjp(lambda a, b: a * b)
    times = inner or product
    product.defvjp(lambda a, b: (a * b, (a, b)), lambda p, c: (times(c, p[1]), times(p[0], c)))
    return product


PRODUCTS = {
    "itself": product_by_rule(),
    "three deep": product_by_rule(product_by_rule(product_by_rule())),
    "in jit": product_by_rule(wrap=jax.jit),
    "in a loop": product_by_rule(
        product_by_rule(), lambda g: lambda *p: lax.map(lambda q: g(*q), p)
    ),
    "in a branch": product_by_rule(wrap=lambda g: lambda *p: lax.cond(X[0] > 0, g, g, *p)),
    "on a cotangent": product_by_vjp(product_by_rule()),
    "itself on a cotangent": product_by_vjp(),
}


@pytest.mark.many_cases
@pytest.mark.parametrize("case", PRODUCTS)
def test_a_rule_that_applies_a_custom_function_to_its_tangent(case):
    hess = shj.prepare_hessian(lambda x: PRODUCTS[case](x[1:], x[:-1]).sum(), X)
    assert hess.pattern == shj.Pattern.banded(6, 1)
    assert_close(hess(X), np.eye(6, k=1) + np.eye(6, k=-1))


def without_derivative(function):
    flat = jax.custom_jvp(function)
    flat.defjvp(lambda p, t: (flat(*p), jnp.zeros_like(p[0])))
    return flat


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "hide",
    [
        lambda solve: lambda b: lax.stop_gradient(solve(b)),
        lambda solve: lambda b: solve(lax.stop_gradient(b)),
        without_derivative,
    ],
)
def test_a_linear_solver_is_evaluated_and_not_differentiated(hide):
    matrix = np.kron(np.eye(3), [[2, 1], [1, 3.0]])
    solve = hide(lambda b: np.kron(np.eye(3), [[0.6, -0.2], [-0.2, 0.4]]) @ b)

    def f(x):
        y = lax.custom_linear_solve(lambda v: matrix @ v, x, lambda _, b: solve(b), symmetric=True)
        return jnp.sum(y**4)

    assert assert_prepared_exactly(f, X).pattern == PAIRS


def test_a_new_primitive_is_read_by_its_rule_or_its_implementation():
    swapped = Primitive("swapped")
    swapped.def_impl(lambda v: v.reshape(-1, 2)[:, ::-1].ravel())
    swapped.def_abstract_eval(lambda aval: aval)
    mlir.register_lowering(swapped, mlir.lower_fun(swapped.impl, multiple_results=False))
    batching.primitive_batchers[swapped] = lambda v, axes: (jax.vmap(swapped.impl, axes)(*v), 0)
    ad.deflinear2(swapped, lambda c, _: [swapped.bind(c)])
    assert assert_prepared_exactly(lambda x: jnp.sin(x * swapped.bind(x)).sum(), X).pattern == PAIRS

    opaque = Primitive("opaque")
    opaque.def_impl(np.exp)
    opaque.def_abstract_eval(lambda aval: aval)
    ad.defjvp(opaque, lambda t, v: t * opaque.bind(v))
    found = shj.detect_pattern(lambda x: opaque.bind(x[::2] * x[1::2]).sum(), X)
    assert found == PAIRS


def shoot(start, adjoint):
    term = diffrax.ODETerm(lambda t, y, _: jnp.array([y[1], -jnp.sin(y[0])]))
    solver = diffrax.Heun()
    return diffrax.diffeqsolve(term, solver, 0, 1, 0.5, start, max_steps=4, adjoint=adjoint).ys[-1]


def filled_in_a_loop(v):
    def step(carry):
        k, state, buffer = carry
        return k + 1, jnp.sin(state * state[::-1]), buffer.at[k].set(state[0])

    start = 0, v, jnp.zeros(2)
    options = {"max_steps": 2, "kind": "bounded", "buffers": lambda carry: carry[2]}
    return eqxi.while_loop(lambda carry: carry[1][0] < 9, step, start, **options)[2][:]


MEMBERS = {
    "lineax": lambda v: (
        lx.linear_solve(lx.MatrixLinearOperator(jnp.outer(v, v) + jnp.eye(2)), v).value
    ),
    "maybe_set and select_if_vmap": filled_in_a_loop,
    "error_if": lambda v: eqx.error_if(v, v[0] > 99, "too large").prod(),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", MEMBERS)
@pytest.mark.parametrize("depth", [0, 1, 2])
def test_equinox_couples_only_within_a_member(case, depth):
    member = MEMBERS[case]
    mapped = [
        lambda x: jnp.stack([member(v) for v in x.reshape(3, 2)]),
        lambda x: jax.vmap(member)(x.reshape(3, 2)),
        lambda x: jax.vmap(jax.vmap(member))(x.reshape(3, 1, 2)),
    ][depth]
    assert assert_prepared_exactly(lambda x: jnp.sum(mapped(x) ** 2), X).pattern == PAIRS


def test_a_forward_only_identity_is_seen_through():
    def f(x):
        return eqxi.nondifferentiable_backward(x).reshape(3, 2).prod(axis=1).sum()

    assert shj.detect_pattern(f, X) == PAIRS


@pytest.mark.many_cases
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.DirectAdjoint()])
def test_multiple_shooting_is_block_tridiagonal(adjoint):
    def f(x):
        states = x.reshape(3, 2)
        return jnp.sum((jax.vmap(lambda s: shoot(s, adjoint))(states[:-1]) - states[1:]) ** 2)

    found = shj.detect_pattern(f, X)
    assert found == shj.Pattern.from_elements([[0, 1, 2, 3], [2, 3, 4], [2, 3, 5]], 6)


@pytest.mark.parametrize("strides", [(2, 2), (1, 2)])
def test_the_gradient_of_a_max_pool(strides):
    def pooled(image):
        return jnp.sum(lax.reduce_window(image, -jnp.inf, lax.max, (2, 2), strides, "SAME") ** 3)

    def f(x):
        return jnp.sum(jax.grad(pooled)(x.reshape(5, 6)) ** 2)

    found = shj.detect_pattern(f, np.zeros(30)).to_scipy().toarray()
    hessian, rng = dense_hessian(f), np.random.default_rng(0)
    seen = sum(abs(hessian(rng.normal(size=30))) for _ in range(20)) > 0
    assert found[seen].all() and found.sum() <= (108 if strides == (2, 2) else 228)
