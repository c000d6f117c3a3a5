"""How each family of primitives passes on dependence. Importing a file registers its rules."""

from . import control, custom, elementwise, indexing, linalg, products, reductions

__all__ = ["control", "custom", "elementwise", "indexing", "linalg", "products", "reductions"]
