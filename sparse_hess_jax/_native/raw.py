"""Tools for raw code: Numba code on bare addresses, which XLA's threads run without Python.

A word is a 64-bit integer, and addresses are passed as words. Nothing here checks bounds, so
whoever passes an address must have checked all that is read through it.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._base.host_loop import with_disk_cache

RawFunction = TypeVar("RawFunction", bound=Callable[..., Any])

WORD_BYTES = 8
_WORD = ir.IntType(64)
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def raw(function: RawFunction) -> RawFunction:
    """Decorates a function that only other raw code calls, so it needs no wrapper for Python."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(RawFunction, numba.njit(**options)(function))


def inlined(function: RawFunction) -> RawFunction:
    """Like `raw`, but inlines the function, so that constant arguments can unroll its loops."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(RawFunction, numba.njit(**options)(function))


def entry_point(function: Callable[..., int]) -> Any:
    """Compiles `function` as a C function that takes words and returns a word.

    The result has an `address`, which is valid only while the result is kept alive.
    """
    signature = types.int64(*[types.int64] * function.__code__.co_argcount)
    return with_disk_cache(numba.cfunc, function, signature, **_OPTIONS)


def from_libc(name: str, words: int) -> Any:
    """Declares the C library's function `name`, which takes `words` arguments, for raw code."""
    return types.ExternalFunction(name, types.int64(*[types.int64] * words))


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
