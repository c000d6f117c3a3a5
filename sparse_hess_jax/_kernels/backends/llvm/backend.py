"""The back end that compiles kernels to machine code for this processor."""

from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from ...._native.support import obstacle
from ...graph.summation import Summation
from ..backend import Backend, UnitCosts
from .primitive import NativeSummation


@dataclass(frozen=True)
class LlvmBackend(Backend):
    """Emits machine code, for float32 or float64 on a supported CPU and without a mesh."""

    # These are the user's options `native=` and `mesh=`.
    is_allowed: bool
    mesh: Mesh | None

    rates = UnitCosts(operation=0.07, read=0.5, scattered=0.9, summed=0.07, start=0.5, slow={})
    # LLVM compiles about five operations in a millisecond.
    most_operations = 40_000
    wants_sorted_terms = has_reliable_prices = True

    def obstacle(self, dtype: np.dtype) -> str:
        if not self.is_allowed:
            return "native=False"
        if self.mesh is not None:
            return "a mesh shares the terms"
        return obstacle() if dtype in (np.float32, np.float64) else f"x is {dtype}"

    def emit(self, summation: Summation) -> NativeSummation:
        native = NativeSummation(summation)
        native.compile()
        return native

    @property
    def description(self) -> str:
        return "native"
