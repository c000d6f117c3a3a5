"""Tries native code in a child process, on a platform where the tests have never run.

A crash then ends only the child. The verdict is kept on disk, until an upgrade calls for a new one.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jaxlib

from .._loops.disk_cache import cached

_PACKAGE = Path(__file__).parents[1]
_COMMAND = ("-m", f"{_PACKAGE.name}._self_test")
# The trial takes seconds, so a child that runs this long hangs.
_MOST_SECONDS = 180
# A child that was stopped from outside has shown nothing. 9 is SIGKILL, which Windows lacks.
_STOPPED = (-signal.SIGINT, -signal.SIGTERM, -9)


def failure() -> str:
    """Returns how the trial failed, or "" if it passed."""
    if getattr(sys, "frozen", False) or not sys.executable:
        return "there is no Python to start"
    sources = [*_PACKAGE.glob("_native/*.py"), *_PACKAGE.glob("_kernels/backends/llvm/*.py")]
    versions = repr((sys.version, jaxlib.__version__, _COMMAND)).encode()
    try:
        code = b"".join(path.read_bytes() for path in sorted(sources))
        return cached(f"trial for {sys.executable}", versions + code, _run).decode()
    except OSError as error:
        return str(error)


def _run() -> bytes:
    """Returns the verdict. Raises `OSError` if there is none, so a later process tries again."""
    search_path = os.pathsep.join([str(_PACKAGE.parent), *map(str, sys.path)])
    # The child must leave an accelerator's memory to its parent.
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": search_path}
    try:
        child = subprocess.run(
            [sys.executable, *_COMMAND],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"it took over {_MOST_SECONDS} s".encode()
    if child.returncode in _STOPPED:
        raise OSError("it was stopped")
    if child.returncode == 0:
        return b""
    last_words = child.stderr.decode(errors="replace").strip().splitlines()[-1:]
    return ": ".join([f"it ended with the code {child.returncode}", *last_words]).encode()
