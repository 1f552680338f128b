"""Bounds on every trajectory, in NumPy."""
