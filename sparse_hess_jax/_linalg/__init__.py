"""Solves, log-determinants and inverses of a matrix with a fixed structure. It knows no engine."""
