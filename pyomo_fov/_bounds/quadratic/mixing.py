"""Multipliers with the bound that they prove, and how an earlier proof mends a later one.

The best multipliers leave the Lagrangian only just concave, so those of an unfinished search often
leave it not quite so. The bound is convex in the multipliers. So a small share of some that proved
a rougher bound makes the sum concave again, and costs no more than that share of the difference.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_fov._bounds.quadratic.lagrangian import Lagrangian
from pyomo_fov._core.arrays import Array, Indices

_SHARES = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8)  # one less each of these is exact
_NEGLIGIBLE = 1e-9  # of the largest multiplier; older proofs fade, and their constraints go


@dataclass(frozen=True, eq=False)
class DualPoint:
    """The bound rests on the `lagrangian` alone. A key may occur twice."""

    keys: Indices
    multipliers: Array
    lagrangian: Lagrangian
    bound: float

    def improved_by(self, new: DualPoint, reach: Array, spare: float) -> DualPoint:
        """Return the best mixture with a proof for the same objective, which may have failed."""
        if not self.bound < np.inf:
            return new
        best = new
        best_share = 0.0
        for share in _SHARES:
            lagrangian = self.lagrangian.plus(new.lagrangian, share, 1 - share)
            bound = lagrangian.bound(reach, spare)
            if bound > best.bound:
                break
            best = DualPoint(new.keys, new.multipliers, lagrangian, bound)
            best_share = share
        if not best.bound < self.bound:
            return self
        keys, places = np.unique(np.append(self.keys, new.keys), return_inverse=True)
        shares = np.append(best_share * self.multipliers, (1 - best_share) * new.multipliers)
        multipliers = np.bincount(places, shares)
        kept = multipliers > _NEGLIGIBLE * multipliers.max(initial=0.0)
        return DualPoint(keys[kept], multipliers[kept], best.lagrangian, best.bound)
