"""Calling a routine from a JAX program, and keeping it for as long as any program may call it."""

import ctypes
import os
import threading
import weakref
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from . import abi, handler
from .abi import address_of, filled, read
from .raw import entry_point

TARGET = "sparse_hess_jax_routine"

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
_MISMATCH = ctypes.create_string_buffer(
    b"sparse_hess_jax: native code got other buffers than it was made for, or no memory. "
    b"Pass native=False, and please report this."
)
_TYPE_ID = np.array([handler.STATE_TYPE], np.int64)

_lock = threading.RLock()
# A compiled program names its routine by a digest, so JAX's persistent cache can hold it.
_by_name: weakref.WeakValueDictionary[str, "Routine"] = weakref.WeakValueDictionary()
# The memory of routines that Python has dropped, while XLA still holds a program that calls them.
_retired: list[tuple[np.ndarray, Any]] = []


class Stage(NamedTuple):
    """`function(data, buffers, item, worker)` runs once for each item, on any thread.

    `buffers` lists the addresses of the operands and then the results. No two calls that run at
    once have the same `worker`.
    """

    function: int
    items: int


class Routine:
    """Stages that run one after another, on buffers of fixed types, by at most `workers` threads.

    Routines of one `name` must compute the same. `kept` owns all that `data` points to.
    """

    def __init__(
        self,
        name: str,
        operands: Sequence[jax.ShapeDtypeStruct],
        results: Sequence[jax.ShapeDtypeStruct],
        stages: Sequence[Stage],
        workers: int,
        data: np.ndarray,
        kept: Any,
    ) -> None:
        self.name, self._results = name, list(results)
        types = [
            (abi.ELEMENT_TYPES[b.dtype], b.size, b.dtype.itemsize) for b in (*operands, *results)
        ]
        buffers, listed = np.array(types, abi.EXPECTED), np.array(list(stages), abi.STAGE)
        self.header = filled(
            abi.ROUTINE,
            data=address_of(data),
            buffers=address_of(buffers),
            buffer_count=buffers.size,
            stages=address_of(listed),
            stage_count=listed.size,
            workers=workers,
            helper=_handlers()["help_with"].address,
            mismatch=ctypes.addressof(_MISMATCH),
        )
        memory = (buffers, listed, data, kept)
        weakref.finalize(self, _retire, self.header, memory).atexit = False
        with _lock:
            # Programs are bound to the first of a name, so each later one keeps that alive.
            first = _by_name.setdefault(name, self)
            self._first = None if first is self else first
        _free_unused()

    def __call__(self, *operands: jax.Array) -> Sequence[jax.Array]:
        """Inside a lowering rule, which must keep this routine until its program is compiled."""
        return jax.ffi.ffi_call(TARGET, self._results)(*operands, routine=self.name)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0))


def _retire(header: np.ndarray, memory: Any) -> None:
    _retired.append((header, memory))
    _free_unused()


def _free_unused() -> None:
    # A collection may start this again in the middle, so each step leaves the list whole.
    for _ in range(len(_retired)):
        try:
            header, memory = _retired.pop(0)
        except IndexError:
            return
        if header["users"][0]:
            _retired.append((header, memory))


@cache
def _handlers() -> dict[str, Any]:
    functions = (handler.execute, handler.help_with, handler.release, handler.retain)
    return {function.__name__: _for_good(entry_point(function)) for function in functions}


def _for_good(thing: Any) -> Any:
    """XLA may still use it while Python shuts down."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
    return thing


def register() -> None:
    """Once in a process. XLA refuses the handlers if it no longer speaks their version."""
    # Before the back end exists, a refusal would come later, and stop it from starting.
    jax.local_devices(backend="cpu")
    handlers, capsule = _handlers(), jax.ffi.pycapsule
    _for_good((_retired, _MISMATCH, _TYPE_ID))
    info = _for_good(filled(abi.TYPE_INFO, deleter=handlers["release"].address))
    state = {"type_id": _TYPE_ID, "type_info": info}
    pointers: Any = {key: capsule(ctypes.c_void_p(address_of(a))) for key, a in state.items()}
    jax.ffi.register_ffi_type(TARGET, pointers, platform="cpu")
    stages = {
        "instantiate": capsule(_for_good(_C_FUNCTION(_instantiate))),
        "execute": capsule(handlers["execute"].ctypes),
    }
    jax.ffi.register_ffi_target(TARGET, stages, platform="cpu")


def _instantiate(address: int) -> int:
    """XLA calls it for each program that it compiles or loads, which then holds the routine."""
    frame = read(address, abi.FRAME)
    extension = frame["extension"]
    if extension and read(extension, abi.EXTENSION)["kind"] == abi.METADATA_EXTENSION:
        return int(_handlers()["execute"].ctypes(address))
    api = read(frame["api"], abi.API)
    version = int(api["version_major"]), int(api["version_minor"])
    if version[0] != abi.MAJOR or version[1] < abi.MINOR or api["struct_size"] < abi.API.itemsize:
        return _error(api, f"XLA's interface has the unknown version {version[0]}.{version[1]}.")
    routine = _by_name.get(_name_in(frame))
    if routine is None:
        return _error(
            api,
            "this program calls native kernels that this process has not built. Prepare the same "
            "Hessian first, or save the program with jax.export, or prepare it with native=False.",
        )
    header = address_of(routine.header)
    args = filled(
        abi.STATE_ARGS, context=frame["context"], type_id=address_of(_TYPE_ID), state=header
    )
    _handlers()["retain"].ctypes(header)
    error = _C_FUNCTION(int(api["state_set"]))(address_of(args))
    if error:
        _handlers()["release"].ctypes(header)
    return int(error)


def _name_in(frame: Any) -> str:
    if frame["attrs_count"] != 1:
        return ""
    span = read(read(frame["attrs_list"], np.dtype(np.int64)), abi.SPAN)
    return ctypes.string_at(int(span["start"]), int(span["length"])).decode(errors="replace")


def _error(api: Any, message: str) -> int:
    text = ctypes.create_string_buffer(f"sparse_hess_jax: {message}".encode())
    args = filled(abi.ERROR_ARGS, message=ctypes.addressof(text), code=abi.FAILED_PRECONDITION)
    return int(_C_FUNCTION(int(api["error_create"]))(address_of(args)))
