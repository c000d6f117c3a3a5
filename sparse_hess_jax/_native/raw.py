"""Tools for raw code: compiled loops on bare addresses, which XLA's threads run without Python.

A word is a 64-bit integer, and addresses are passed as words. Nothing here checks bounds, so
whoever passes an address must have checked all that is read through it. An intrinsic's first
parameter is the `Code` that it writes into, which a loop does not pass.
"""

from typing import Any, TypeAlias

import numpy as np

from .._loops.code import Code
from .._loops.machine_code import C_FUNCTIONS, c_symbol
from .._loops.marks import inlined, intrinsic
from .._loops.values import FLOAT, INT, NONE, Kind, Value, scalar

WORD_BYTES, CACHE_LINE = 8, 64
# A SIMD vector of float64 numbers, and a pointer to such vectors.
Pack: TypeAlias = Any
Packs: TypeAlias = Any


@intrinsic
def from_libc(code: Code, name: Value, *words: Value) -> Value:
    """Calls the C library's function `name` with some words, and returns a word."""
    typed = (f"i64 {code.integer(word)}" for word in words)
    assert name.kind.detail in C_FUNCTIONS
    return scalar(INT, code.call("i64", str(c_symbol(name.kind.detail)), *typed))


@inlined
def malloc(size: int) -> int:
    return from_libc("malloc", size)


@inlined
def free(address: int) -> None:
    from_libc("free", address)


@intrinsic
def numbers(code: Code, address: Value, dtype: Value) -> Value:
    """Returns `address` as a pointer to numbers of `dtype`, which can be indexed."""
    return scalar(Kind("pointer", np.dtype(dtype.kind.detail)), code.pointer(address))


@intrinsic
def filled_pack(code: Code, dtype: Value, number: Value) -> Value:
    """Returns a pack of this `dtype`, with `number` in every lane."""
    return code.widened(number, Kind("pack", dtype.kind.detail.shape[0]))


@intrinsic
def record(code: Code, address: Value, dtype: Value, index: Value) -> Value:
    """Returns element `index` of the array of a structured `dtype` that starts at `address`."""
    pointer = code.element(code.pointer(address), dtype.kind.detail.itemsize, code.integer(index))
    return code.load(pointer, dtype.kind.detail)


@intrinsic
def on_stack(code: Code, words: Value) -> Value:
    """Returns the address of `words` words on the stack, which last until the caller returns.

    `words` must be a compile-time constant.
    """
    return scalar(
        INT, code.emit(f"ptrtoint ptr {code.on_stack(f'[{words.literal} x i64]')} to i64")
    )


@intrinsic
def symbol(code: Code, name: Value) -> Value:
    """Returns the address that was registered with LLVM under `name`.

    Code that refers to a name can be cached on disk, unlike code that holds an address.
    """
    code.declarations.add(f"@{name.kind.detail} = external global [0 x i64]")
    return scalar(INT, code.emit(f"ptrtoint ptr @{name.kind.detail} to i64"))


@intrinsic
def call(code: Code, address: Value, words: Value) -> Value:
    """Calls the C function at `address` with a tuple of words, and returns its result."""
    typed = ", ".join(f"i64 {code.integer(word)}" for word in words.items())
    return scalar(INT, code.emit(f"call i64 {code.pointer(address)}({typed})"))


@intrinsic
def fetch_add(code: Code, address: Value, amount: Value) -> Value:
    """Adds `amount` to the word at `address` atomically, and returns the word's old value."""
    operands = f"ptr {code.pointer(address)}, i64 {code.integer(amount)}"
    return scalar(INT, code.emit(f"atomicrmw add {operands} seq_cst"))


@intrinsic
def prefetch(code: Code, array: Value, index: Value) -> Value:
    """Starts to load `array[index]` into the cache. An index out of range is harmless."""
    element = code.element(array.parts[0], array.kind.detail.itemsize, code.integer(index))
    # The flags ask for a read, into all levels of the data cache.
    code.call("void", "llvm.prefetch.p0", f"ptr {element}", "i32 0", "i32 3", "i32 1")
    return NONE


@intrinsic
def keep_loops_plain(code: Code) -> Value:
    """Keeps LLVM from unrolling and vectorizing the loops of the function that calls this.

    That gains nothing in short or indirect loops, and takes long to compile. It has no effect in an
    `inlined` function, whose loops are treated like those of its caller.
    """
    code.attributes |= {"optsize", "noinline"}
    return NONE


@intrinsic
def keep_out_of_line(code: Code) -> Value:
    """Keeps LLVM from inlining the function that calls this, so that its code exists only once."""
    code.attributes.add("noinline")
    return NONE


@intrinsic
def move_bytes(code: Code, target: Value, source: Value, count: Value) -> Value:
    """Copies `count` bytes from one address to another."""
    pointers = f"ptr {code.pointer(target)}", f"ptr {code.pointer(source)}"
    code.call("void", "llvm.memmove.p0.p0.i64", *pointers, f"i64 {code.integer(count)}", "i1 false")
    return NONE


@intrinsic
def to_bits(code: Code, number: Value) -> Value:
    """Returns the word that has the bits of a float64."""
    return scalar(INT, code.emit(f"bitcast double {code.real(number)} to i64"))


@intrinsic
def from_bits(code: Code, word: Value) -> Value:
    """Returns the float64 that has the bits of a word."""
    return scalar(FLOAT, code.emit(f"bitcast i64 {code.integer(word)} to double"))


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
    return numbers(address, np.float32)[k] if is_single else reals(address, 0)[k]


@inlined
def write(address: int, k: int, is_single: int, value: float) -> None:
    if is_single:
        numbers(address, np.float32)[k] = value
    else:
        reals(address, 0)[k] = value
