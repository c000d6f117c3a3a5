"""Calls compiled host code from XLA programs, and runs that code on XLA's threads."""
