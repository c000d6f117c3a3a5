"""Fitting: minimizing an objective, or integrating part of it out, with its sparse Hessian."""

from .marginal.model import laplace
from .newton import newton

__all__ = ["laplace", "newton"]
