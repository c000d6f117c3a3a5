"""Solves, log-determinants and inverses of a matrix with a fixed structure."""

from .operations import inverse_diagonal, logdet, solve

__all__ = ["inverse_diagonal", "logdet", "solve"]
