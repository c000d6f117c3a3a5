"""The Laplace approximation of a marginal likelihood, and its fit."""

from .fit import LaplaceFit
from .model import LaplaceModel, laplace

__all__ = ["LaplaceFit", "LaplaceModel", "laplace"]
