"""Chooses a back end. Nothing outside this folder asks which platform kernels run on.

A back end turns a summation into a function that JAX can call. A summation runs scalar code for
many terms, and adds the results into sums.
"""

import numpy as np
from jax.sharding import Mesh

from ..._base.device import platform
from ..._base.strict import is_strict
from ..graph.summation import Summation
from .backend import Backend, Emitted
from .gpu import GpuBackend
from .in_jax import JaxBackend
from .llvm.backend import LlvmBackend


def choose_backend(dtype: np.dtype, native: bool, mesh: Mesh | None) -> Backend:
    """Returns the machine-code back end where it applies, and else the one in plain JAX."""
    if mesh is None and platform() != "cpu":
        return GpuBackend()
    preferred = LlvmBackend(native, mesh)
    obstacle = preferred.obstacle(dtype)
    return JaxBackend(mesh, obstacle) if obstacle else preferred


def emit(backend: Backend, summation: Summation) -> tuple[Backend, Emitted]:
    """Emits the summation, and returns the back end that was used and the emitted function.

    If the chosen back end fails, plain JAX is used in its place.
    """
    if isinstance(backend, JaxBackend | GpuBackend):
        return backend, backend.emit(summation)
    reason = "it has no entries"
    if summation.sources.size:
        try:
            return backend, backend.emit(summation)
        except Exception as error:
            if is_strict():
                raise
            reason = f"generating {backend.description} code failed with {error!r}"
    return emit(JaxBackend(None, reason), summation)
