"""A set together with what it takes to draw points from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.sets import Polyhedron


@dataclass(frozen=True, eq=False)
class Domain:
    """A polyhedron whose `lower` and `upper` are finite, and a point well inside it.

    Points are columns. For a set with rows, `_milp.domain.analyse` finds these by LP.
    """

    region: Polyhedron
    centre: Array

    @classmethod
    def of_box(cls, box: Polyhedron) -> Domain:
        return cls(box, box.lower / 2 + box.upper / 2)

    def retract(self, points: Array) -> Array:
        """Move each point into the set. A point that is in it stays where it is."""
        return np.clip(points, self.region.lower[:, None], self.region.upper[:, None])

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw points from all over the set; from a box, uniformly."""
        lower, upper = self.region.lower, self.region.upper
        return self.retract(rng.uniform(lower, upper, (count, len(lower))).T)
