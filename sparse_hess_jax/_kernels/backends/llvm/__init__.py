"""Compiles a summation to machine code for a CPU, through LLVM."""
