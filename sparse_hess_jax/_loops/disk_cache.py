"""Keeps compiled loops on disk, so that only the first process after installing compiles them."""

import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import llvmlite

from .system import processor

_HERE = Path(__file__).parent
# The first of these that is set names the only folder to use. The second is its earlier name.
_VARIABLES = ("SPARSE_HESS_JAX_CACHE_DIR", "NUMBA_CACHE_DIR")
# The compiler's own source is read on import, since an upgrade may replace it later.
_COMPILER = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.py")))
_SEAL_BYTES = hashlib.sha256().digest_size


def cached(name: str, version: bytes, build: Callable[[], bytes]) -> bytes:
    """Returns what `build()` does, from the file for `name` if that holds this `version`.

    A new version replaces the old one, so the cache does not grow. A file that cannot be read or
    written costs only time.
    """
    identity = repr((name, str(_HERE), llvmlite.__version__, processor()))
    paths = [
        folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.o" for folder in _folders()
    ]

    def sealed(content: bytes) -> bytes:
        # The seal shows damage as well as age. Loading damaged code could crash the process.
        return hashlib.sha256(_COMPILER + version + content).digest() + content

    for path in paths:
        with suppress(OSError):
            stored = path.read_bytes()
            if stored == sealed(stored[_SEAL_BYTES:]):
                return stored[_SEAL_BYTES:]
    content = build()
    any(_write(path, sealed(content)) for path in paths)
    return content


def _folders() -> list[Path]:
    """Returns the folders to try: the user's choice, or the package's own and then the user's."""
    if chosen := next(filter(None, map(os.environ.get, _VARIABLES)), None):
        return [Path(chosen, "sparse_hess_jax")]
    roots = (
        *map(os.environ.get, ("XDG_CACHE_HOME", "LOCALAPPDATA")),
        os.path.expanduser("~/.cache"),
    )
    personal = [Path(root, "sparse_hess_jax") for root in roots if root and os.path.isabs(root)]
    return [_HERE / "__pycache__", *personal[:1]]


def _write(path: Path, content: bytes) -> bool:
    """Writes a file in one step, as other processes may be reading it. Returns whether it could."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        return False
    finally:
        with suppress(OSError):
            draft.unlink()
    return True
