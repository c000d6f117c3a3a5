"""Fast, checked sparse Hessians and Jacobians for JAX."""

from ._base.errors import PatternError
from ._coloring import Coloring, color
from ._engine import (
    PreparedHessian,
    SparseHessian,
    SparseJacobian,
    detect_pattern,
    prepare_hessian,
    prepare_jacobian,
    sparse_hessian,
)
from ._engine.solving import inverse_diagonal, inverse_entries, logdet, sample_normal, solve
from ._laplace import LaplaceFit, LaplaceModel, laplace
from ._linalg.factor import Factor, factor
from ._matrix import SparseMatrix
from ._optimize import NewtonResult, newton
from ._pattern import Pattern
from ._plot import spy
from ._probing.host import host_gradient

__all__ = [
    "Coloring",
    "Factor",
    "LaplaceFit",
    "LaplaceModel",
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
    "logdet",
    "newton",
    "prepare_hessian",
    "prepare_jacobian",
    "sample_normal",
    "solve",
    "sparse_hessian",
    "spy",
]
