"""Access to the plan, the user's arrays and SciPy's BLAS from the factorization's native code.

That code is compiled by Numba and works on raw addresses. A panel, which holds one supernode's
columns of the factor, is stored row by row. BLAS reads column by column, so it sees the transpose:
an upper triangle with a rectangle to its right. The *plan* is the record `PLAN`.
"""

import ctypes
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ..._native import abi
from ..._native.raw import WORD_BYTES, inlined, numbers, raw

_ROUTINES = {
    cython_blas: ("dgemm", "dgemv", "dsymm", "dsyrk", "dtrsm", "dtrsv"),
    cython_lapack: ("dpotrf", "dpotri"),
}
# The arrays of `Supernodes` whose addresses a plan holds.
LISTS = ("nodes", "order", "rows", "in_parent", "sources", "mirrors", "targets", "on_diagonal")
# The record that every native function of the factorization receives.
# - `count` is the number of supernodes.
# - `widest`, `tallest` and `largest` are the greatest width, height and size of any panel.
# - `is_single` says that the user's arrays are float32, and `eps` is the values' rounding unit.
# - `variant` selects among the operations that share a function.
# - The fields from `letters` on are addresses.
PLAN = abi.struct(
    "n count widest tallest largest result_size is_single eps:f8 is_lenient variant "
    + "letters scalars "
    + " ".join(name for names in (LISTS, *_ROUTINES.values()) for name in names)
)

# A factor starts with a header of one cache line, whose first number is 1 if the matrix was
# positive definite.
HEADER_BYTES = 64
# BLAS takes every argument by address. The named constants below are byte offsets from a plan's
# `letters` and `scalars`, which point to these two arrays.
_LETTERS, _SCALARS = np.frombuffer(b"ULRTN", np.uint8), np.array([0.0, 1.0, -1.0])
UPPER, LEFT, RIGHT, TRANSPOSED, PLAIN = range(5)
ZERO, ONE, MINUS_ONE = range(0, 3 * WORD_BYTES, WORD_BYTES)


@cache
def blas_fields() -> dict[str, int]:
    """Returns the `PLAN` fields that point to the BLAS and LAPACK routines and their constants."""
    api = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = kind(("PyCapsule_GetPointer", api))
    capsules = {
        name: module.__pyx_capi__[name] for module, names in _ROUTINES.items() for name in names
    }
    addresses = {name: pointer_of(capsule, name_of(capsule)) for name, capsule in capsules.items()}
    return addresses | {"letters": abi.address_of(_LETTERS), "scalars": abi.address_of(_SCALARS)}


@raw
def by_address(words: int, width: int, height: int) -> tuple[int, int, int, int]:
    """Stores the width, the height, their sum and 1 at `words`, and returns their four addresses.

    A BLAS with 32-bit integers reads the low half of each word.
    """
    integers = numbers(words, np.int64)
    integers[0], integers[1], integers[2], integers[3] = width, height, width + height, 1
    return words, words + WORD_BYTES, words + 2 * WORD_BYTES, words + 3 * WORD_BYTES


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


@raw
def has_failed(plan: np.record, factor: int, result: int) -> bool:
    """Returns whether the factorization failed, and if so fills `result` with NaN."""
    if reals(factor, 0)[0] == 1:
        return False
    for k in range(plan.result_size):
        write(result, k, plan.is_single, np.nan)
    return True
