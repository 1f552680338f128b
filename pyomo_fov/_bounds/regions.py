"""The exact worst case on a box with few free inputs.

Cut the box wherever a unit passes a breakpoint. The algorithm is affine on each cell that is left,
so every residual peaks at a vertex.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_fov._bounds.drift import InexactStage, residual_drift
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.skeleton import DegenerateCut, Skeleton, cube_corners
from pyomo_fov._core.arrays import EPSILON, Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.graph import Graph, Layer, Stage
from pyomo_fov._core.sets import ROW_TOLERANCE, inequalities
from pyomo_fov._core.simulate import first_signals

MAX_FREE_INPUTS = 6
_NUDGE = 16  # a cut lies up to this many rounding bounds beside its breakpoint


@dataclass(frozen=True, eq=False)
class Enumeration:
    """The outcome for the stages that were finished.

    Attributes:
        bounds: A row for each stage, and a column for each signed residual component.
        points: A column for each stage: where its residual is largest.
        vertices: How many there were after each stage.
        degenerate: Whether it ended early because of rounding, and not for size or time.
    """

    bounds: Array
    points: Array
    vertices: list[int]
    degenerate: bool = False


class _OutOfRoom(Exception):
    """The cells have outgrown the budget."""


def enumerate_regions(
    graph: Graph, box: Interval, stages: int, most_vertices: int, deadline: Deadline
) -> Enumeration:
    """Go through the first stages, and stop early if they will not fit in the budget."""
    peaks, points, run, vertices, degenerate = [], [], [], [], False
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            cells = _Cells(graph, box, most_vertices, deadline)
            if not cells.count:
                nothing = np.full((stages, 2 * graph.residual_size), -np.inf)
                return Enumeration(nothing, np.empty((len(box.lower), 0)), [0] * stages)
            for stage in graph.stages[:stages]:
                inexact, residual = cells.advance(stage)
                peak = np.concatenate([residual.max(axis=1), -residual.min(axis=1)])
                points.append(cells.point(np.abs(residual[peak.argmax() % len(residual)]).argmax()))
                peaks.append(peak)
                run.append(inexact)
                vertices.append(cells.count)
                if (
                    cells.count > most_vertices / 20
                    and forecast(vertices, stages) > 2 * most_vertices
                ):
                    break
        except (_OutOfRoom, DegenerateCut) as stop:
            degenerate = isinstance(stop, DegenerateCut)
        start_error = graph.start.noise(np.append(1.0, box.magnitude))
        drifts = residual_drift(graph, start_error, run)
        bounds = [peak + np.tile(drift, 2) for peak, drift in zip(peaks, drifts, strict=True)]
    return Enumeration(
        np.reshape(bounds, (-1, 2 * graph.residual_size)),
        np.reshape(points, (-1, len(box.lower))).T,
        vertices,
        degenerate,
    )


def forecast(vertices: list[int], stages: int) -> float:
    """Guess the count after this many stages, from the power law of the recent growth."""
    done = len(vertices)
    earlier = (done + 1) // 2
    if done < 2 or not vertices[-1]:
        return float(sum(vertices) * stages)
    power = np.log(vertices[-1] / vertices[earlier - 1]) / np.log(done / earlier)
    return float(vertices[-1] * (stages / done) ** power)


class _Cells:
    """A skeleton whose values are the point and then the signals of the current stage."""

    def __init__(self, graph: Graph, box: Interval, most_vertices: int, deadline: Deadline) -> None:
        self._graph, self._most_vertices, self._deadline = graph, most_vertices, deadline
        self._rng = np.random.default_rng(0)
        self._point_rows, self._cuts = len(box.lower), 0
        free = np.flatnonzero(box.lower < box.upper)
        points = np.tile(box.lower[:, None], 2 ** len(free))
        points[free] = np.where(cube_corners(len(free)), box.upper[free, None], points[free])
        outputs = max(stage.width for stage in set(graph.stages)) - graph.state_signals.stop
        values = points, first_signals(graph, points), np.zeros((outputs, points.shape[1]))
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

    def point(self, vertex: np.intp) -> Array:
        return self._skeleton.values[: self._point_rows, vertex].copy()

    def advance(self, stage: Stage) -> tuple[InexactStage, Array]:
        """Cut by one stage's units, and return its residual at each vertex."""
        magnitudes, arguments = np.zeros(stage.width), []
        entering = self._signals[: self._graph.state_signals.stop]
        magnitudes[: len(entering)] = np.maximum(entering.max(axis=1), -entering.min(axis=1))
        for layer in stage.layers:
            ranges = self._cut_by(layer, layer.argument.noise(magnitudes))
            values = np.abs(layer.function(np.array([ranges.lower, ranges.upper]).T)).max(axis=1)
            magnitudes[layer.outputs] = values + layer.function.steepest * ranges.magnitude
            arguments.append(ranges)
        residual = stage.residual(self._signals)
        self._signals[self._graph.state_signals] = stage.state(self._signals)
        # Each interpolation rounds the signals again, by about what one product does.
        roundings = 2 * _NUDGE + self._cuts + 2
        return InexactStage(magnitudes, arguments, roundings), residual

    @property
    def _signals(self) -> Array:
        return self._skeleton.values[self._point_rows :]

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
        if self.count > self._most_vertices or self._deadline.passed:
            raise _OutOfRoom
