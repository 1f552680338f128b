"""Operator theory: rates, the distance to a fixed point, and bounds for later iterations."""

from pyomo_fov._core.rate import Rate
from pyomo_fov._theory.later import later_bound
from pyomo_fov._theory.radius import Radius, radius

__all__ = ["Radius", "Rate", "later_bound", "radius"]
