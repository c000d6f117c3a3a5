"""Calls native routines from JAX programs, through XLA's foreign function interface (FFI).

A routine is a sequence of parallel loops in machine code. XLA finds it by name in the registry, a
list that the whole process shares. Its memory is kept for as long as any compiled program may call
it.
"""

import ctypes
import os
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from llvmlite import binding as llvm

from .._loops.host_loop import EntryPoint, entry_point
from .._loops.machine_code import keep_forever
from . import abi, handler, registry
from .abi import address_of, filled

TARGET = "sparse_hess_jax_routine"
_STAGE_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)

_MESSAGES = {
    "unknown_version": "XLA's foreign function interface has an unknown version.",
    "unknown_routine": "this program calls native kernels that this process has not built. Prepare "
    "the same Hessian first, or save the program with jax.export, or prepare it with native=False.",
    "mismatch": "native code got other buffers than it was made for, or no memory. "
    "Pass native=False, and please report this.",
    "ended": "Python has ended, so native code no longer runs.",
}


@dataclass(eq=False)
class _OwnedMemory:
    """A routine's header, and all the objects that the header points to."""

    header: np.ndarray
    kept: Any


# `_registered` holds the memory of every routine that XLA can find. Once Python drops a routine,
# its memory is also put in `_retired`, and is freed when no compiled program holds the routine.
_registered: set[_OwnedMemory] = keep_forever(set())
_retired: set[_OwnedMemory] = set()


class Stage(NamedTuple):
    """A parallel loop that calls `function(data, buffers, item, worker)` once for each item.

    `function` is the address of a C function, which may run on any thread. `buffers` lists the
    addresses of the operands and then the results. No two calls that run at once have the same
    `worker`.
    """

    function: int
    items: int


class Routine:
    """Native code that XLA can call: stages that run in order, on buffers of fixed types.

    At most `workers` threads share each stage. Routines with the same `name` must compute the same
    results. `data` is passed to each stage, and `kept` must own all that `data` points to.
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
        buffers, stage_records = np.array(types, abi.EXPECTED), np.array(list(stages), abi.STAGE)
        # A compiled program holds only this name, so JAX's persistent cache can keep the program.
        name_bytes = np.frombuffer(name.encode(), np.uint8)
        self.header = filled(
            abi.ROUTINE,
            name=address_of(name_bytes),
            name_length=name_bytes.size,
            data=address_of(data),
            buffers=address_of(buffers),
            buffer_count=buffers.size,
            stages=address_of(stage_records),
            stage_count=stage_records.size,
            workers=workers,
            helper=_compiled(handler.help_with).address,
            share=_compiled(handler.share).address,
        )
        memory = _OwnedMemory(self.header, (name_bytes, buffers, stage_records, data, kept))
        # Compile `delist` now, because the finalizer that calls it may run inside the compiler.
        _compiled(registry.delist)
        _registered.add(memory)
        weakref.finalize(self, _retire, memory).atexit = False
        _compiled(registry.enlist).ctypes(address_of(self.header))
        _free_unused()

    def __call__(self, *operands: jax.Array) -> Sequence[jax.Array]:
        """Adds a call of this routine to the program that is being traced.

        Use it inside a lowering rule, which must keep the routine alive until the program is
        compiled.
        """
        return jax.ffi.ffi_call(TARGET, self._results)(*operands, routine=self.name)


class HostRoutine:
    """Runs stages on NumPy arrays in the calling thread, without XLA."""

    def __init__(
        self,
        results: Sequence[jax.ShapeDtypeStruct],
        stages: Sequence[Stage],
        data: np.ndarray,
        kept: Any,
    ) -> None:
        self._results = [(like.size, like.dtype) for like in results]
        self._stages = [(_STAGE_TYPE(function), range(items)) for function, items in stages]
        self._data, self._kept = address_of(data), (data, kept)

    def __call__(self, *operands: Any) -> np.ndarray:
        """Returns the first result as a vector. The operands must have the planned types."""
        outputs = [np.empty(*like) for like in self._results]
        arrays = [*map(np.ascontiguousarray, operands), *outputs]
        buffers = (ctypes.c_int64 * len(arrays))(*[array.ctypes.data for array in arrays])
        for function, items in self._stages:
            for item in items:
                function(self._data, buffers, item, 0)
        return outputs[0]


def _retire(memory: _OwnedMemory) -> None:
    _retired.add(memory)
    _free_unused()


def _free_unused() -> None:
    """Frees the memory of each retired routine that no compiled program holds."""
    # Garbage collection or an interrupt may come between any two steps, so each step is safe to
    # repeat.
    for memory in _retired.copy():
        if _compiled(registry.delist).ctypes(address_of(memory.header)):
            _registered.discard(memory)
            _retired.discard(memory)


def _compiled(function: Callable[..., int]) -> EntryPoint:
    """Returns `function` compiled as a C function that is never unloaded."""
    _shared()
    return entry_point(function)


@cache
def _shared() -> np.ndarray:
    """Returns the registry, after giving its address to LLVM.

    LLVM must know that address before it loads any code that refers to the registry.
    """
    texts = {key: f"sparse_hess_jax: {text}\0".encode() for key, text in _MESSAGES.items()}
    arrays = {key: np.frombuffer(text, np.uint8) for key, text in texts.items()}
    arrays["type_id"] = np.array([handler.STATE_TYPE], np.int64)
    addresses = {key: address_of(array) for key, array in keep_forever(arrays).items()}
    fields = {"process": os.getpid(), "major": abi.MAJOR, "minor": abi.MINOR}
    shared = keep_forever(filled(abi.REGISTRY, **fields, **addresses))
    llvm.add_symbol(abi.REGISTRY_SYMBOL, address_of(shared))
    return shared


@cache
def register() -> None:
    """Registers the FFI handlers with XLA, once in a process.

    XLA refuses the handlers if it no longer supports their version of the FFI.
    """
    # Start the CPU back end first. Otherwise a refusal would come later, and would stop the back
    # end from starting.
    jax.local_devices(backend="cpu")
    capsule = jax.ffi.pycapsule
    stages = {
        f.__name__: capsule(_compiled(f).ctypes) for f in (handler.instantiate, handler.execute)
    }
    info = keep_forever(filled(abi.TYPE_INFO, deleter=_compiled(registry.release).address))
    state = {"type_id": int(_shared()["type_id"][0]), "type_info": address_of(info)}
    pointers: Any = {key: capsule(ctypes.c_void_p(address)) for key, address in state.items()}
    ctypes.pythonapi.Py_AtExit(ctypes.c_void_p(_compiled(registry.finish).address))
    jax.ffi.register_ffi_type(TARGET, pointers, platform="cpu")
    jax.ffi.register_ffi_target(TARGET, stages, platform="cpu")
