"""Compiles LLVM text for this processor, and loads the result into this process."""

import ctypes
from functools import cache
from typing import Any, Self

from llvmlite import binding as llvm

from . import system

# What compiled loops may call in the C library, through `c_symbol`.
C_FUNCTIONS = ("free", "getpid", "madvise", "malloc", "sched_yield")


@cache
def c_symbol(function: str) -> str | None:
    """Registers a C function with LLVM, and returns its symbol, or None if it is missing.

    LLVM aborts on a symbol that it cannot find, so the lookup is not left to LLVM.
    """
    address = system.address_of(function)
    return None if address is None else registered(function, address)


def registered(function: str, address: int) -> str:
    """Returns a symbol by which compiled code can call the function at `address`."""
    llvm.add_symbol(f"shj.{function}", address)
    return f"shj.{function}"


def object_code(text: str, optimizes: bool = False, vectorizes: bool = False) -> bytes:
    """Compiles a module to an object file. Only text that was translated needs optimizing."""
    machine = _target_machine()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        if optimizes:
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.loop_vectorization = tuning.loop_interleaving = vectorizes
            tuning.loop_unrolling, tuning.slp_vectorization = vectorizes, False
            builder = llvm.create_pass_builder(machine, tuning)
            with builder.getModulePassManager() as passes:
                passes.run(module, builder)
        return bytes(machine.emit_object(module))


class MachineCode:
    """Loaded object files. Their code is unloaded when this object is collected."""

    def __init__(self) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        # LLVM would abort the process over a symbol that it cannot find.
        missing = [name for name in system.implied_functions() if not llvm.address_of_symbol(name)]
        if missing := missing + [name for name in C_FUNCTIONS if not c_symbol(name)]:
            raise OSError(f"The C library's {missing[0]} was not found. Please report this.")

    def load(self, compiled: bytes) -> Self:
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(compiled))
        self._engine.finalize_object()
        return self

    def address(self, function: str) -> int:
        address = self._engine.get_function_address(function)
        if not address:
            raise LookupError(f"The module defines no function {function!r}.")
        return int(address)


def keep_forever(thing: Any) -> Any:
    """Returns `thing` with a leaked reference, since XLA may use it while Python shuts down."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
    return thing


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = system.processor()
    return llvm.Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)
