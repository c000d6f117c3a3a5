"""From a Hessian to an answer: linear solves, log-determinants and Newton's method."""

from .linear import inverse_diagonal, logdet, solve
from .newton import newton

__all__ = ["inverse_diagonal", "logdet", "newton", "solve"]
