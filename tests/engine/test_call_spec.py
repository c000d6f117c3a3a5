"""An argument means what it means in the plain call, or the call is refused."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj
from tests.helpers import assert_close, chain

X, BAND = np.linspace(0.3, 1.4, 6), shj.Pattern.banded(6, 1)


@pytest.fixture(params=["sparse_hessian", "detected", "given"])
def build(request):
    return {
        "sparse_hessian": lambda f, *args: shj.sparse_hessian(jax.grad(f), BAND),
        "detected": lambda f, *args: shj.prepare_hessian(f, X, args),
        "given": lambda f, *args: shj.prepare_hessian(f, X, args, pattern=BAND),
    }[request.param]


def plain(f, *args):
    return jax.jit(jax.hessian(lambda x: f(x, *args)))(X)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "values"),
    [
        (lambda x, k: 10**-k * chain(x), (2, 3)),
        (lambda x, flag: chain(x) * (2 if flag is True else 3), (True, False, 1)),
        (lambda x, k: chain(jax.lax.fori_loop(0, k, lambda _, v: jnp.sin(v), x)), (3, 2)),
        (lambda x, k: k * chain(x) + jnp.sum(x**4), (0, 2, np.int64(3))),
        (lambda x, k: jnp.sum(jnp.diff(x) ** k), (1, 3)),
        (lambda x, p: chain(x) * len(range(p["n"])), ({"n": 2}, {"n": 5})),
    ],
)
def test_python_integers_and_their_other_values(build, f, values):
    hess = build(f, values[0])
    for value in values:
        assert_close(hess(X, value), plain(f, value))


@pytest.mark.many_cases
@pytest.mark.parametrize("n", [100_000, np.int64(100_000)])
def test_integer_arithmetic_does_not_overflow(build, n):
    def f(x, rows, n):
        return chain(x.reshape(rows, -1).ravel()) * (n**2 if type(n) is int else 1.0 * n**2)

    expected = 1e10 * plain(chain)
    with jax.enable_x64(False):
        assert_close(np.asarray(build(f, 2, n)(X, 2, n).todense()), expected, 1e-5)


@pytest.mark.slow
def test_an_int_and_an_array_stand_in_for_each_other():
    def f(x, k):
        return k * chain(x)

    for prepared in (2, np.array(2), 2.0):
        hess = shj.prepare_hessian(f, X, (prepared,))
        for values in (hess.values(X, 3), jax.jit(hess.values)(X, 3), hess.values(X, jnp.array(3))):
            assert_close(hess.to_scipy(values), 3 * plain(chain))


def test_an_int_that_shapes_the_pattern_is_guarded_when_traced():
    hess = shj.prepare_hessian(lambda x, lag: x[0] * x[lag], X, (3,))
    assert_close(jax.jit(hess.values)(X, 3), hess.values(X, 3))
    assert np.isnan(jax.jit(hess.values)(X, 4)).all()
    with pytest.raises(shj.PatternError, match=r"Argument 1.*prepare_hessian again"):
        hess(X, 4)


@pytest.mark.parametrize(
    ("f", "prepared", "called"),
    [
        (lambda x, c: chain(x) * jnp.sum(c - 3), np.uint8([4, 5]), np.array([1, 1])),
        (lambda x, c: chain(x) * jnp.sum(c**2), np.int8([4, 5]), np.array([100, 1])),
        (lambda x, c: chain(x) * jnp.sum(c + c), np.ones(2), np.array([True, True])),
    ],
)
def test_another_dtype_keeps_its_own_arithmetic(f, prepared, called):
    assert_close(shj.prepare_hessian(f, X, (prepared,))(X, called), plain(f, called))


@pytest.mark.parametrize("dtype", [int, np.uint8])
def test_a_mask_is_refused_where_indices_were_prepared(dtype):
    chosen = np.array([1, 0, 1, 0, 1, 1], dtype)
    hess = shj.prepare_hessian(lambda x, chosen: jnp.sum(x[chosen] ** 4), X, (chosen,))
    for call in (hess, jax.jit(hess)):
        with pytest.raises(shj.PatternError, match=r"Argument 1.*is bool"):
            call(X, chosen.astype(bool))


class Model:
    def __init__(self):
        self.centre, self.parts = np.zeros(6), {"scale": [1.0]}

    def __call__(self, x):
        return self.parts["scale"][0] * chain(x - self.centre)


class Slotted:
    __slots__ = ("model",)

    def __init__(self, model):
        self.model = model

    def __call__(self, x):
        return self.model(x)


@dataclasses.dataclass(frozen=True)
class Frozen:
    model: Model

    def __call__(self, x):
        return self.model(x)


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "wrap", [lambda m: m, lambda m: m.__call__, functools.partial, Slotted, Frozen]
)
def test_a_callable_that_changes_is_followed(build, wrap):
    model = Model()
    argument = wrap(model)
    hess = build(lambda x, model: model(x), argument)
    assert_close(hess(X, argument), plain(model))
    model.centre += 0.5
    assert_close(hess(X, argument), plain(model))
    model.parts["scale"][0] = 3.0
    assert_close(hess(X, argument), plain(model))


@pytest.mark.many_cases
@pytest.mark.parametrize("function", [chain, jax.jit(chain), Model()])
def test_a_callable_that_stays_is_traced_once(build, function):
    traces = []
    hess = build(lambda x, g: traces.append(None) or g(x), function)
    hess(X, function)
    before = len(traces)
    assert_close(hess(X, function), plain(chain))
    assert len(traces) == before


@pytest.mark.many_cases
def test_donating_a_result_spoils_neither_the_engine_nor_other_results(build):
    hess = build(chain)
    kept = hess(X)
    for result in (hess(X), jax.jit(lambda hess: hess(X))(hess), hess.grad_and_hessian(X)[1]):
        jax.jit(lambda matrix: matrix * 2, donate_argnums=0)(result)
    assert_close(hess(X), plain(chain))
    assert_close(kept, plain(chain))


def test_an_equinox_module_as_x_points_to_partition():
    module = eqx.nn.MLP(2, "scalar", 2, 1, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"eqx\.partition"):
        shj.prepare_hessian(lambda m: m(jnp.ones(2)), {"net": module})


@pytest.mark.parametrize(
    ("f", "data"),
    [
        (lambda x, w, t: jnp.sum(w * jnp.interp(t, np.arange(60.0), x) ** 2), np.arange(58) + 0.5),
        (lambda x, w, design: jnp.sum(w * jnp.exp(design @ x)), np.eye(60)),
    ],
)
def test_floating_data_that_makes_the_pattern_dense_is_named(f, data):
    with pytest.warns(UserWarning, match=r"dense.*\. Argument 2 .*close over"):
        shj.detect_pattern(f, np.zeros(60), (2.0, data))
    with pytest.raises(shj.PatternError, match=r"Argument 2 .*close over"):
        shj.detect_pattern(f, np.zeros(60), (2.0, data), max_entries=1_000)
