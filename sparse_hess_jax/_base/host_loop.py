"""Numba compilation for the loops that run on the host, and its cache on disk."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

HostFunction = TypeVar("HostFunction", bound=Callable[..., Any])

# No compiled function is passed as a value, so none needs Numba's C wrapper. Leaving it out
# shortens the first compilation.
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# The package's source files are read on import, since an upgrade may replace them while this
# process runs.
_SOURCES = {path: path.read_bytes() for path in Path(__file__).parents[1].rglob("*.py")}


def host_loop(function: HostFunction) -> HostFunction:
    """Decorates a function so that Numba compiles it on first use, and caches it on disk."""
    return cast(HostFunction, with_disk_cache(numba.njit, function, **_OPTIONS))


def with_disk_cache(
    decorator: Callable[..., Any], function: Callable[..., Any], *signature: Any, **options: Any
) -> Any:
    """Applies one of Numba's decorators, with a disk cache if some cache folder can be written.

    Numba notices only a change to the function's own file, but it also compiles in helpers and data
    layouts from other files. Numba names the cache after the function, so a digest of all those
    files is added to the function's name.
    """
    path = Path(function.__code__.co_filename)
    if path in _SOURCES:
        function.__qualname__ = f"{function.__name__}_{_digest(path)}"
        try:
            return decorator(*signature, cache=True, **options)(function)
        except RuntimeError:
            pass
    return decorator(*signature, **options)(function)


@cache
def _digest(path: Path) -> str:
    """Returns a hash of a source file and all package files that it imports, directly or not."""
    reached, waiting = set(), {path}
    while waiting:
        reached.add(file := waiting.pop())
        waiting |= _imported_by(file) - reached
    return hashlib.sha256(b"".join(_SOURCES[file] for file in sorted(reached))).hexdigest()[:16]


@cache
def _imported_by(path: Path) -> frozenset[Path]:
    """Returns the package's files that `path` imports by top-level relative imports."""
    modules = []
    for dots, module, names in _RELATIVE_IMPORT.findall(_SOURCES[path]):
        origin = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        modules.append(origin)
        if origin / "__init__.py" in _SOURCES:
            # A name that is imported from a package may be a module itself.
            modules += [origin / name for name in re.findall(r"\w+", names.decode())]
    files = (file for stem in modules for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return frozenset(file for file in files if file in _SOURCES)
