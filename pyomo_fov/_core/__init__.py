"""Expressions, steps, sets, the traced graph and its simulation."""
