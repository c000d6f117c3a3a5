"""Computes one product with the matrix for each color, and recovers the entries from them."""
