"""Decides whether native code can be trusted in this process, from the platform and self-tests."""

import ctypes
import threading
from functools import cache

import jax
import numpy as np

from .._base.strict import is_strict
from .._loops import system
from . import bridge, trial
from .jit import machine_code, vector_function

_TEST_ITEMS = 64
# A test stage: it adds the integer at `data` to one element of the operand, and stores the sum in
# the result.
_TEST = """
define i64 @add(ptr %data, ptr %buffers, i64 %item, i64 %worker) {
  %operand = load ptr, ptr %buffers
  %second = getelementptr ptr, ptr %buffers, i64 1
  %result = load ptr, ptr %second
  %from = getelementptr i32, ptr %operand, i64 %item
  %to = getelementptr i32, ptr %result, i64 %item
  %a = load i32, ptr %from
  %b = load i32, ptr %data
  %sum = add i32 %a, %b
  store i32 %sum, ptr %to
  ret i64 0
}
"""
_MATH_TEST = """
declare {vector} @{exp}({vector})
define void @apply(ptr %numbers) {{
  %given = load {vector}, ptr %numbers, align 8
  %result = call {vector} @{exp}({vector} %given)
  store {vector} %result, ptr %numbers, align 8
  ret void
}}
"""

_lock = threading.Lock()


def obstacle() -> str:
    """Returns the reason why native code cannot be used, or "" if it can.

    The first call runs the self-tests.
    """
    with _lock:
        return _obstacle()


@cache
def test_in_this_process() -> None:
    """Raises an error unless the bridge and vector math work. A fault may also be a crash."""
    bridge.register()
    _test_bridge()
    _test_vector_math()


@cache
def _obstacle() -> str:
    if not system.is_supported():
        return f"native code is not supported on {system.name()}"
    # The child process of the trial has run the test already.
    is_safe = system.is_tested() or test_in_this_process.cache_info().currsize
    try:
        if not is_safe and (failure := trial.failure()):
            raise RuntimeError(f"in a child process, {failure}")
        test_in_this_process()
    except Exception as error:
        if is_strict():
            raise
        return f"the test of native code failed with {error!r}"
    return ""


def _test_bridge() -> None:
    """Raises an error unless XLA can hold a small native routine and run it correctly."""
    code, given = machine_code(_TEST), np.arange(_TEST_ITEMS, dtype=np.int32)
    like, stage = jax.ShapeDtypeStruct(given.shape, given.dtype), code.address("add")
    stages = [bridge.Stage(stage, _TEST_ITEMS)]
    routine = bridge.Routine("test", [like], [like], stages, 2, given[7:], code)
    with jax.ensure_compile_time_eval():
        operand = jax.device_put(given, jax.local_devices(backend="cpu")[0])
    # A program that is compiled ahead of time runs even if this test is called inside a trace.
    program = jax.jit(routine).lower(operand).compile()
    if routine.header["users"][0] < 1:
        raise RuntimeError("a compiled program does not hold its code")
    if not np.array_equal(program(operand)[0], given + given[7]):
        raise RuntimeError("a wrong result")


def _test_vector_math() -> None:
    """Raises an error unless the C library and generated code pass vectors in the same way."""
    numbers = np.arange(system.vector_bytes() // 8, dtype=np.float64)
    if exp := vector_function("exp", numbers.dtype, 1):
        code = machine_code(_MATH_TEST.format(vector=f"<{numbers.size} x double>", exp=exp))
        expected = np.exp(numbers)
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code.address("apply"))(numbers.ctypes.data)
        if not np.allclose(numbers, expected):
            raise RuntimeError("wrong vector math")
