"""Probing the terms of an objective apart, behind its linear front, and summing the results."""
