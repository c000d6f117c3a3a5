"""The engines that users hold, and the choice of their route."""

from .gauss_newton import prepare_gauss_newton
from .hessian import SparseHessian, sparse_hessian
from .jacobian import SparseJacobian, prepare_jacobian
from .prepare import PreparedHessian, detect_pattern, prepare_hessian

__all__ = [
    "PreparedHessian",
    "SparseHessian",
    "SparseJacobian",
    "detect_pattern",
    "prepare_gauss_newton",
    "prepare_hessian",
    "prepare_jacobian",
    "sparse_hessian",
]
