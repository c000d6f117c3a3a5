"""The peers, each called in its fastest way."""

import ctypes
import pickle
import subprocess
import zlib
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any

import asdex
import numpy as np
import scipy.sparse as sp

from .measure import CACHE, ROOT, timed

ASDEX_CHUNKS = (None, 1, 4)


def asdex_coloring(pattern: sp.csr_array) -> tuple[Any, float]:
    """The coloring and its seconds. It takes minutes with dense rows, so both are kept."""
    key = f"asdex-{version('asdex')}-{pattern.shape[0]}-{zlib.crc32(pattern.indices)}"
    path = CACHE / f"{key}.pickle"
    if not path.exists():
        sparsity = asdex.SparsityPattern.from_coo(*pattern.nonzero(), pattern.shape)
        CACHE.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(timed(asdex.hessian_coloring_from_sparsity, sparsity)))
    return pickle.loads(path.read_bytes())


def asdex_hessian(f: Callable[..., Any], coloring: Any, chunk: int | None) -> Callable[..., Any]:
    def hessian(x: Any, *args: Any) -> Any:
        return asdex.hessian_from_coloring(lambda y: f(y, *args), coloring, chunk_size=chunk)(x)

    return hessian


def asdex_jacobian_coloring(pattern: sp.csr_array) -> Any:
    """By columns or by rows, whichever it finds to need fewer colors."""
    sparsity = asdex.SparsityPattern.from_coo(*pattern.nonzero(), pattern.shape)
    return asdex.jacobian_coloring_from_sparsity(sparsity)


def asdex_jacobian(f: Callable[..., Any], coloring: Any, chunk: int | None) -> Callable[..., Any]:
    def values(x: Any, *args: Any) -> Any:
        function = asdex.jacobian_from_coloring(lambda y: f(y, *args), coloring, chunk_size=chunk)
        return function(x).data

    return values


@cache
def _colpack() -> ctypes.CDLL | None:
    CACHE.mkdir(exist_ok=True)
    source, library = ROOT / "benchmarks" / "colpack.cpp", CACHE / "colpack.so"
    command = ["c++", "-O2", "-shared", "-fPIC", "-fopenmp", source, "-lColPack", "-o", library]
    try:
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return ctypes.CDLL(str(library))


def colpack_seconds(pattern: sp.csr_array, kind: str) -> float | None:
    """Natural ordering and coloring, without building the graph. None without libcolpack-dev."""
    library = _colpack()
    if library is None:
        return None
    library.coloring_seconds.restype = ctypes.c_double
    indptr, indices = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
    return library.coloring_seconds(pattern.shape[0], indptr.ctypes, indices.ctypes, kind == "star")
