"""Our evaluator of constants must agree with JAX to the last bit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

from sparse_hess_jax._program import constants
from sparse_hess_jax._program.program import Op, trace

FLOATS = ["float16", "float32", "float64"]
SIGNED = ["int8", "int32", "int64"]
INTEGERS = [*SIGNED, "uint8", "uint32", "uint64"]
NUMBERS, BITS = FLOATS + INTEGERS, ["bool", *INTEGERS]
ALL, SIZE = ["bool", *NUMBERS], 6


def gather(mode, values, indices):
    # To find which windows it must fill, JAX narrows the indices without care.
    indices = indices.astype("int32") if mode == "fill" else indices
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(values, indices[:, None], numbers, (2,), mode=mode, fill_value=1)


# By name: the function, its number of operands and their dtypes.
OPERATIONS = {
    **{name: (getattr(lax, name), 2, NUMBERS) for name in ("add", "sub", "mul", "div", "rem")},
    **{name: (getattr(lax, name), 2, ALL) for name in ("max", "min", "eq", "ne", "lt", "le")},
    **{name: (getattr(lax, name), 2, ALL) for name in ("gt", "ge")},
    **{name: (getattr(lax, f"bitwise_{name}"), 2, BITS) for name in ("and", "or", "xor")},
    **{name: (getattr(lax, name), 1, NUMBERS) for name in ("neg", "sign", "square")},
    **{name: (getattr(lax, name), 1, FLOATS) for name in ("sqrt", "floor", "ceil")},
    "abs": (lax.abs, 1, FLOATS + SIGNED),
    "not": (lax.bitwise_not, 1, BITS),
    "stop_gradient": (lax.stop_gradient, 1, FLOATS),
    "clamp": (lax.clamp, 3, NUMBERS),
    "integer_pow": (partial(lax.integer_pow, y=2), 1, NUMBERS),
    "select_n": (lambda a, b: lax.select(np.arange(SIZE) % 2 == 0, a, b), 2, ALL),
    "iota": (lambda a: lax.broadcasted_iota(a.dtype, (2, 3000), 1), 1, NUMBERS),
    "dynamic_slice": (lambda a, k: lax.dynamic_slice(a, (k[0],), (2,)), 2, INTEGERS),
    **{f"gather {m}": (partial(gather, m), 2, INTEGERS) for m in ("clip", "fill")},
    **{f"to {to}": (partial(lax.convert_element_type, new_dtype=to), 1, ALL) for to in ALL},
    **{
        f"mul to {to}": (partial(lax.mul, out_dtype=np.dtype(to)), 2, NUMBERS)
        for to in ("int8", "int32", "float32", "float64")
    },
}


def corners(dtype):
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return np.array([0, 1, 3, limits.max, limits.min, -1 if limits.min else 2], dtype)
    info = np.finfo(dtype)
    sizes = [0, 1, 2.5, info.tiny, info.max, np.inf, np.nan]
    return np.array([sign * size for size in sizes for sign in (1.0, -1.0)], dtype)


def assert_as_jax(function, operands):
    program = trace(function, *operands)
    (found,) = program.interpret(operands, constants.evaluate, constants.known_value)
    expected = np.asarray(function(*map(jnp.asarray, operands)))
    np.testing.assert_array_equal(found, expected, strict=True)
    if expected.dtype.kind == "f":
        np.testing.assert_array_equal(*(np.signbit(a[expected == 0]) for a in (found, expected)))


def test_every_function_from_numpy_is_listed():
    assert constants._UFUNCS.keys() <= OPERATIONS.keys()


@pytest.mark.many_cases
@pytest.mark.parametrize("name", OPERATIONS)
def test_it_agrees_with_jax_on_all_corner_cases(name):
    function, count, dtypes = OPERATIONS[name]
    for dtype in map(np.dtype, dtypes):
        operands = [grid.ravel() for grid in np.meshgrid(*[corners(dtype)] * count)]
        # One subnormal result sends a whole array to JAX, so the arrays are short.
        for start in range(0, operands[0].size, SIZE):
            assert_as_jax(function, [np.resize(a[start : start + SIZE], SIZE) for a in operands])


@pytest.mark.many_cases
@pytest.mark.parametrize("name", OPERATIONS)
@settings(max_examples=15)
@given(data=st.data())
def test_it_agrees_with_jax_on_any_numbers(name, data):
    function, count, dtypes = OPERATIONS[name]
    dtype = data.draw(st.sampled_from(dtypes))
    assert_as_jax(function, [data.draw(arrays(dtype, SIZE)) for _ in range(count)])


def test_subnormal_numbers_are_left_to_jax():
    assert_as_jax(lambda a: a > 0, [np.float32([1e-40, 1])])
    assert_as_jax(lambda a: a * a, [np.float32([1e-20, 1])])


@pytest.mark.parametrize("function", [jnp.negative, jnp.flip])
def test_an_unknown_parameter_sends_the_operation_to_jax(function, monkeypatch):
    values = np.arange(3.0)
    (op,) = trace(function, values).ops
    monkeypatch.setattr(Op, "bind_as_given", lambda *_: [jax.numpy.full(3, 7.0)])
    np.testing.assert_array_equal(constants.evaluate(op, [values])[0], function(values))
    op.eqn = op.eqn.replace(params=op.params | {"saturates": True})
    np.testing.assert_array_equal(constants.evaluate(op, [values])[0], [7, 7, 7])
