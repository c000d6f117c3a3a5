"""Factors, solves, log-determinants and inverses for matrices with a fixed sparsity structure.

This package works on a structure and its stored values, and does not depend on how the values were
computed.
"""
