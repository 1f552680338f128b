"""The unit of work: a part of the input set, with the objectives that are open on it.

An *objective* is one signed residual component at one K, numbered as a flat index into the
ledger's tables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._search.branching import tuning


@dataclass(frozen=True, eq=False)
class Piece:
    """A box on which `bounds` hold for `objectives`, which are in rising order.

    A *focused* piece has one objective, and answers only for the points where it exceeds `aim`.
    Those lie within `cuts`. Another piece, or the ledger's target, answers for the others.

    Attributes:
        cuts: Rows with `row @ (1, point) >= 0`.
        depth: How many times it has been cut or halved.
        undecided: The units that were undecided when it was last swept.
        vertices: How many an enumeration is expected to need.
        next_trial: The depth at which its first stages are enumerated, however many that is.
        stalls: For how many rounds in a row its bound has hardly moved.
        memory: Whatever else its method wants to know at the next visit.
        handed_to: The name of the method that takes it over for one task.
    """

    box: Interval
    objectives: Indices
    bounds: Array
    aim: float = -np.inf
    cuts: Array | None = None
    depth: int = 0
    undecided: int = 0
    vertices: float = 0.0
    next_trial: float = np.inf
    stalls: int = 0
    memory: Any = None
    handed_to: str | None = None

    @property
    def bound(self) -> tuple[Indices, Array]:
        return self.objectives, self.bounds

    @property
    def share(self) -> float:
        """Its share of the set, counted once for each objective."""
        return len(self.objectives) * 0.5**self.depth

    @property
    def is_due_for_regions(self) -> bool:
        return self.vertices <= tuning.ENUMERATION_VERTICES or self.depth >= self.next_trial

    def is_untried(self, ratio: float) -> bool:
        """Say whether it is a whole group, with a useless bound of `ratio` times its target."""
        return len(self.objectives) > 1 and not self.depth and ratio > tuning.FAR_FROM_CLOSED

    def only(self, chosen: Mask | Indices) -> Piece:
        return replace(self, objectives=self.objectives[chosen], bounds=self.bounds[chosen])

    def halves(self, axis: int) -> list[Piece]:
        vertices = tuning.VERTICES_OF_A_HALF * self.vertices
        smaller = replace(self, depth=self.depth + 1, vertices=vertices)
        return [replace(smaller, box=half) for half in self.box.halves(axis)]
