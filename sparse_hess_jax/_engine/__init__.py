"""The engines that users hold, and the choice of their route."""

from .hessian import SparseHessian, sparse_hessian
from .prepare import detect_pattern, prepare_hessian

__all__ = ["SparseHessian", "detect_pattern", "prepare_hessian", "sparse_hessian"]
