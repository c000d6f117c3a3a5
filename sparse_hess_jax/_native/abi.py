"""The C structures of XLA's foreign function interface (FFI) and of this package, as NumPy dtypes.

XLA's structures follow version 0.3 of the FFI, as jaxlib's `xla/ffi/api/c_api.h` lays them out on a
64-bit machine. A word is a 64-bit integer, and addresses are stored as words. A routine is a piece
of native code that XLA can call by name.
"""

import numpy as np

# The version of the FFI, and XLA's codes for a metadata query, an error and the element types.
MAJOR, MINOR = 0, 3
METADATA_EXTENSION = 1
FAILED_PRECONDITION = 9
ELEMENT_TYPES = {
    np.dtype(name): code
    for code, name in enumerate("? i1 i2 i4 i8 u1 u2 u4 u8 f2 f4 f8".split(), 1)  # noqa: SIM905
}


def struct(fields: str) -> np.dtype:
    """Returns the dtype of a C structure with the space-separated `fields`.

    Each field is a word, or a 32-bit integer if its name ends in `:i4`.
    """
    named = [(*field.split(":"), "i8")[:2] for field in fields.split()]
    return np.dtype(named, align=True)


def _sized(fields: str) -> np.dtype:
    """Returns a structure that starts with XLA's usual header: a size and an extension pointer."""
    return struct(f"struct_size extension {fields}")


def _nested(name: str, fields: str) -> str:
    """Returns the fields of an embedded XLA structure, header included, prefixed with `name`."""
    return " ".join(f"{name}_{field}" for field in f"struct_size extension {fields}".split())


_VERSION = _nested("version", "major:i4 minor:i4")
API = _sized(
    f"{_VERSION} internal error_create error_message error_destroy handler_register stream_get "
    "type_register context_get state_set state_get allocate free schedule thread_count"
)
FRAME = _sized(
    f"api context stage:i4 {_nested('args', 'count types list')} "
    f"{_nested('rets', 'count types list')} {_nested('attrs', 'count types names list')}"
)
EXTENSION = struct("struct_size kind:i4 next metadata")
METADATA = struct(f"struct_size {_VERSION} traits:i4 state_type")
BUFFER = _sized("element_type:i4 data rank dims")
SPAN = struct("start length")
TYPE_INFO = _sized("deleter")
ERROR_ARGS = _sized("message code:i4")
DESTROY_ARGS = _sized("error")
STATE_ARGS = _sized("context stage:i4 type_id state")
SCHEDULE_ARGS = _sized("context task data")
THREAD_COUNT_ARGS = _sized("context count")

# The header of a routine, which is all that the FFI handlers know of it. `users` counts the
# compiled programs that may call the routine, and must come first: other code updates it at the
# header's own address. `next` links the list of routines. `buffers` and `stages` point to EXPECTED
# and STAGE records, and `helper` is the function that XLA's pool threads run. `share` is the
# function of that name in `handler.py`.
ROUTINE = struct(
    "users next name name_length data buffers buffer_count stages stage_count workers helper share"
)
# What a running stage needs to hand work to XLA's threads. It lies just before the list of buffers.
POOL = struct("frame routine")
POOL_BYTES = POOL.itemsize
# The state that all handlers share: a lock for the list of routines that starts at `first`, the
# number of running calls, whether Python has ended, the process id, the address of the FFI state's
# type id, the FFI version, and the addresses of the error messages.
REGISTRY = struct(
    "lock first running has_ended process type_id major minor "
    "unknown_version unknown_routine mismatch ended"
)
REGISTRY_SYMBOL = "sparse_hess_jax_registry"
# The element type and the number of elements that a routine expects of one buffer.
EXPECTED = struct("element_type size itemsize")
# A parallel loop, which calls `function` once for each of `items` work items.
STAGE = struct("function items")


def filled(dtype: np.dtype, **fields: int) -> np.ndarray:
    """Returns a new array of one record, with the given `fields` and any `struct_size` set."""
    array = np.zeros(1, dtype)
    sized = {"struct_size": dtype.itemsize} if "struct_size" in (dtype.names or ()) else {}
    for name, value in (sized | fields).items():
        array[name] = value
    return array


def offset_of(dtype: np.dtype, field: str) -> int:
    assert dtype.fields is not None
    return dtype.fields[field][1]


def address_of(array: np.ndarray) -> int:
    if not array.flags.c_contiguous:
        raise ValueError("Machine code reads only contiguous arrays.")
    return array.ctypes.data
