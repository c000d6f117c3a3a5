"""Writes and reads the files of `Coloring.save` and `Coloring.load`.

Version 1 is a compressed `.npz` with no pickle. It holds `format`, `version`, `kind`, `colors`, and
the full pattern as CSR in `indptr` and `indices`. Every released version must stay readable.
"""

import os
import uuid
import zipfile
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .._pattern import Pattern

_FORMAT = "sparse-hess-jax coloring"
_VERSION = 1


def write(path: str | os.PathLike[str], pattern: Pattern, colors: np.ndarray, kind: str) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    # The draft is renamed only once it is complete. So a reader sees the old file or the whole new
    # one, even if the writer is interrupted.
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(
                file,
                format=_FORMAT,
                version=_VERSION,
                kind=kind,
                colors=colors,
                indptr=pattern._indptr,
                indices=pattern._indices,
            )
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Pattern, np.ndarray, str]:
    """Returns the pattern, colors and kind in a file. The colors are not verified here."""
    foreign_message = f"{path} is not a coloring file. Load only what Coloring.save wrote."
    damaged_message = f"{path} is truncated or damaged. Copy it again, or color the pattern anew."
    with Path(path).expanduser().open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise ValueError(foreign_message)
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                is_our_format = "format" in archive and str(archive["format"]) == _FORMAT
                version = int(archive["version"]) if is_our_format else None
                if version == _VERSION:
                    return _contents(archive)
        except _DAMAGE as error:
            raise ValueError(f"{damaged_message} ({error})") from None
    if version is None:
        raise ValueError(foreign_message)
    if version < _VERSION:
        raise ValueError(damaged_message)
    raise ValueError(
        f"{path} has format version {version}, newer than version {_VERSION}, the last that this "
        "release reads. Upgrade sparse-hess-jax."
    )


# The errors that reading a damaged archive may raise.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _contents(archive: np.lib.npyio.NpzFile) -> tuple[Pattern, np.ndarray, str]:
    indptr, indices = archive["indptr"], archive["indices"]
    n = indptr.size - 1
    pattern = Pattern(sp.csr_array((np.ones(indices.size, bool), indices, indptr), shape=(n, n)))
    return pattern, archive["colors"], str(archive["kind"])
