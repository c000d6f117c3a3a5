"""A summation as machine code, for a CPU."""
