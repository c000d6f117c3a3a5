"""Marks the functions that loops may call, and tells when their compiled code is out of date.

A marked function stays an ordinary Python function, so Python can call those that use no addresses.
"""

import hashlib
import linecache
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, ModuleType
from typing import Any, NamedTuple, TypeVar

from .values import Value

Function = TypeVar("Function", bound=Callable[..., Any])


class Mark(NamedTuple):
    """How to compile a function."""

    # The lines of the function's file. They are read on import, since an upgrade may replace the
    # file while this process runs.
    lines: list[str]
    is_inlined: bool = False
    # Whether loops of unknown length are unrolled.
    unrolls: bool = False
    # LLVM's fast-math flags for the function's own arithmetic.
    float_flags: str = ""
    # Whether the function is not translated, but writes instructions itself.
    is_intrinsic: bool = False


_MARKS: dict[Any, Mark] = {}


def mark_of(thing: Any) -> Mark | None:
    return _MARKS.get(thing) if callable(thing) else None


def _marked(function: Function, **options: Any) -> Function:
    lines = linecache.getlines(function.__code__.co_filename, function.__globals__)
    _MARKS[function] = Mark(lines, **options)
    return function


def compilable(function: Function) -> Function:
    """Decorates a function that is compiled along with the loops that call it."""
    return _marked(function)


def inlined(function: Function) -> Function:
    """Like `compilable`, but inlines the function, so that constant arguments unroll its loops."""
    return _marked(function, is_inlined=True)


def unrolling(function: Function) -> Function:
    """Like `compilable`, but for long loops with short bodies, which gain by being unrolled."""
    return _marked(function, unrolls=True)


def reordering(function: Function) -> Function:
    """Like `unrolling`, but lets sums be regrouped and fused, as vector instructions need."""
    return _marked(function, unrolls=True, float_flags="reassoc contract")


def fusing(function: Function) -> Function:
    """Like `compilable`, but lets a product and a sum be fused into one instruction."""
    return _marked(function, float_flags="contract")


def intrinsic(write: Callable[..., Value]) -> Any:
    """Decorates `write(code, *values)`, which writes instructions wherever a loop calls it."""
    return _marked(write, is_intrinsic=True)


def fingerprint(function: Any) -> bytes:
    """Returns a hash of all that is compiled into a function: files of source, and constants."""
    reached, digest = [function], hashlib.sha256()
    for each in reached:
        own, callees = _own_part(each)
        digest.update(own)
        reached += [callee for callee in callees if callee not in reached]
    return digest.digest()


@cache
def _own_part(function: Any) -> tuple[bytes, list[Any]]:
    """Returns a hash of a function's file and constants, and the marked functions that it names."""
    names = sorted(set(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    # A module of this package may hold constants too, which are then read as its attributes.
    package = __name__.partition(".")[0]
    modules = [m for m in used if isinstance(m, ModuleType) and m.__name__.startswith(package)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    constants = [thing for thing in used if not (callable(thing) or isinstance(thing, ModuleType))]
    text = "".join([function.__name__, *_MARKS[function].lines, repr(constants)])
    return hashlib.sha256(text.encode()).digest(), list(filter(mark_of, used))


def _names(code: CodeType) -> Iterator[str]:
    """Yields the names of the globals and attributes in a function and in its nested helpers."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
