"""`SparseMatrix` and its arithmetic. Structures are planned on the host, and only values move."""

from .sparse_matrix import SparseMatrix

__all__ = ["SparseMatrix"]
