"""The exact worst case on a box with few free inputs.

Cut the box wherever a unit passes a breakpoint. The algorithm is affine on each cell that is left,
so every residual peaks at a vertex.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np

from pyomo_fov._bounds.drift import Gauge, InexactStage, residual_drift
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.skeleton import DegenerateCut, Skeleton, cube_corners
from pyomo_fov._core.arrays import EPSILON, Array, Mask
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.sets import ROW_TOLERANCE, inequalities
from pyomo_fov._graph.graph import Graph, Layer
from pyomo_fov._graph.simulate import first_signals

MAX_FREE_INPUTS = 6
_COMFORTABLE_VALUES = 4_000_000
_MOST_VALUES = 20_000_000
_SECONDS_TO_FINISH = 0.1
_HAIR = 1e-7  # of a limit; it keeps the cuts for equal entries apart
_NUDGE = 16  # a cut lies up to this many rounding bounds beside its breakpoint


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


class OutOfRoom(Exception):
    """Memory or time has run out."""


def enumerate_regions(
    graph: Graph,
    box: Interval,
    stages: range,
    most_vertices: float,
    deadline: Deadline,
    gauge: Gauge | None = None,
) -> Enumeration:
    """Bound the residuals of these stages, and stop early if they will take too many vertices."""
    found = Enumeration(np.full((stages.stop, 2 * graph.residual_size), -np.inf))
    start_error = graph.start.noise(np.append(1.0, box.magnitude))
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            waiting = [Cells(graph, box, deadline)]
        except (OutOfRoom, DegenerateCut):
            return Enumeration(found.bounds[:0], forecast=np.inf)
        while waiting:
            cells = waiting.pop()
            if not cells.count:  # outside the set
                continue
            try:
                _advance(cells, waiting, found, stages.start, most_vertices)
            except (OutOfRoom, DegenerateCut):
                found.forecast = np.inf
            late = Deadline(deadline.remaining + _SECONDS_TO_FINISH)
            drifts = residual_drift(graph, start_error, cells.run, gauge, late)
            bounds = [
                peak + np.tile(drift, 2) for peak, drift in zip(cells.peaks, drifts, strict=False)
            ]
            found.bounds = found.bounds[: len(bounds)]
            for row, bound in zip(found.bounds, bounds, strict=False):
                np.maximum(row, bound, out=row)
    return found


def _advance(
    cells: Cells, waiting: list[Cells], found: Enumeration, first: int, most_vertices: float
) -> None:
    """Take cells to the last stage. Whenever they grow too many, set half of them aside."""
    stages = len(found.bounds)
    counts: list[int] = []
    while len(cells.run) < stages:
        if not found.forecast and cells.count > cells.comfortable_count / 4:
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


class Cells:
    """A skeleton whose values are the point and then the signals of the current stage.

    With marks, each vertex has its mark and the last measured residual between the two.
    """

    def __init__(
        self, graph: Graph, box: Interval, deadline: Deadline, with_marks: bool = False
    ) -> None:
        self._graph, self._deadline, self._rng = graph, deadline, np.random.default_rng(0)
        self._point_rows, self._cuts = len(box.lower), 0
        self.run: list[InexactStage] = []
        self.peaks: list[Array] = []  # of each signed residual component, for each stage so far
        self.free = free = np.flatnonzero(box.lower < box.upper)
        points = np.tile(box.lower[:, None], 2 ** len(free))
        points[free] = np.where(cube_corners(len(free)), box.upper[free, None], points[free])
        outputs = max(stage.width for stage in set(graph.stages)) - graph.state_signals.stop
        marks = np.zeros((with_marks * (1 + graph.residual_size), points.shape[1]))
        self._first_signal = len(points) + len(marks)
        values = points, marks, first_signals(graph, points), np.zeros((outputs, points.shape[1]))
        self._skeleton = Skeleton(len(free), np.vstack(values), self._rng)
        for row, limit in zip(*inequalities(graph.inputs), strict=True):
            slack = (
                ROW_TOLERANCE * (np.abs(row) @ box.magnitude + abs(limit)) + np.finfo(float).tiny
            )
            loosened = limit + slack * self._rng.uniform(1, 2)
            self._skeleton.trim(loosened - row @ self._skeleton.values[: self._point_rows])
            self._count_cut()

    @property
    def count(self) -> int:
        return self._skeleton.size

    @property
    def comfortable_count(self) -> int:
        return max(_COMFORTABLE_VALUES // len(self._skeleton.values), 200 * 2 ** len(self.free))

    def split_off(self) -> Cells:
        """Cut across the axis that passes the fewest edges, and give one side away."""
        coordinates = self._skeleton.values[self.free]
        # A random level runs along no face.
        levels = coordinates.mean(axis=1) + coordinates.std(axis=1) * self._rng.uniform(-0.1, 0.1)
        sides = coordinates > levels[:, None]
        balance = np.minimum(sides.sum(axis=1), (~sides).sum(axis=1))
        axis = np.argmax(balance / (1 + np.array([self._skeleton.crossings(s) for s in sides])))
        if not balance[axis]:
            raise DegenerateCut
        self._count_cut()
        other = copy.copy(self)
        other.run, other.peaks = list(self.run), list(self.peaks)
        other._skeleton = self._skeleton.split_off(coordinates[axis] - levels[axis])
        return other

    def advance(self, measure: bool) -> Array:
        """Cut by the next stage's units. If its residual is measured, return where it peaks."""
        if self._deadline.passed:
            raise OutOfRoom
        stage = self._graph.stages[len(self.run)]
        magnitudes, arguments = np.zeros(stage.width), []
        entering = self._signals[: self._graph.state_signals.stop]
        magnitudes[: len(entering)] = np.maximum(entering.max(axis=1), -entering.min(axis=1))
        for layer in stage.layers:
            ranges = self._cut_by(layer, layer.argument.noise(magnitudes))
            values = np.abs(layer.function(np.array([ranges.lower, ranges.upper]).T)).max(axis=1)
            magnitudes[layer.outputs] = values + layer.function.steepest * ranges.magnitude
            arguments.append(ranges)
        peaks, worst = np.full(2 * stage.residual.rows, np.inf), []
        if measure:
            residual = stage.residual(self._signals)
            if len(self._residual):
                self._residual[:] = residual
            peaks = np.concatenate([residual.max(axis=1), -residual.min(axis=1)])
            worst = [np.abs(residual[peaks.argmax() % len(residual)]).argmax()]
        self._signals[self._graph.state_signals] = stage.state(self._signals)
        # Each interpolation rounds the signals again, by about what one product does.
        self.run.append(InexactStage(magnitudes, arguments, 2 * _NUDGE + self._cuts + 2))
        self.peaks.append(peaks)
        return self._skeleton.values[: self._point_rows, worst]

    def mark_within(self, limits: Array) -> None:
        """Cut where the residual passes its limits, and mark the vertices that are well inside.

        A later vertex gets a share of the marks at the ends of its edge. That is right, since all
        the cells around it touch both.
        """
        limited = np.flatnonzero(limits != np.inf)
        sizes = np.abs(self._residual[limited]).max(axis=1)
        blur = _NUDGE * (2 * len(limited) + 2) * EPSILON * sizes + _HAIR * np.abs(limits[limited])
        levels = limits[limited] - blur * self._rng.uniform(1, 2, len(limited))

        def inside() -> Mask:
            return (np.abs(self._residual[limited]) < (levels - blur)[:, None]).all(axis=0)

        if not (inside() & (self._marks <= 0)).any():  # the cuts would gain nothing
            return
        for entry, level in zip(limited, levels, strict=True):
            for sign in (1, -1):
                heights = sign * self._residual[entry] - level
                if heights.min() <= 0 < heights.max():
                    self._skeleton.cut(heights)
                    self._count_cut()
        self._marks[inside()] = 1.0

    @property
    def unmarked(self) -> Array:
        return self._skeleton.values[: self._point_rows, ~(self._marks > 0)]

    @property
    def _marks(self) -> Array:
        return self._skeleton.values[self._point_rows]

    @property
    def _residual(self) -> Array:
        return self._skeleton.values[self._point_rows + 1 : self._first_signal]

    @property
    def _signals(self) -> Array:
        return self._skeleton.values[self._first_signal :]

    def _cut_by(self, layer: Layer, noise: Array) -> Interval:
        argument = layer.argument(self._signals)
        ranges = Interval(argument.min(axis=1), argument.max(axis=1))
        function = layer.function
        # Shifting each unit by a random hair keeps its cuts off earlier ones.
        nudge = _NUDGE * (noise + EPSILON * ranges.magnitude)
        shift = nudge * self._rng.uniform(0.25, 1, len(function))
        levels = function.breaks + shift
        passed = (ranges.lower < levels) & (levels < ranges.upper)
        passed[1:] &= function.breaks[1:] != function.breaks[:-1]
        for index, unit in zip(*np.nonzero(passed), strict=True):
            later = (
                layer.argument.row(unit)
                @ self._signals[: layer.argument.width, argument.shape[1] :]
            )
            self._skeleton.cut(np.concatenate([argument[unit], later]) - levels[index, unit])
            self._count_cut()
        outputs, known = self._signals[layer.outputs], argument.shape[1]
        outputs[:, :known] = function(argument - shift[:, None])
        if self.count > known:
            outputs[:, known:] = function(layer.argument(self._signals[:, known:]) - shift[:, None])
        return ranges

    def _count_cut(self) -> None:
        self._cuts += 1
        if self._skeleton.values.size > _MOST_VALUES or self._deadline.passed:
            raise OutOfRoom
