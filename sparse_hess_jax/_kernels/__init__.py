"""Term kernels: each term unrolled to scalar code, differentiated symbolically, and emitted."""
