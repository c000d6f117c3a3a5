"""How each family of primitives is unrolled. Importing a file registers its rules."""

from . import arithmetic, custom, indexing, linalg

__all__ = ["arithmetic", "custom", "indexing", "linalg"]
