"""Operator theory: rates, the distance to a fixed point, and bounds for later iterations."""

from pyomo_fov._core.rate import Rate

__all__ = ["Rate"]
