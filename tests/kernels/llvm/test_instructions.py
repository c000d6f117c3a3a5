"""Each primitive as machine code, beside JAX's own, on ordinary and special values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from sparse_hess_jax._kernels.backends.llvm.primitive import NativeSummation
from sparse_hess_jax._kernels.graph import summation
from sparse_hess_jax._loops import system
from sparse_hess_jax._native import jit
from sparse_hess_jax._program.program import Var, trace
from tests.helpers import needs_native

pytestmark = needs_native

SPECIAL = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -0.5,
    1.5,
    2.5,
    -2.5,
    3.0,
    1e-9,
    40.0,
    np.inf,
    -np.inf,
    np.nan,
]
REALS = np.append(SPECIAL, np.random.default_rng(0).normal(0, 2, 12))
UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor
    is_finite log log1p logistic neg rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
ON_INTEGERS = "add bitwise_and bitwise_or bitwise_xor eq ge gt le lt max min mul ne sub"


def natively(function, *arrays, is_all_native=True):
    """The results of an elementwise function, as rows."""
    size, graph = arrays[0].size, summation.new_graph()
    inputs = [Var(array.shape, array.dtype) for array in arrays]
    lanes = summation.everywhere(np.arange(size), size)
    leaves = [summation.element(graph, var, lanes) for var in inputs]
    nodes = graph.run(trace(function, *(Var((), a.dtype) for a in arrays)), leaves, True)
    dtype = arrays[0].dtype if arrays[0].dtype.kind == "f" else np.dtype(float)
    sums = summation.FIRST_SUM + np.arange(len(nodes) * size, dtype=np.int32)
    results = [graph.convert(node, dtype) for node in nodes]
    summand = summation.Summand(results, list(sums.reshape(-1, size)), np.arange(size))
    whole = NativeSummation(summation.Summation(inputs, [summand], sums[-1] + 1, sums, dtype))
    assert bool(whole.compile()[0]._xla_kernels) != is_all_native
    return np.asarray(whole(*arrays)).reshape(-1, size)


def assert_as_in_jax(functions, *arrays, **options):
    def every(*operands):
        return [function(*operands) for function in functions.values()]

    found = natively(every, *arrays, **options)
    limits = np.finfo(found.dtype)
    for name, row, expected in zip(functions, found, jax.jit(every)(*arrays), strict=True):
        expected = np.asarray(expected, row.dtype)
        np.testing.assert_allclose(row, expected, 64 * limits.eps, limits.tiny, err_msg=name)


def in_lax(names):
    return {name: getattr(lax, name) for name in names.split()}


def all_pairs(values):
    return np.array(list(itertools.product(values, values)), values.dtype).T.copy()


@pytest.fixture(params=["vector math", "scalar math", "short vectors"])
def math_library(request, monkeypatch):
    if request.param == "scalar math":
        monkeypatch.setattr(jit, "vector_function", lambda *_: None)
    if request.param == "short vectors":
        monkeypatch.setattr(system, "vector_bytes", lambda: 16)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_functions_of_one_real(dtype, math_library):
    functions = in_lax(UNARY) | {f"**{k}": lambda x, k=k: x**k for k in (-3, -1, 0, 2, 3, 7)}
    functions |= {"round": lax.round, "to even": jnp.round, "signed zero": lambda x: 1 / -x}
    assert_as_in_jax(functions, REALS.astype(dtype))


@pytest.mark.many_cases
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_functions_of_two_reals(dtype, math_library):
    functions = in_lax(BINARY) | {
        "clamp": lambda a, b: lax.clamp(a, b, a + 1),
        "where": lambda a, b: jnp.where((a > 0) ^ ~(b < 1), a, b),
    }
    assert_as_in_jax(functions, *all_pairs(REALS.astype(dtype)))


@pytest.mark.many_cases
@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"])
def test_integers_wrap_and_convert(dtype):
    limits = np.iinfo(dtype)
    values = np.array([limits.min, limits.max, 0, 1, 2, 77, limits.max // 2 + 1], dtype)
    functions = in_lax(ON_INTEGERS) | {"neg": lambda a, _: -a, "not": lambda a, _: ~a}
    for other in ("bool", "int8", "uint16", "int64", "float32"):
        functions[other] = lambda a, _, other=other: a.astype(other)
    assert_as_in_jax(functions, *all_pairs(values))


def test_reals_saturate_when_they_become_integers():
    kinds = ("bool", "int8", "uint8", "int32", "uint32", "int64", "float32")
    functions = {kind: lambda x, kind=kind: x.astype(kind) for kind in kinds}
    assert_as_in_jax(functions, np.append(REALS, [300.0, -300.0, 1e30, -1e30]))


def test_a_choice_among_three_and_a_power_by_integers():
    functions = {"choice": lambda x, k: lax.select_n(k, x, 2 * x, -x), "power": lax.pow}
    assert_as_in_jax(functions, REALS, np.arange(REALS.size, dtype=np.int32) % 3)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_polygamma_is_scipys(order):
    x = np.concatenate([np.geomspace(1e-6, 1e9, 60), -0.3 - np.arange(5), [-0.75]])
    (found,) = natively(lambda x: [lax.polygamma(float(order), x) if order else lax.digamma(x)], x)
    np.testing.assert_allclose(found, special.polygamma(order, x), 1e-12, 1e-15 * (not order))


def test_xla_computes_what_has_no_instruction():
    functions = {
        "bessel": lambda x, _: jnp.exp(lax.bessel_i0e(2 * x)),
        "by zero": lambda _, k: lax.div(k + 7, k),
    }
    counts = np.arange(REALS.size) % 2
    assert_as_in_jax(functions, REALS, counts, is_all_native=False)
