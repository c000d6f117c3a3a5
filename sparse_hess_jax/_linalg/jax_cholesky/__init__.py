"""The sparse Cholesky factorization in pure JAX, which runs on any device."""
