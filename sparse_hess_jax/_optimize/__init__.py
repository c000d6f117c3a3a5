"""Minimizing an objective with its sparse Hessian."""

from .newton import newton

__all__ = ["newton"]
