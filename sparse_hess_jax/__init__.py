"""Fast, checked sparse Hessians for JAX."""

from ._coloring import Coloring, color
from ._errors import PatternError
from ._hessian import SparseHessian, sparse_hessian
from ._pattern import Pattern
from ._plot import spy
from ._prepare import detect_pattern, prepare_hessian
from ._probing import host_gradient
from ._solve import inverse_diagonal, logdet, newton, solve

__all__ = [
    "Coloring",
    "Pattern",
    "PatternError",
    "SparseHessian",
    "color",
    "detect_pattern",
    "host_gradient",
    "inverse_diagonal",
    "logdet",
    "newton",
    "prepare_hessian",
    "solve",
    "sparse_hessian",
    "spy",
]
