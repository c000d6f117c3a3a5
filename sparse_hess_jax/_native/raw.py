"""Tools for raw code: Numba code on bare addresses, which XLA's threads run without Python.

A word is a 64-bit integer, and addresses are passed as words. Nothing here checks bounds, so
whoever passes an address must have checked all that is read through it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from .._base.host_loop import with_disk_cache

RawFunction = TypeVar("RawFunction", bound=Callable[..., Any])

WORD_BYTES, CACHE_LINE = 8, 64
_WORD = ir.IntType(64)
_OPTIONS = {"error_model": "numpy", "_nrt": False}
# Numba would take the last two options from whichever function happens to be the first caller.
_CALLEE_OPTIONS: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": False,
    "fastmath": False,
}


def raw(function: RawFunction) -> RawFunction:
    """Decorates a function that only other raw code calls, so it needs no wrapper for Python."""
    return cast(RawFunction, numba.njit(**_CALLEE_OPTIONS)(function))


def inlined(function: RawFunction) -> RawFunction:
    """Like `raw`, but inlines the function, so that constant arguments can unroll its loops."""
    return cast(RawFunction, numba.njit(**_CALLEE_OPTIONS | {"forceinline": True})(function))


def reordering(function: RawFunction) -> RawFunction:
    """Like `raw`, but lets sums be regrouped and fused with products, as vector code needs."""
    options = _CALLEE_OPTIONS | {"fastmath": {"reassoc", "contract"}}
    return cast(RawFunction, numba.njit(**options)(function))


def also_raw(function: RawFunction) -> RawFunction:
    """Decorates a function that both Python and raw code call, such as the size of a workspace."""
    return cast(RawFunction, register_jitable(**_OPTIONS, forceinline=True)(function))


def entry_point(function: Callable[..., int]) -> Any:
    """Compiles `function` as a C function that takes words and returns a word.

    The result has an `address`, which is valid only while the result is kept alive.
    """
    signature = types.int64(*[types.int64] * function.__code__.co_argcount)
    return with_disk_cache(numba.cfunc, function, signature, **_OPTIONS)


def from_libc(name: str, words: int) -> Any:
    """Declares the C library's function `name`, which takes `words` arguments, for raw code."""
    return types.ExternalFunction(name, types.int64(*[types.int64] * words))


malloc, free = from_libc("malloc", 1), from_libc("free", 1)


@intrinsic
def numbers(_: Any, address: Any, dtype: Any) -> Any:
    """Returns `address` as a pointer to numbers of `dtype`, which can be indexed."""
    result = types.CPointer(dtype.dtype)

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        return builder.inttoptr(operands[0], context.get_value_type(result))

    return result(types.int64, dtype), emit


@intrinsic
def record(_: Any, address: Any, dtype: Any, index: Any) -> Any:
    """Returns element `index` of the array of a structured `dtype` that starts at `address`."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        start = builder.add(operands[0], builder.mul(operands[2], _WORD(dtype.dtype.size)))
        return builder.inttoptr(start, context.get_value_type(dtype.dtype))

    return dtype.dtype(types.int64, dtype, types.int64), emit


@intrinsic(prefer_literal=True)
def on_stack(_: Any, words: Any) -> Any:
    """Returns the address of `words` words on the stack, which last until the caller returns.

    `words` must be a compile-time constant.
    """

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once(builder, _WORD, words.literal_value), _WORD)

    return types.int64(words), emit


@intrinsic(prefer_literal=True)
def symbol(_: Any, name: Any) -> Any:
    """Returns the address that was registered with LLVM under `name`.

    Code that refers to a name can be cached on disk, unlike code that holds an address.
    """

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        module, text = builder.module, name.literal_value
        return builder.ptrtoint(
            module.globals.get(text) or ir.GlobalVariable(module, _WORD, text), _WORD
        )

    return types.int64(name), emit


@intrinsic
def call(_: Any, address: Any, words: Any) -> Any:
    """Calls the C function at `address` with a tuple of words, and returns its result."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        kind = ir.FunctionType(_WORD, [_WORD] * words.count)
        function = builder.inttoptr(operands[0], kind.as_pointer())
        return builder.call(function, cgutils.unpack_tuple(builder, operands[1]))

    return types.int64(types.int64, types.UniTuple(types.int64, words.count)), emit


@intrinsic
def fetch_add(_: Any, address: Any, amount: Any) -> Any:
    """Adds `amount` to the word at `address` atomically, and returns the word's old value."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        word = builder.inttoptr(operands[0], _WORD.as_pointer())
        return builder.atomic_rmw("add", word, operands[1], "seq_cst")

    return types.int64(types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to load `array[index]` into the cache. An index out of range is harmless."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        flag, pointer = ir.IntType(32), cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        element = builder.bitcast(builder.gep(operands[0], [operands[1]]), pointer)
        # The flags ask for a read, into all levels of the data cache.
        builder.call(function, [element, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@intrinsic
def keep_loops_plain(_: Any) -> Any:
    """Keeps LLVM from unrolling and vectorizing the loops of the function that calls this.

    That gains nothing in short or indirect loops, and it can multiply the compile time by a
    hundred, since Numba optimizes a function again in each of its callers.
    """

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def keep_out_of_line(_: Any) -> Any:
    """Keeps LLVM from inlining the function that calls this, so that its code exists only once."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def move_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copies `count` bytes from one address to another."""

    def emit(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        to, start = (builder.inttoptr(word, cgutils.voidptr_t) for word in operands[:2])
        cgutils.raw_memmove(builder, to, start, operands[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


@intrinsic
def word(_: Any, integer: Any) -> Any:
    """Returns any integer as a word. Numba compiles a function anew for each type of argument."""
    return types.int64(types.int64), lambda _, __, ___, given: given[0]


@intrinsic
def to_bits(_: Any, number: Any) -> Any:
    """Returns the word that has the bits of a float64."""
    return types.int64(types.float64), lambda _, builder, __, given: builder.bitcast(
        given[0], _WORD
    )


@intrinsic
def from_bits(_: Any, word: Any) -> Any:
    """Returns the float64 that has the bits of a word."""
    kind = ir.DoubleType()
    return types.float64(types.int64), lambda _, builder, __, given: builder.bitcast(given[0], kind)


@inlined
def reals(address: int, offset: int) -> np.ndarray:
    """Returns a pointer to the float64 numbers that start `offset` elements after `address`."""
    return numbers(address + WORD_BYTES * offset, np.float64)


@inlined
def indices(address: int, offset: int) -> np.ndarray:
    """Returns a pointer to the int32 numbers that start `offset` elements after `address`."""
    return numbers(address + 4 * offset, np.int32)


@inlined
def read(address: int, k: int, is_single: int) -> float:
    """Returns element `k` of a float32 or float64 array, as a float64."""
    return np.float64(numbers(address, np.float32)[k]) if is_single else reals(address, 0)[k]


@inlined
def write(address: int, k: int, is_single: int, value: float) -> None:
    if is_single:
        numbers(address, np.float32)[k] = value
    else:
        reals(address, 0)[k] = value
