"""Compiles the kernels' LLVM text, and finds the math functions that it may call."""

from functools import lru_cache

import numpy as np

from .._loops import system
from .._loops.machine_code import MachineCode, c_symbol, object_code

# The number of compiled modules that are cached. It is enough for the objectives of one program,
# whose Hessians are prepared anew, with the same code, whenever their indices change.
_MODULES_KEPT = 64


@lru_cache(_MODULES_KEPT)
def machine_code(text: str) -> MachineCode:
    return MachineCode().load(object_code(text))


def vector_function(name: str, dtype: np.dtype, operands: int) -> str | None:
    """Returns the symbol of a math function on the widest vectors, or None if there is none.

    `name` is the C library's name for float64.
    """
    own_name = system.vector_math_name(name, dtype == np.float32, operands)
    return own_name and c_symbol(own_name)


def scalar_function(name: str, dtype: np.dtype) -> str | None:
    """Like `vector_function`, for the function on one number."""
    return c_symbol(name + "f" * (dtype == np.float32))
