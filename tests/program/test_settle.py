"""Evaluation uses the very indices and masks that the pattern was read from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sparse_hess_jax as shj
from sparse_hess_jax._program.program import trace
from sparse_hess_jax._program.rounding import is_steady
from tests.helpers import assert_close, assert_prepared_exactly, dense_hessian

X, TICKS, TIMES = jnp.linspace(1, 2, 80), jnp.arange(1, 40), np.arange(1, 40) / 10


def pair(x, t):
    """Compiled code multiplies by 1 / 0.1, and so rounds some of these the other way."""
    k = (t / 0.1).astype(int)
    return jnp.sum((x[k] * x[79 - k]) ** 2)


def summed(term, rows):
    return lax.scan(lambda total, row: (total + term(row), None), 0.0, rows)[0]


def by_the_clock(x, ticks):
    return lax.scan(lambda t, _: (t + 0.1, pair(x, t)), 0.0, length=39)[1].sum()


def times_from_a_loop(x, ticks):
    _, (times, y) = lax.scan(lambda t, v: (t + 0.1, (t, jnp.sin(v))), 0.0, x[:39])
    return pair(x, times) + y.sum()


def weighted(step):
    return lambda x, ticks: jnp.sum(step(ticks / 10 / 0.1) * (x[:39] * x[41:]) ** 2)


SPELLINGS = {
    "argument": lambda x, ticks: pair(x, ticks / 10),
    "constant": lambda x, ticks: pair(x, jnp.arange(1, 40) / 10),
    "scan": lambda x, ticks: summed(lambda t: pair(x, t), TIMES),
    "scan over an argument": lambda x, ticks: summed(lambda t: pair(x, t / 10), ticks),
    "nested scans": lambda x, ticks: summed(
        lambda row: summed(lambda t: pair(x, t), row), TIMES.reshape(3, 13)
    ),
    "counter": lambda x, ticks: lax.fori_loop(0, 39, lambda i, s: s + pair(x, i * 0.1), 0.0),
    "carry": by_the_clock,
    "result of a loop": times_from_a_loop,
    "branch": lambda x, ticks: lax.cond(x[0] > 0, lambda: pair(x, ticks / 10), x.sum),
    "branch in a loop": lambda x, ticks: summed(
        lambda t: lax.cond(x[0] > 0, lambda: pair(x, t), x.sum), TIMES
    ),
    "mask": weighted(lambda k: k < jnp.arange(1, 40)),
    "floor": weighted(lambda k: jnp.floor(k) % 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SPELLINGS)
def test_indices_and_masks_computed_in_floating_point(case):
    assert assert_prepared_exactly(SPELLINGS[case], X, TICKS).pattern.nnz <= 80 + 2 * 39


@pytest.mark.many_cases
@pytest.mark.parametrize("route", ["terms", "kernels"])
def test_every_route_reads_the_same_indices(route):
    assert_prepared_exactly(SPELLINGS["argument"], X, TICKS, route=route)


def in_a_rule(times):
    @jax.custom_jvp
    def g(x, t):
        return pair(x, t)

    g.defjvp(lambda p, t: jax.jvp(lambda x: pair(x, p[1]), p[:1], t[:1]))
    return lambda x, ticks: g(x, times(ticks))


def test_inside_a_rule_only_steady_values_are_trusted():
    steady = assert_prepared_exactly(in_a_rule(lambda ticks: (ticks + 0.5) / 10), X, TICKS)
    assert steady.pattern.nnz == 80 + 2 * 39
    with pytest.warns(UserWarning, match="dense"):
        assert_prepared_exactly(in_a_rule(lambda ticks: ticks / 10), X, TICKS)


def test_a_conversion_to_a_mask_is_not_steady_at_zero():
    (op,) = trace(lambda v: lax.convert_element_type(v, bool), np.zeros(2)).ops
    assert is_steady(op, [np.array([-1.0, 1.0])], [1e-15])
    assert not is_steady(op, [np.array([0.0, 1.0])], [1e-15])


def test_an_argument_whose_rounding_shapes_nothing_stays_free():
    def f(x, counts):
        return jnp.sum(jnp.where(counts / 10 / 0.1 > 3, x[:39] ** 4, x[:39] ** 2))

    hess = shj.prepare_hessian(f, X, (TICKS,))
    assert_close(hess(X, TICKS + 5), dense_hessian(f)(X, TICKS + 5))


KEY = jax.random.key(0)
DRAWS = {
    "shuffle": lambda x: jax.random.permutation(KEY, x),
    "legacy key": lambda x: x[jax.random.permutation(jax.random.PRNGKey(1), 80)],
    "split": lambda x: x[jax.random.randint(jax.random.split(KEY)[1], (80,), 0, 80)],
    "choice": lambda x: jax.random.choice(KEY, x, (40,), p=jnp.arange(80) / 3160),
    "in a loop": lambda x: lax.map(
        lambda k: x[jax.random.randint(k, (), 0, 80)], jax.random.split(KEY, 30)
    ),
    "carried": lambda x: lax.scan(
        lambda k, _: (jax.random.fold_in(k, 1), x[jax.random.randint(k, (), 0, 80)]), KEY, length=30
    )[1],
}


@pytest.mark.many_cases
@pytest.mark.parametrize("case", DRAWS)
def test_random_indices_from_a_fixed_key(case):
    def f(x):
        return jnp.sum(jnp.diff(DRAWS[case](x)) ** 4)

    assert assert_prepared_exactly(f, X).pattern == shj.Pattern(dense_hessian(f)(X))


@pytest.mark.many_cases
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_key_that_is_an_argument_may_change(make):
    def f(x, key):
        return jnp.sum(jnp.where(jax.random.bernoulli(key, 0.5, (79,)), jnp.diff(x) ** 4, 0))

    hess = shj.prepare_hessian(f, X, (make(0),))
    assert_close(hess(X, make(1)), dense_hessian(f)(X, make(1)))


def written(read):
    def f(x):
        ref = jax.new_ref(jnp.zeros(79))
        ref[...] = jnp.ones(79)
        return jnp.sum(jnp.where(read(ref), jnp.diff(x) ** 2, 0))

    return f


@pytest.mark.parametrize(
    "read",
    [
        lambda ref: ref[...] > 0.5,
        lambda ref: jax.freeze(ref) > 0.5,
        lambda ref: jax.jit(lambda r: r[...] > 0.5)(ref),
        lambda ref: lax.while_loop(lambda v: v[0] < 0, lambda _: ref[...], -jnp.ones(79)) > 0.5,
        lambda _, outside=jax.new_ref(jnp.ones(79)): outside[...] > 0.5,  # noqa: B008
    ],
)
def test_a_value_read_from_a_reference_is_refused(read):
    with pytest.raises(shj.PatternError, match=r"mutable array.*pattern="):
        shj.prepare_hessian(written(read), X)


@pytest.mark.slow
def test_a_sparse_product_in_another_dtype():
    from jax.experimental import sparse

    matrix = sparse.BCOO.fromdense(np.eye(80, k=1, dtype="float32") + np.eye(80, dtype="float32"))
    options = {"dimension_numbers": (((1,), (0,)), ((), ())), "preferred_element_type": float}

    def f(x):
        return jnp.sum(sparse.bcoo_dot_general(matrix, x, **options) ** 4)

    x = X.astype("float32")
    assert_close(shj.prepare_hessian(f, x)(x), dense_hessian(f)(x), 1e-6)
