"""Minimizing an objective with its sparse Hessian."""

from .newton import NewtonResult, newton

__all__ = ["NewtonResult", "newton"]
