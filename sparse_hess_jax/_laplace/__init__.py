"""The Laplace approximation of a marginal likelihood, and its fit."""

from .model import laplace

__all__ = ["laplace"]
