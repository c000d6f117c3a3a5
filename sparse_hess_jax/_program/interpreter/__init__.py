"""Runs a traced program in NumPy, where that gives the answer sooner than compiling it."""
