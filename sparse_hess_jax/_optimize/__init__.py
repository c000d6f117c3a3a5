"""Minimizing an objective with its sparse Hessian."""

from .least_squares import least_squares
from .minimize import minimize
from .newton import newton
from .result import MinimizeResult, NewtonResult

__all__ = ["MinimizeResult", "NewtonResult", "least_squares", "minimize", "newton"]
