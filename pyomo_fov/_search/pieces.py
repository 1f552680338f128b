"""The unit of work: a part of the input set, with the objectives that are open on it.

An *objective* is one signed residual component at one K, numbered as a flat index into the
ledger's tables.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pyomo_fov._bounds.drift import Gauge
from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._bounds.lines import Case
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._graph.graph import Graph
from pyomo_fov._quadratic.start import Start
from pyomo_fov._search.settings import Settings
from pyomo_fov._solvers.choice import Tally

FEW_INPUTS = 4  # up to this many free inputs, one tree of boxes serves all objectives


@dataclass(frozen=True, eq=False)
class Piece:
    """A box on which `bounds` hold for `objectives`, which are in rising order.

    A *focused* piece has one objective, and answers only for the points where it exceeds `aim`.
    Those lie within `cuts`. Another piece, or the ledger's target, answers for the others.

    Attributes:
        cuts: Rows with `row @ (1, point) >= 0`.
        cases: The sides that some units are on.
        depth: How many times it has been examined or halved.
        undecided: The units that were undecided when it was last swept.
        vertices: How many an enumeration is expected to need.
        stalls: For how many rounds in a row its bound has hardly moved.
        start: In the quadratic tree, where the last search for multipliers got to.
    """

    box: Interval
    objectives: Indices
    bounds: Array
    aim: float = -np.inf
    cuts: Array | None = None
    cases: tuple[Case, ...] = ()
    depth: int = 0
    undecided: int = 0
    vertices: float = 0.0
    stalls: int = 0
    start: Start | None = None
    next_step: Literal["split", "enumerate", "solve"] = "split"

    def only(self, chosen: Mask | Indices) -> Piece:
        return replace(self, objectives=self.objectives[chosen], bounds=self.bounds[chosen])

    def halves(self, axis: int) -> list[Piece]:
        left, right = self.box.copy(), self.box.copy()
        left.upper[axis] = right.lower[axis] = self.box.centre[axis]
        # A half has a little more than half the vertices, as both keep those on the cut.
        smaller = replace(self, depth=self.depth + 1, vertices=0.55 * self.vertices)
        return [replace(smaller, box=left), replace(smaller, box=right)]


@dataclass(frozen=True, eq=False)
class Shared:
    """What a worker needs for every task of a run."""

    graph: Graph
    settings: Settings
    gauge: Gauge | None = None


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What the run knows when a task starts.

    Attributes:
        enclosure: For the whole input set.
        targets: For each K, the bound that is good enough.
        noise: The share of an iterate that rounding may reach without harm.
        changes: Whether bounds on the change between iterations are worth their cost.
        solver_is_due: Whether the solvers work, and have time in hand.
        seconds: The time that is left.
    """

    enclosure: Enclosure
    targets: Array
    noise: float
    changes: bool
    solver_is_due: bool
    seconds: float


@dataclass(eq=False)
class Findings:
    """A task's answer. Its `pieces` and `settled` together cover all that it was given.

    Attributes:
        settled: Objectives with bounds, for parts that need or allow no more work.
        points: Candidate witnesses, in batches of columns.
        cost: Modelled seconds. Decisions rest on these, not on the clock, so that runs repeat.
        changes_paid: Whether bounds on the change helped; None if they were not tried.
        work, enclosure: From a solver on the whole set: its effort, and the ranges it narrowed.
        tally: The LPs and MILPs that it took.
    """

    method: str
    pieces: list[Piece] = field(default_factory=list)
    settled: list[tuple[Indices, Array]] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    cost: float = 0.0
    changes_paid: bool | None = None
    warnings: list[str] = field(default_factory=list)
    solver_failed: bool = False
    work: int = 0
    enclosure: Enclosure | None = None
    tally: Tally = field(default_factory=Counter)

    def settle(self, piece: Piece) -> None:
        # Below its aim a focused piece adds nothing to what is already answered for.
        counts = piece.bounds > piece.aim
        self.settled.append((piece.objectives[counts], piece.bounds[counts]))
