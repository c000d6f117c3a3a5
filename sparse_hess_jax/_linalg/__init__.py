"""Solves, log-determinants and inverses for symmetric matrices with a fixed sparsity structure.

This package works on a structure and its stored values, and does not depend on how the values were
computed.
"""
