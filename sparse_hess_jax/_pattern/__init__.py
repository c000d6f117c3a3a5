"""What is nonzero. Host code on NumPy and SciPy."""

from .pattern import Pattern, as_pattern

__all__ = ["Pattern", "as_pattern"]
