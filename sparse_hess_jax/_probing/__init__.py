"""Probing the gradient once for each color: schemes, schedules and recovery."""
