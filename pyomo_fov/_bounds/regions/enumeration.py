"""The exact worst case on a box with few free inputs.

Cut the box wherever a unit passes a breakpoint. The algorithm is affine on each cell that is left,
so every residual peaks at a vertex. So does the length of the move, from which a rate bounds all
later residuals. Cells for which that is good enough are followed no further, and cells that
grow too many get that bound too. The vertices are computed inexactly, so a bound on their deviation
from the true runs is added at the end.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.regions.cells import Cells, OutOfRoom
from pyomo_fov._bounds.regions.deviation import (
    InexactStage,
    RateNorm,
    StageDeviation,
    deviations_of,
)
from pyomo_fov._bounds.regions.skeleton import DegenerateCut
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._graph.graph import Graph

MAX_FREE_INPUTS = 6
_SECONDS_TO_FINISH = 0.1
_VERTICES_TO_FORECAST = 12_000
_VERTICES_TO_LEAVE = 500
_SHARE_OF_TARGET = 0.99  # the rest is room for rounding, which is added afterwards
_WORK_OF_A_CUT = 3  # for each edge at a new vertex, beside taking a vertex through one stage
_SAMPLED = 16  # one vertex in so many shows whether a full look is worthwhile


class Unfinished(NamedTuple):
    """A part of the box that was not followed to the end.

    Attributes:
        bounds: For all stages. Past those that it got through, they are the rate's or infinite.
        splits: How many times the box was split to leave this part.
    """

    box: Interval
    bounds: Array
    splits: int


@dataclass(eq=False)
class Enumeration:
    """Tables have a row for each stage from 0, and a column for each signed residual component.

    Attributes:
        finished: Bounds on all of the box but its unfinished parts.
        points: Where the residuals are largest.
        forecast: How many vertices all stages take. Infinite if rounding or size cut it short.
        work: Vertices times stages, plus the like for making the vertices.
        trims: How many rows of the set cut the box.
    """

    finished: Array
    unfinished: list[Unfinished] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    forecast: float = 0.0
    work: int = 0
    trims: int = 0

    @property
    def bounds(self) -> Array:
        """Bounds on the whole box, for the first stages, until one of them has none."""
        bounds = np.max([self.finished, *(part.bounds for part in self.unfinished)], axis=0)
        reached = [np.flatnonzero(np.isfinite(part.bounds).any(axis=1)) for part in self.unfinished]
        return bounds[: min((each.max(initial=-1) + 1 for each in reached), default=len(bounds))]


class _Outcome(NamedTuple):
    """What is kept of some cells: their peaks so far, and the longest of their last moves."""

    peaks: list[Array]
    move: float
    is_finished: bool
    box: Interval
    splits: int


def enumerate_regions(
    graph: Graph,
    box: Interval,
    stages: range,
    most_vertices: float,
    deadline: Deadline,
    rate_norm: RateNorm | None = None,
    targets: Array | None = None,
    most_work: float = np.inf,
) -> Enumeration:
    """Bound the residuals of these stages, and stop early if they will take too many vertices.

    `targets` has the bound that is good enough for each stage. With none, the bounds are exact.
    After `most_work`, the cells that have been set aside are left unfinished.
    """
    found = Enumeration(np.full((stages.stop, graph.objective_count), -np.inf))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        try:
            cells = Cells(graph, box, deadline)
        except (OutOfRoom, DegenerateCut):
            found.unfinished.append(Unfinished(box, -found.finished, 0))
            found.forecast = np.inf
            return found
        found.trims = cells.trims
        if not cells.count:  # outside the set
            return found
        allowed = _moves_allowed(graph, rate_norm, stages.stop, targets)
        search = _Search(found, stages, most_vertices, rate_norm, allowed)
        search.run_from(cells, most_work)
        start_error = graph.start.noise(np.append(1.0, box.magnitude))
        late = Deadline(deadline.remaining + _SECONDS_TO_FINISH)
        deviations = list(deviations_of(graph, start_error, search.run, rate_norm, late))
        for outcome in search.outcomes:
            bounds = _bounds_of(outcome, graph, stages.stop, deviations, rate_norm)
            if outcome.is_finished and len(deviations) >= len(outcome.peaks):
                np.maximum(found.finished, bounds, out=found.finished)
            else:
                found.unfinished.append(Unfinished(outcome.box, bounds, outcome.splits))
    return found


class _Search:
    """Takes cells through the stages. Whenever they grow too many, it sets half of them aside.

    Attributes:
        run: What holds for the computed runs of all cells that reached each stage.
    """

    def __init__(
        self,
        found: Enumeration,
        stages: range,
        most_vertices: float,
        rate_norm: RateNorm | None,
        allowed: Array,
    ) -> None:
        self._found = found
        self._stages = stages
        self._most_vertices = most_vertices
        self._rate_norm = rate_norm
        self._allowed = allowed
        self._waiting: list[Cells] = []
        self.outcomes: list[_Outcome] = []
        self.run: list[InexactStage] = []

    def run_from(self, cells: Cells, most_work: float) -> None:
        self._follow(cells)
        while self._waiting:
            cells = self._waiting.pop()
            if self._found.work < most_work and self._found.forecast < np.inf:
                self._follow(cells)
            else:
                self._keep(cells, np.inf, is_finished=False)

    def _follow(self, cells: Cells) -> None:
        found = self._found
        move = np.inf
        try:
            while len(cells.run) < self._stages.stop:
                if self._is_hopeless(cells):
                    return self._keep(cells, self._move(cells), is_finished=False)
                if cells.count > cells.comfortable_count:
                    self._waiting.append(cells.split_off())
                before = cells.count
                found.points.append(cells.advance(measure=len(cells.run) >= self._stages.start))
                new_edges = len(cells.free) * (cells.count - before)
                found.work += cells.count + _WORK_OF_A_CUT * new_edges
                move = self._short_move(cells)
                if move < np.inf:
                    break
        except (OutOfRoom, DegenerateCut):
            found.forecast = np.inf
            return self._keep(cells, np.inf, is_finished=False)
        found.forecast = found.forecast or cells.count
        return self._keep(cells, move, is_finished=True)

    def _is_hopeless(self, cells: Cells) -> bool:
        """Make the forecast, once there are enough vertices, and say whether it is too high."""
        found = self._found
        if found.forecast or cells.count <= min(_VERTICES_TO_FORECAST, cells.comfortable_count):
            return False
        found.forecast = _forecast(cells.counts, self._stages.stop, len(cells.free))
        return found.forecast > self._most_vertices

    def _move(self, cells: Cells, every: int = 1) -> float:
        """Bound the length of the last moves, if the rate can start from them."""
        rate_norm = self._rate_norm
        if rate_norm is None or len(cells.run) <= rate_norm.first or cells.is_moved_on:
            return np.inf
        return cells.longest_move(rate_norm.basis, every)

    def _short_move(self, cells: Cells) -> float:
        """Return the length of the last moves if it meets all later targets, or else infinity."""
        allowed = self._allowed[len(cells.run) - 1]
        if (
            allowed > 0
            and cells.count >= _VERTICES_TO_LEAVE
            and self._move(cells, _SAMPLED) <= allowed
        ):
            move = self._move(cells)
            if move <= allowed:
                return move
        return np.inf

    def _keep(self, cells: Cells, move: float, *, is_finished: bool) -> None:
        self.outcomes.append(_Outcome(cells.peaks, move, is_finished, cells.box, cells.splits))
        both = [*map(InexactStage.hull, self.run, cells.run)]
        self.run = both + self.run[len(both) :] + cells.run[len(both) :]


def _moves_allowed(
    graph: Graph, rate_norm: RateNorm | None, stages: int, targets: Array | None
) -> Array:
    """Return for each stage the length of a move from which the rate meets all later targets."""
    allowed = np.zeros(stages)
    if rate_norm is not None and targets is not None:
        later = np.inf
        for k in reversed(range(rate_norm.first, stages - 1)):
            own = _SHARE_OF_TARGET * targets[k + 1] / graph.norm_bound(rate_norm.gains)
            later = min(own, later) / rate_norm.factor
            allowed[k] = later
    return allowed


def _bounds_of(
    outcome: _Outcome,
    graph: Graph,
    stages: int,
    deviations: list[StageDeviation],
    rate_norm: RateNorm | None,
) -> Array:
    """Add the deviations to the peaks, and continue by the rate."""
    bounds = np.full((stages, graph.objective_count), np.inf)
    for row, peaks, deviation in zip(bounds, outcome.peaks, deviations, strict=False):
        row[:] = peaks + graph.objective_bounds(-deviation.residual, deviation.residual)
    done = len(outcome.peaks)
    if rate_norm is not None and outcome.move < np.inf and done <= len(deviations):
        last = deviations[done - 1]
        move = outcome.move + last.move
        sizes = rate_norm.later_residuals(move, last.size + move, stages - done)
        bounds[done:] = graph.objective_bounds(-sizes, sizes)
    return np.fmin(bounds, np.inf)


def _forecast(vertices: list[int], stages: int, dimension: int) -> float:
    """Guess the count after this many stages, from the power law of the recent growth."""
    done = len(vertices)
    earlier = (done + 1) // 2
    if done < 2:
        return float(sum(vertices) * stages**dimension) or np.inf
    power = np.log(vertices[-1] / vertices[earlier - 1]) / np.log(done / earlier)
    return float(vertices[-1] * (stages / done) ** min(power, dimension))
