"""The kernel compiler's second stage, which simplifies and differentiates scalar code."""
