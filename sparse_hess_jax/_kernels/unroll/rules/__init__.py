"""The unrolling rules, one module for each family of primitives. Importing registers them."""

from . import arithmetic, custom, indexing, linalg, loops, spectral

__all__ = ["arithmetic", "custom", "indexing", "linalg", "loops", "spectral"]
