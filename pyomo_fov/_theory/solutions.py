"""How large a family's solutions can be, with no solver."""

from __future__ import annotations

import numpy as np

from pyomo_fov._algorithms.inputs import Family
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array
from pyomo_fov._problems.lasso import Lasso

_PAD = 1 + 1e-6
_RIDGES = np.logspace(-6, 0, 7)  # relative to the largest eigenvalue of D'D


def solution_sizes(family: Family, x: Interval) -> Array:
    """Bound the absolute value of each entry of a solution; infinity if nothing simple does."""
    if not isinstance(family, Lasso):
        return np.maximum(-family.z_min, family.z_max)
    D, lam = family.D, family.lam
    centre, radius = (x.upper + x.lower) / 2, (x.upper - x.lower) / 2

    def cost_at(fit: Array) -> float:
        """Bound the cost of `z = fit @ x`."""
        maps = fit, D @ fit - np.eye(len(D))
        z, error = (np.abs(matrix @ centre) + np.abs(matrix) @ radius for matrix in maps)
        return float(error @ error / 2 + lam * z.sum())

    # A solution costs no more than zero or any ridge fit, and its penalty is part of that cost.
    U, values, Vt = np.linalg.svd(D, full_matrices=False)
    ridges = _RIDGES * (values[0] ** 2 or 1.0)
    fits = [np.zeros_like(D.T), *(Vt.T * (values / (values**2 + ridge)) @ U.T for ridge in ridges)]
    return np.full(D.shape[1], _PAD * min(map(cost_at, fits)) / lam if lam else np.inf)
