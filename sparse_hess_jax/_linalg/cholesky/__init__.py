"""The sparse Cholesky factorization, for positive definite matrices."""
