"""A cover of the set for each objective, and what it proves for the ledger.

An objective's bound is the highest over the pieces and settled parts that have that objective. It
rests on the weakest of the methods that have worked on any of them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import TINY, Array, Indices
from pyomo_fov._core.sets.cover import Cover
from pyomo_fov._search.branching.method import Findings
from pyomo_fov._search.branching.pieces import Piece
from pyomo_fov._search.ledger.grounds import GROUNDS
from pyomo_fov._search.ledger.table import Table

Bounds = tuple[Indices, Array]  # some objectives, and a bound for each


class Frontier:
    """For each tracked objective, the parts of the cover that have it cover the whole set."""

    def __init__(self, table: Table, box: Interval, groups: Sequence[Indices]) -> None:
        self._table = table
        self._columns = table.upper.shape[1]
        self._tracked = np.zeros(table.upper.size, dtype=bool)
        for group in groups:
            self._tracked[group] = True
        self._objectives = max(int(self._tracked.sum()), 1)
        self._grounds = np.zeros(table.upper.size, dtype=int)
        self._discards_seen = len(table.discarded)
        self._inherited = table.upper_through("theory").ravel()
        self._targets = table.targets
        roots = [Piece(box, group, self._inherited[group]) for group in groups if len(group)]
        self._cover: Cover[Piece, Bounds] = Cover(roots, self._highest, self._ranks)

    def __len__(self) -> int:
        return self._cover.waiting

    @property
    def outdated(self) -> bool:
        """Whether the table has reopened an objective, by dropping a bound that was wrong."""
        return bool((self._table.open.ravel() & ~self._tracked).any())

    @property
    def open_share(self) -> float:
        """Estimate the share of the set that is still open, on average over the objectives."""
        return self._cover.open_share() / self._objectives

    def next_in(self, queue: str, targets: Array) -> Piece | None:
        """Return the queue's most urgent piece, cut down to the objectives that are still open."""
        while piece := self._cover.peek(queue):
            needed = piece.bounds > targets[piece.objectives // self._columns]
            needed &= self._tracked[piece.objectives]
            if needed.all():
                return piece
            if needed.any():
                self._cover.narrow(queue, piece.only(needed), piece.only(~needed).bound)
            else:
                self._cover.replace(self._cover.worst(1, queue), [], [piece.bound])
        return None

    def take(self, queue: str) -> None:
        """Give out the piece that `next_in` has just returned."""
        self._cover.worst(1, queue)

    def give_back(self, pieces: Sequence[Piece]) -> None:
        self._cover.give_back(pieces)

    def replace(self, pieces: Sequence[Piece], findings: Findings) -> None:
        # The grounds go first, so that Ctrl-C cannot leave a bound with better ones than it has.
        for piece in pieces:
            rank = self._grounds[piece.objectives]
            self._grounds[piece.objectives] = np.maximum(rank, GROUNDS.index(findings.rests_on))
        self._targets = self._table.targets
        found = [piece for piece in findings.pieces if len(piece.objectives)]
        self._cover.replace(pieces, found, findings.settled)

    def record(self) -> None:
        """Write the bounds so far to the table, and stop tracking what it has closed."""
        for ground in self._table.discarded[self._discards_seen :]:  # they must not come back
            doubted = np.flatnonzero(self._grounds == GROUNDS.index(ground))
            self._cover.settle([(doubted, np.full(len(doubted), np.inf))])
            self._discards_seen += 1
        _, bounds = self._cover.bound()
        for rank in np.unique(self._grounds[self._tracked]):
            mine = self._tracked & (self._grounds == rank) & (bounds < self._inherited)
            self._table.prove(
                GROUNDS[rank], np.where(mine, bounds, np.inf).reshape(-1, self._columns)
            )
        self._tracked &= self._table.open.ravel()

    def _highest(self, parts: list[Bounds]) -> Bounds:
        """Return every objective, with the highest bound that any of these parts has for it."""
        highest = np.full(len(self._tracked), -np.inf)
        if parts:
            objectives, bounds = map(np.concatenate, zip(*parts, strict=True))
            np.maximum.at(highest, objectives, bounds)
        return np.arange(len(highest)), highest

    def _ranks(self, piece: Piece) -> dict[str, tuple[float, ...]]:
        """Place a piece in each queue, by how many times its targets its bounds are."""
        stages = piece.objectives // self._columns  # in rising order
        with np.errstate(over="ignore", invalid="ignore"):
            ratios = np.nan_to_num(piece.bounds / (self._targets[stages] + TINY))
        is_untried = piece.is_untried(ratios.max())  # of those, the early ones are the cheapest
        ranks: dict[str, tuple[float, ...]] = {
            "earliest": (float(stages[0]), -ratios[stages == stages[0]].max()),
            "widest": (float(stages[0]) if is_untried else np.inf, -ratios.max()),
        }
        if stages[-1] == len(self._targets) - 1:
            ranks["last"] = (-ratios[stages == stages[-1]].max(),)
        return ranks
