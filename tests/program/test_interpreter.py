"""A program that runs in NumPy must give what XLA gives, up to rounding."""

import inspect
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sparse_hess_jax as shj
from sparse_hess_jax._program.interpreter import reading, rules
from sparse_hess_jax._program.interpreter.interpreter import Interpreter
from tests.detection.programs import LINEAR, OTHERS, N
from tests.helpers import chain, point

EDGES = [
    -np.inf,
    -1e30,
    -3,
    -2.5,
    -1,
    -0.5,
    -0.0,
    0,
    1e-20,
    0.3,
    0.5,
    1,
    1.5,
    40,
    1e30,
    np.inf,
    np.nan,
]


def interpreted(function, *args):
    return Interpreter(jax.jit(function).trace(*args), passes=1)(jax.tree.leaves(args))


def assert_as_compiled(function, *args):
    actual, expected = interpreted(function, *args), jax.jit(function)(*args)
    chex.assert_trees_all_equal_shapes_and_dtypes(actual, expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        is_single = theirs.dtype == np.float32
        np.testing.assert_allclose(
            ours, theirs, 2e-5 if is_single else 1e-10, 1e-5 if is_single else 1e-11
        )


@pytest.fixture
def by_rules_alone(monkeypatch):
    """An operation that fell back on JAX would agree with JAX whatever its rule does."""
    monkeypatch.delattr(reading, "evaluate_in_numpy")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_elementwise_functions_at_the_edges_of_their_domains(dtype, by_rules_alone):
    binary = {"add", "sub", "mul", "div", "pow", "max", "min", "atan2"}
    binary |= {"eq", "ne", "lt", "le", "gt", "ge"}
    others = {"and", "or", "xor", "not", "add_any", "clamp", "one_minus_square"}
    x = np.array(EDGES, dtype)

    def everything(x):
        a, b = jnp.meshgrid(x, x)
        results = {name: getattr(lax, name)(a, b) for name in binary}
        results |= {
            name: getattr(lax, name)(x) for name in rules.ELEMENTWISE.keys() - binary - others
        }
        # JAX 0.10 gives NaN at zero, where later versions and SciPy give an infinity.
        results["digamma"] = jnp.where(x == 0, 0, results["digamma"])
        results |= {f"x**{k}": x**k for k in (-3, -1, 0, 1, 2, 5, 6)}
        results |= {str(way): lax.round(x, way) for way in lax.RoundingMethod}
        return results | {
            "logic": ~(a < b) & (a > 0) ^ (b < 1) | (a == b),
            "clamp": lax.clamp(a, b, a + 1),
        }

    actual, expected = interpreted(everything, x), jax.jit(everything)(x)
    for name, values in expected.items():
        assert actual[name].dtype == values.dtype, name
        np.testing.assert_allclose(actual[name], values, 2e-5, 1e-6, err_msg=name)


def solves(a):
    b, options = a[:, ::-1] + 1, ("left_side", "lower", "transpose_a", "unit_diagonal")
    choices = (
        dict(zip(options, map(bool, flags), strict=True)) for flags in np.ndindex(2, 2, 2, 2)
    )
    return [lax.linalg.triangular_solve(a + 4 * jnp.eye(3, dtype=a.dtype), b, **c) for c in choices]


def loops(a):
    def step(carry, row):
        return carry * 0.5 + row, lax.cond(row[0, 0] > 0, jnp.sin, lambda c: c * a[0], carry)

    def halved(x):
        return lax.while_loop(lambda s: s[0] > 0.01, lambda s: (s[0] / 2, s[1] + a[0]), (x, a[1]))

    scans = [lax.scan(step, a[1], a, reverse=reverse) for reverse in (False, True)]
    return scans, jax.vmap(halved)(a[0, 0]), lax.scan(step, a[1], a[:0])


PLACES = np.array([2, -1, 7, 0, 2, -9])
PROGRAMS = {
    "gathers": lambda a: [a.at[:, PLACES].get(mode=mode) for mode in ("fill", "clip")],
    "scatters": lambda a: [
        a.at[:, PLACES].add(1.5),
        a.at[:, PLACES[1:4]].set(a),
        a.at[0, 1].subtract(2),
    ],
    "moves": lambda a: [
        a.T,
        a[::-1, 1:, ::2],
        jnp.stack([a, a], 2),
        jnp.split(a, [1], 2),
        a[0] + a,
    ],
    "pads": lambda a: lax.pad(a, a[0, 0, 0], [(1, 0, 0), (0, 2, 1), (1, 1, 2)]),
    "reductions": lambda a: [
        a.sum((0, 2)),
        a.prod(1),
        a.max(),
        a.min(0),
        (a > 0).all(1),
        (a > 0).any(),
    ],
    "searches": lambda a: [
        a.argmax(1),
        a.argmin(),
        (a > 0).sum(),
        lax.cumsum(a, 1, True),
        lax.cumprod(a),
    ],
    "products": lambda a: [a @ a, a @ a[0], a[0, 0] @ a[1], jnp.einsum("bij,cik->kjbc", a, a)],
    "cholesky": lambda a: jnp.tril(
        jnp.linalg.cholesky(a @ a.mT * jnp.array([1, -1], a.dtype)[:, None, None])
    ),
    "solves": solves,
    "loops": loops,
    "scalars": lambda a: [
        jnp.where(a[0, 0, 0] > 0, 1, a),
        jnp.ones(4) + a[0, 0, 0],
        jnp.where(a > 0, 1, 2),
    ],
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_operations_on_arrays(name, dtype):
    assert_as_compiled(PROGRAMS[name], np.asarray(point(18), dtype).reshape(2, 3, 3))


@pytest.mark.many_cases
@pytest.mark.parametrize("number", range(len(LINEAR + OTHERS)))
def test_the_derivatives_of_every_operation_that_detection_knows(number):
    if "_rounded" in inspect.getsource((LINEAR + OTHERS)[number]):
        pytest.skip("Its indices depend on rounding. The solvers leave such functions to XLA.")

    def f(a, b):
        return jnp.sum(jnp.sin((LINEAR + OTHERS)[number](np.random.default_rng(0), a, b)))

    assert_as_compiled(jax.value_and_grad(f, (0, 1)), point(N), point(N, 1))


def test_a_second_run_sees_new_arguments_and_indices():
    def function(x, places):
        return lax.fori_loop(0, 3, lambda _, total: total + jnp.exp(x)[places], jnp.zeros(2))

    x, places = np.arange(3.0), np.array([0, 1])
    run = Interpreter(jax.jit(function).trace(x, places), passes=1)
    for _ in range(2):
        np.testing.assert_allclose(run([x, places]), 3 * np.exp(x)[places])
        x += 1
        places += 1


def test_native_code_runs_alone_and_in_batches():
    x = point(3 * 2_000).reshape(3, -1)
    hess = shj.prepare_hessian(chain, x[0], route="kernels")

    def step(x):
        return shj.solve(hess, hess.values(x), x, shift=100.0)

    assert_as_compiled(lambda x: (step(x[0]), jax.vmap(step)(x)), x)


@pytest.mark.parametrize(
    ("function", "size"),
    [(jnp.sin, 10**8), (lambda x: x * jax.random.normal(jax.random.key(0)), 3)],
    ids=["large", "random keys"],
)
def test_what_numpy_would_run_slowly_or_cannot_hold_is_left_to_xla(function, size):
    like = partial(jax.ShapeDtypeStruct, dtype=float)
    assert not Interpreter(jax.jit(function).trace(like((size,))), passes=1).is_worthwhile
