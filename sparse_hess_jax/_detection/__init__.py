"""Detects the sparsity pattern of a program's Hessian or Jacobian."""
