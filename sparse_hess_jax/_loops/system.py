"""All that differs between operating systems and processors.

The calling convention needs no code of its own. LLVM takes it from the name of the platform, and
every function that crosses into C takes and returns only 64-bit words. The exception is vector
math, so that is used only where the C library passes vectors in registers, as LLVM does.
"""

import ctypes
import os
import platform
import sys
from functools import cache

from llvmlite import binding as llvm

# The platforms on which the tests have passed, and those for which the code is only written.
_TESTED = ("linux x86_64", "linux aarch64")
_UNTESTED = ("darwin x86_64", "darwin arm64", "win32 AMD64")

# The libraries that hold the C functions. None stands for the running process.
_LIBRARIES: dict[str, tuple[str | None, ...]] = {
    "linux": (None, "libm.so.6", "libmvec.so.1"),
    "win32": ("ucrtbase", "kernel32"),
}
# The functions that go by other names. Only Linux can be asked for huge pages, so elsewhere a
# function that ignores its arguments stands in for `madvise`.
_OTHER_NAMES = {
    "linux": {},
    "win32": {"sched_yield": "SwitchToThread", "getpid": "_getpid", "madvise": "_getpid"},
}
# The letters by which glibc names vectors of each size in bytes, on x86-64.
_X86_LETTERS = {16: "b", 32: "d", 64: "e"}


def name() -> str:
    return f"{sys.platform} {platform.machine()}"


def is_tested() -> bool:
    return name() in _TESTED


def is_supported() -> bool:
    return name() in _TESTED + _UNTESTED


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def processor() -> tuple[str, str, str]:
    """Returns LLVM's names for this platform, its processor, and the processor's features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def vector_bytes() -> int:
    """Returns the size of the widest vectors: those of AVX-512, of AVX2, or of SSE and NEON."""
    features = processor()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


def vector_math_name(function: str, is_single: bool, operands: int) -> str | None:
    """Returns the C library's name for the version of a math function on the widest vectors.

    `function` is the name for float64, such as "exp". Windows has no such versions.
    """
    lanes = vector_bytes() // (4 if is_single else 8)
    if sys.platform == "darwin":
        return f"_simd_{function}_{'f' if is_single else 'd'}{lanes}"
    if sys.platform == "linux":
        letter = "n" if platform.machine() == "aarch64" else _X86_LETTERS[vector_bytes()]
        return f"_ZGV{letter}N{lanes}{'v' * operands}_{function}{'f' * is_single}"
    return None


def implied_functions() -> list[str]:
    """Returns the C functions that LLVM may call of its own accord, and must find by itself."""
    # On Windows, a function with a large stack frame first touches each of its pages.
    probe = ["__chkstk"] if sys.platform == "win32" else []
    return ["log", "memcpy", "memmove", "memset", "pow", *probe]


def address_of(function: str) -> int | None:
    """Returns the address of a C function, given its name on Linux, or None if there is none."""
    own_name = _OTHER_NAMES.get(sys.platform, {"madvise": "getpid"}).get(function, function)
    for library in _LIBRARIES.get(sys.platform, (None,)):
        try:
            return ctypes.cast(getattr(ctypes.CDLL(library), own_name), ctypes.c_void_p).value
        except (OSError, AttributeError):
            continue
    return None
