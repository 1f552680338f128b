"""What one search for multipliers hands to the next, on the same piece or on a part of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_fov._bounds.quadratic.products import Products, keys_of, parts_of
from pyomo_fov._bounds.quadratic.relaxation import Relaxation
from pyomo_fov._core.arrays import TINY, Array, Indices


class Constraints(NamedTuple):
    """The multipliers are for sides that are not scaled, and in multiples of some unit."""

    keys: Indices
    multipliers: np.ndarray

    @classmethod
    def of(cls, products: Products, keys: Indices, multipliers: Array) -> Constraints:
        is_active = multipliers > 0
        left, right = products.sides(keys[is_active])
        unscaled = multipliers[is_active] / left.units / right.units
        return cls(keys[is_active], unscaled.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Start:
    """Many are kept at once, so the large arrays are in single precision.

    Attributes:
        names, centres, scales: Those of the earlier relaxation, whose nodes the keys number.
        latest, proved: Where the search stands, and what gave its best bound, if anything did.
        unit: That of the multipliers.
    """

    names: Indices
    centres: Array
    scales: Array
    vectors: np.ndarray
    latest: Constraints
    proved: Constraints | None
    unit: float
    estimate: float

    def for_a_row(self, factor: float, bound: float) -> Start:
        """Return a start for an objective that the multipliers, times `factor`, bound so."""
        return replace(self, unit=factor * self.unit, estimate=bound)

    def vectors_for(self, relaxation: Relaxation, otherwise: Array) -> Array:
        """Return the symbols' vectors, so that each quantity keeps its own."""
        names = relaxation.names[: relaxation.size], self.names[: len(self.vectors)]
        _, mine, theirs = np.intersect1d(*names, return_indices=True)
        quantities = self.scales[theirs, None] * self.vectors[theirs]
        quantities[:, 0] += self.centres[theirs] - relaxation.centres[mine]
        vectors = otherwise.copy()
        vectors[mine] = quantities / (relaxation.scales[mine, None] + TINY)
        return vectors

    def constraints_for(self, products: Products, old: Constraints) -> tuple[Indices, Array]:
        """Return the constraints whose nodes are still there, and their multipliers."""
        _, mine, theirs = np.intersect1d(products.relaxation.names, self.names, return_indices=True)
        places = np.full(len(self.names), -1)
        places[theirs] = mine
        kind, a, b, signs = parts_of(old.keys)
        keys = keys_of(kind, places[a], places[b], signs)
        kept = np.flatnonzero((places[a] >= 0) & (places[b] >= 0))
        kept = kept[products.exist(keys[kept])]
        left, right = products.sides(keys[kept])
        multipliers = old.multipliers[kept] * left.units * right.units * self.unit
        return keys[kept], np.nan_to_num(multipliers, posinf=0.0)
