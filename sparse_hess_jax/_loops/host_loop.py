"""The two ways into compiled loops: from Python with arrays, and from C with 64-bit integers.

Either is compiled on first use, kept on disk, and runs without Python's global lock.
"""

import ctypes
import functools
import hashlib
import itertools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from .._base.log import stage
from .code import Code
from .disk_cache import cached
from .machine_code import MachineCode, keep_forever, object_code
from .marks import Function, compilable, fingerprint
from .translate import Module
from .values import BOOL, FLOAT, INT, NONE, Kind, Value, scalar

_WORD_BYTES, _MOST_RESULTS = 8, 8
# The dtypes in which numbers pass between Python and a loop. Each has a word to itself.
_DTYPES = {BOOL: np.dtype(bool), INT: np.dtype(np.int64), FLOAT: np.dtype(np.float64)}
_FORMATS = {BOOL: "?7x", INT: "q", FLOAT: "d"}
# The LLVM result and parameters of the function by which a loop is entered, and the format of the
# results that it writes, for `struct`.
_Signature = tuple[str, str, str]


class EntryPoint(NamedTuple):
    """A C function that takes words and returns a word. It stays loaded for good."""

    address: int
    # Calls the function from Python.
    ctypes: Any


@functools.cache
def entry_point(function: Callable[..., int]) -> EntryPoint:
    """Compiles a function that is marked as `compilable`, and whose arguments are all words."""
    count = function.__code__.co_argcount

    def write(module: Module, code: Code) -> _Signature:
        arguments = [scalar(INT, code.register()) for _ in range(count)]
        code.do(f"ret i64 {code.integer(module.call(code, function, arguments))}")
        return "i64", ", ".join(argument.typed[0] for argument in arguments), ""

    address, _ = _loaded(function, "words", write, vectorizes=True)
    return EntryPoint(address, ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + count))(address))


def host_loop(function: Function) -> Function:
    """Decorates a loop that Python calls with NumPy arrays and numbers.

    The loop may return nothing, a number, or a tuple of several. It is compiled for each list of
    dtypes and dimensions that it meets.
    """
    compilable(function)

    @functools.wraps(function)
    def run(*given: Any) -> Any:
        arguments = [a.copy() if _is_irregular(a) else a for a in given]
        kinds = tuple(map(_kind_of, arguments))
        compiled, argument_format, result_format = _specialized(function, kinds)
        words = [w for a in arguments for w in ((a.ctypes.data, *a.shape) if np.ndim(a) else (a,))]
        buffer = ctypes.create_string_buffer(_WORD_BYTES * max(len(words), _MOST_RESULTS))
        struct.pack_into(argument_format, buffer, 0, *words)
        compiled(buffer)
        for original, copy in zip(given, arguments, strict=True):
            if copy is not original and original.flags.writeable:
                original[...] = copy
        results = struct.unpack_from(result_format, buffer)
        return results if len(results) > 1 else next(iter(results), None)

    return cast(Function, run)


def _is_irregular(argument: Any) -> bool:
    """Returns whether this is an array whose elements do not follow one another, row by row."""
    return isinstance(argument, np.ndarray) and not argument.flags.c_contiguous


def _kind_of(argument: Any) -> Kind:
    if isinstance(argument, np.ndarray) and argument.ndim:
        return Kind("array", argument.dtype, argument.ndim)
    if isinstance(argument, bool | np.bool_):
        return BOOL
    if isinstance(argument, int | np.integer):
        return INT
    if isinstance(argument, float | np.floating):
        return FLOAT
    raise TypeError(f"A compiled loop takes arrays and numbers, not {type(argument).__name__}.")


@functools.cache
def _specialized(function: Any, kinds: tuple[Kind, ...]) -> tuple[Any, str, str]:
    """Returns a C function that takes a buffer of arguments, and overwrites it with the results.

    The two strings are the formats of the arguments and of the results, for `struct`.
    """

    def write(module: Module, code: Code) -> _Signature:
        pointers = (code.element("%words", _WORD_BYTES, str(k)) for k in itertools.count())
        arguments = [
            Value(kind, tuple(code.emit(f"load {t}, ptr {next(pointers)}") for t in kind.types))
            for kind in kinds
        ]
        result = module.call(code, function, arguments)
        results = result.items() if result.kind.name == "tuple" else [result] * (result != NONE)
        assert len(results) <= _MOST_RESULTS
        for k, number in enumerate(results):
            code.store(number, code.element("%words", _WORD_BYTES, str(k)), _DTYPES[number.kind])
        code.do("ret void")
        return "void", "ptr %words", "".join(_FORMATS[number.kind] for number in results)

    # These loops follow indices, where vector instructions gain nothing but take long to compile.
    address, result_format = _loaded(function, repr(kinds), write, vectorizes=False)
    argument_format = "".join(_FORMATS.get(kind, "Q" + "q" * kind.ndim) for kind in kinds)
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), argument_format, result_format


def _loaded(
    function: Any, variant: str, write: Callable[[Module, Code], _Signature], vectorizes: bool
) -> tuple[int, str]:
    """Returns the address of a variant of `function`, and the format of its results.

    `write` fills the function by which the variant is entered. It is not called if the variant is
    on disk.
    """
    name, version = f"{function.__module__}.{function.__name__}", fingerprint(function)
    symbol = f"loop.{hashlib.sha256(version + variant.encode()).hexdigest()[:32]}"

    def build() -> bytes:
        with stage(f"compiling the loop {name}"):
            module = Module()
            code = Code(module.declarations)
            result, parameters, result_format = write(module, code)
            module.definitions.append(code.definition(f"{result} @{symbol}({parameters})"))
            return f"{result_format}\n".encode() + object_code(module.text, True, vectorizes)

    result_format, _, compiled = cached(f"{name} {variant}", version, build).partition(b"\n")
    return _all_loops().load(compiled).address(symbol), result_format.decode()


@functools.cache
def _all_loops() -> MachineCode:
    return keep_forever(MachineCode())
