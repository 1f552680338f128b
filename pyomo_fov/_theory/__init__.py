"""Bounds for all later iterations, from a rate or a theorem."""
