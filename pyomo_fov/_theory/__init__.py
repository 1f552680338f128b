"""Operator theory: rates, the distance to a fixed point, and bounds for later iterations."""
