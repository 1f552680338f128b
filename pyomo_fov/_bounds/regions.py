"""The exact worst case on a box with few free inputs.

Cut the box wherever a unit passes a breakpoint. The algorithm is affine on each cell that is left,
so every residual peaks at a vertex.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_fov._bounds.cells import Cells, OutOfRoom
from pyomo_fov._bounds.drift import Gauge, InexactStage, residual_drift
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.skeleton import DegenerateCut
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._graph.graph import Graph

MAX_FREE_INPUTS = 6
_SECONDS_TO_FINISH = 0.1
_VERTICES_TO_FORECAST = 12_000


@dataclass(eq=False)
class Enumeration:
    """The outcome for the stages that were finished.

    Attributes:
        bounds: A row for each stage from 0, and a column for each signed residual component.
        points: Where the residuals are largest.
        forecast: How many vertices all stages take. Infinite if rounding or size cut it short.
        work: Vertices times stages.
    """

    bounds: Array
    points: list[Array] = field(default_factory=list)
    forecast: float = 0.0
    work: int = 0


def enumerate_regions(
    graph: Graph,
    box: Interval,
    stages: range,
    most_vertices: float,
    deadline: Deadline,
    gauge: Gauge | None = None,
) -> Enumeration:
    """Bound the residuals of these stages, and stop early if they will take too many vertices."""
    found = Enumeration(np.full((stages.stop, graph.objective_count), -np.inf))
    start_error = graph.start.noise(np.append(1.0, box.magnitude))
    run: list[InexactStage] = []
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            waiting = [Cells(graph, box, deadline)]
        except (OutOfRoom, DegenerateCut):
            return Enumeration(found.bounds[:0], forecast=np.inf)
        if not waiting[0].count:  # outside the set
            return found
        while waiting:
            cells = waiting.pop()
            try:
                _advance(cells, waiting, found, stages.start, most_vertices)
            except (OutOfRoom, DegenerateCut):
                found.forecast = np.inf
            found.bounds = found.bounds[: len(cells.peaks)]
            for row, peak in zip(found.bounds, cells.peaks, strict=False):
                np.maximum(row, peak, out=row)
            run = [*map(InexactStage.hull, run, cells.run)] if run else cells.run
        late = Deadline(deadline.remaining + _SECONDS_TO_FINISH)
        drifts = list(residual_drift(graph, start_error, run, gauge, late))[: len(found.bounds)]
        found.bounds = found.bounds[: len(drifts)]
        for row, drift in zip(found.bounds, drifts, strict=True):
            row += graph.objective_bounds(-drift, drift)
    return found


def _advance(
    cells: Cells, waiting: list[Cells], found: Enumeration, first: int, most_vertices: float
) -> None:
    """Take cells to the last stage. Whenever they grow too many, set half of them aside."""
    stages = len(found.bounds)
    counts: list[int] = []
    while len(cells.run) < stages:
        if not found.forecast and cells.count > min(_VERTICES_TO_FORECAST, cells.comfortable_count):
            found.forecast = _forecast(counts, stages, len(cells.free))
            if found.forecast > most_vertices:
                return
        if cells.count > cells.comfortable_count:
            waiting.append(cells.split_off())
        found.points.append(cells.advance(measure=len(cells.run) >= first))
        found.work += cells.count
        counts.append(cells.count)
    found.forecast = found.forecast or cells.count


def _forecast(vertices: list[int], stages: int, dimension: int) -> float:
    """Guess the count after this many stages, from the power law of the recent growth."""
    done = len(vertices)
    earlier = (done + 1) // 2
    if done < 2:
        return float(sum(vertices) * stages**dimension) or np.inf
    power = np.log(vertices[-1] / vertices[earlier - 1]) / np.log(done / earlier)
    return float(vertices[-1] * (stages / done) ** min(power, dimension))
