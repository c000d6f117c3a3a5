"""Compiles the kernels' LLVM text, and finds the math functions that it may call."""

import ctypes
from functools import cache, lru_cache
from typing import NamedTuple

from llvmlite import binding as llvm

from .._loops.machine_code import MachineCode, object_code, processor

# The number of compiled modules that are cached. It is enough for the objectives of one program,
# whose Hessians are prepared anew, with the same code, whenever their indices change.
_MODULES_KEPT = 64


class Vectors(NamedTuple):
    """A SIMD instruction set: the width of its vectors, and its name in symbols."""

    bytes: int
    # The letter by which the vector function ABI names this instruction set.
    letter: str


@lru_cache(_MODULES_KEPT)
def machine_code(text: str) -> MachineCode:
    return MachineCode().load(object_code(text))


def has_avx512() -> bool:
    """Returns whether this processor has AVX-512. It works on any platform."""
    return "+avx512f" in processor()[2].split(",")


@cache
def vectors() -> Vectors:
    """Returns the widest SIMD instruction set of this processor: AVX-512, AVX2 or SSE."""
    if has_avx512():
        return Vectors(64, "e")
    return Vectors(32, "d") if llvm.get_host_cpu_features().get("avx2") else Vectors(16, "b")


def vector_function(name: str, lanes: int, operands: int) -> str | None:
    """Returns the symbol of the vector version of libm's `name`, or None if there is none.

    That function takes `operands` vectors of `lanes` elements each.
    """
    return _symbol("libmvec.so.1", f"_ZGV{vectors().letter}N{lanes}{'v' * operands}_{name}")


def scalar_function(name: str) -> str | None:
    """Returns the symbol by which LLVM code can call libm's `name`, or None if there is none."""
    return _symbol("libm.so.6", name)


@cache
def _symbol(library: str, name: str) -> str | None:
    """Registers a function of `library` with LLVM, and returns its symbol, or None if missing.

    LLVM aborts on a symbol that it cannot find, so the lookup is not left to LLVM.
    """
    try:
        function = getattr(ctypes.CDLL(library), name)
    except (OSError, AttributeError):
        return None
    llvm.add_symbol(f"shj.{name}", ctypes.cast(function, ctypes.c_void_p).value)
    return f"shj.{name}"
