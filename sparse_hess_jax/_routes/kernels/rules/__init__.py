"""How each family of primitives is unrolled. Importing a file registers its rules."""

from . import arithmetic, custom, indexing

__all__ = ["arithmetic", "custom", "indexing"]
