"""Solves, log-determinants and inverses of a matrix with a fixed structure."""

from .operations import inverse_diagonal, inverse_entries, logdet, sample_normal, solve

__all__ = ["inverse_diagonal", "inverse_entries", "logdet", "sample_normal", "solve"]
