"""Sparsity patterns: which entries of a matrix may be nonzero. Host code on NumPy and SciPy."""

from .pattern import Pattern, as_pattern

__all__ = ["Pattern", "as_pattern"]
