"""Fast, checked sparse Hessians and Jacobians for JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._base.errors import PatternError
from ._coloring import Coloring, color
from ._engine import (
    PreparedHessian,
    SparseHessian,
    SparseJacobian,
    detect_pattern,
    prepare_gauss_newton,
    prepare_hessian,
    prepare_jacobian,
    sparse_hessian,
)
from ._matrix import SparseMatrix
from ._pattern import Pattern
from ._plot import spy
from ._probing.host import host_gradient

if TYPE_CHECKING:
    from ._engine.solving import inverse_diagonal, inverse_entries, logdet, sample_normal, solve
    from ._laplace import LaplaceFit, LaplaceModel, laplace
    from ._linalg.factor import Factor, factor
    from ._optimize import MinimizeResult, NewtonResult, least_squares, minimize, newton
else:
    # The solvers need much of SciPy, so each is imported when its name is first used.
    _DEFERRED = {
        "._engine.solving": (
            "inverse_diagonal",
            "inverse_entries",
            "logdet",
            "sample_normal",
            "solve",
        ),
        "._laplace": ("LaplaceFit", "LaplaceModel", "laplace"),
        "._linalg.factor": ("Factor", "factor"),
        "._optimize": ("MinimizeResult", "NewtonResult", "least_squares", "minimize", "newton"),
    }

    def __getattr__(name: str) -> object:
        for module, names in _DEFERRED.items():
            if name in names:
                globals()[name] = getattr(import_module(module, __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Coloring",
    "Factor",
    "LaplaceFit",
    "LaplaceModel",
    "MinimizeResult",
    "NewtonResult",
    "Pattern",
    "PatternError",
    "PreparedHessian",
    "SparseHessian",
    "SparseJacobian",
    "SparseMatrix",
    "color",
    "detect_pattern",
    "factor",
    "host_gradient",
    "inverse_diagonal",
    "inverse_entries",
    "laplace",
    "least_squares",
    "logdet",
    "minimize",
    "newton",
    "prepare_gauss_newton",
    "prepare_hessian",
    "prepare_jacobian",
    "sample_normal",
    "solve",
    "sparse_hessian",
    "spy",
]
