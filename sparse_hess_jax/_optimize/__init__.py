"""Minimizing an objective with its sparse Hessian."""

from .least_squares import least_squares
from .newton import newton
from .result import NewtonResult

__all__ = ["NewtonResult", "least_squares", "newton"]
