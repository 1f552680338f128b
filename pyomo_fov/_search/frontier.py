"""The pieces that are still open, and the bounds that they and the settled ones add up to."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterable

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._search.ledger import METHODS, Ledger
from pyomo_fov._search.pieces import FEW_INPUTS, Findings, Piece

# Three orders to take pieces in: close the earliest K, narrow the widest bracket, or the last one.
LANE_SHARES = {"earliest": 2.0, "last": 2.0, "widest": 1.0}
# From a band's first K to its last. With few inputs, one enumeration serves all K at once.
_BAND_RATIOS = {False: 1.25, True: 2.0}


class Frontier:
    """For each tracked objective, every point is in a piece that has it, or in a settled part.

    A piece that has been taken still counts until its findings replace it, so the bounds are
    valid at any moment, and a task that is lost loses nothing.

    With `singly`, it tracks only the K marked there, and each objective has its own pieces.
    """

    def __init__(self, ledger: Ledger, box: Interval, singly: Mask | None = None) -> None:
        self._ledger, self._columns = ledger, ledger.upper.shape[1]
        self._tracked = (ledger.open if singly is None else ledger.open & singly[:, None]).ravel()
        self._settled = np.full(ledger.upper.size, -np.inf)
        self._method = np.zeros(ledger.upper.size, dtype=int)
        self._waiting: dict[int, Piece] = {}
        self._taken: set[Piece] = set()
        self._heaps: dict[str, list[tuple[tuple[float, ...], int]]] = {
            lane: [] for lane in LANE_SHARES
        }
        self._numbers = itertools.count()
        objectives = np.flatnonzero(self._tracked)
        self._inherited = ledger.upper_through("theory").ravel()
        # Early K close with far less work than late ones, so each band of K has its own pieces.
        few_inputs = bool(np.count_nonzero(box.lower < box.upper) <= FEW_INPUTS)
        stages = 1 + objectives // self._columns
        bands = np.floor(np.log(stages.max(initial=1) / stages) / np.log(_BAND_RATIOS[few_inputs]))
        if singly is not None:
            bands = objectives
        members = [objectives[bands == band] for band in np.unique(bands)]
        self._add(Piece(box, band, self._inherited[band]) for band in members)

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def outdated(self) -> bool:
        """Whether the ledger has reopened an objective, by dropping a bound that was wrong."""
        return bool((self._ledger.open.ravel() & ~self._tracked).any())

    def take(self, lane: str, targets: Array) -> Piece | None:
        """Return the lane's most urgent piece, cut down to the objectives that are still open."""
        heap = self._heaps[lane]
        while heap:
            piece = self._waiting.get(heap[0][1])
            if piece is None:
                heapq.heappop(heap)
                continue
            needed = piece.bounds > targets[piece.objectives // self._columns]
            needed &= self._tracked[piece.objectives]
            rest = piece.only(needed)
            self._settle(piece.objectives[~needed], piece.bounds[~needed])
            if needed.any():
                self._taken.add(rest)
            del self._waiting[heapq.heappop(heap)[1]]
            if needed.any():
                return rest
        return None

    def replace(self, pieces: Iterable[Piece], findings: Findings) -> None:
        # The new go in before the old come out, since Ctrl-C can strike between any two lines.
        for piece in pieces:
            rank = self._method[piece.objectives]
            self._method[piece.objectives] = np.maximum(rank, METHODS.index(findings.method))
        for objectives, bounds in findings.settled:
            self._settle(objectives, bounds)
        self._add(findings.pieces)
        self._taken -= set(pieces)

    def record(self) -> None:
        """Write the bounds so far to the ledger, and stop tracking what it has closed."""
        bounds = self._settled.copy()
        live = [*self._waiting.values(), *self._taken]
        if live:
            objectives = np.concatenate([piece.objectives for piece in live])
            np.maximum.at(bounds, objectives, np.concatenate([piece.bounds for piece in live]))
        for rank in np.unique(self._method[self._tracked]):
            mine = self._tracked & (self._method == rank) & (bounds < self._inherited)
            self._ledger.prove(
                METHODS[rank], np.where(mine, bounds, np.inf).reshape(-1, self._columns)
            )
        self._tracked &= self._ledger.open.ravel()

    def _settle(self, objectives: Indices, bounds: Array) -> None:
        self._settled[objectives] = np.maximum(self._settled[objectives], bounds)

    def _add(self, pieces: Iterable[Piece]) -> None:
        targets, last = self._ledger.targets + 1e-300, len(self._ledger.lower) - 1
        for piece in pieces:
            if not len(piece.objectives):
                continue
            stages = piece.objectives // self._columns  # in rising order
            with np.errstate(over="ignore", invalid="ignore"):
                ratios = np.nan_to_num(piece.bounds / targets[stages])
            number = next(self._numbers)
            self._waiting[number] = piece
            earliest = float(stages[0]), -ratios[stages == stages[0]].max()
            heapq.heappush(self._heaps["earliest"], (earliest, number))
            heapq.heappush(self._heaps["widest"], ((-ratios.max(),), number))
            if stages[-1] == last:
                heapq.heappush(self._heaps["last"], ((-ratios[stages == last].max(),), number))
