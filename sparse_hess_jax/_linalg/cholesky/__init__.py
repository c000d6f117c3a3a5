"""The sparse Cholesky factorization: its ordering, its plan, and the raw code that runs it."""
