"""The sparse Cholesky factorization: its ordering, its symbolic plan and its numeric code."""
