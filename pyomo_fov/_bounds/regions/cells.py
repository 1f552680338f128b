"""A box cut into the cells on which the stages so far are affine.

Each unit is cut a little beside its breakpoint, and evaluated as if the breakpoint were there. The
values at the vertices are thus those of a run with small errors, which is affine on each cell.
`run` keeps what is needed to bound how far that is from the true run.

A unit that only the residual reads, such as the minimum in `min(z, gradient)`, leaves the cells
whole. An entry with one such unit peaks at a vertex, or where an edge passes a breakpoint.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.regions.deviation import InexactStage
from pyomo_fov._bounds.regions.skeleton import DegenerateCut, Skeleton, cube_corners
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.margins import LENGTH_UNDERFLOW, PAD, UNDERFLOW, rounding_error, sum_error
from pyomo_fov._core.memo import memo
from pyomo_fov._core.sets.polyhedron import ROW_TOLERANCE, inequalities
from pyomo_fov._graph.graph import AffineMap, Graph, Layer, Stage
from pyomo_fov._graph.simulate import first_signals

_COMFORTABLE_VALUES = 700_000  # these stay in the processor's cache
_VALUES_AT_ONCE = 50_000  # these stay in its fastest large cache, through several operations
_FEWEST_AT_ONCE = 256  # vertices
_MOST_VALUES = 20_000_000
_PERTURBATION = 16  # a cut lies up to this many rounding bounds beside its breakpoint
_SEPARATION = 1e-7  # of a limit; it keeps the cuts for equal entries apart


class OutOfRoom(Exception):
    """Memory or time has run out."""


class Cells:
    """A skeleton whose values are 1, the free inputs, and the latest stage's later signals.

    With marks, each vertex has its mark and the last measured residual before those.

    Attributes:
        peaks: Of each objective, for each stage so far.
        counts: Of the vertices after each stage so far.
        trims: How many rows of the set cut the box.
        splits: How many times the box has been split to leave these cells.
        is_moved_on: Whether the latest stage's signals have given way to the next state.
    """

    def __init__(
        self, graph: Graph, box: Interval, deadline: Deadline, with_marks: bool = False
    ) -> None:
        self._graph = graph
        self._deadline = deadline
        self._rng = np.random.default_rng(0)
        self._box = box
        self._cuts = 0
        self.run: list[InexactStage] = []
        self.peaks: list[Array] = []
        self.counts: list[int] = []
        self.splits = 0
        self.is_moved_on = True
        free = np.flatnonzero(box.lower < box.upper)
        self.free = free
        self._folded: dict[AffineMap, AffineMap] = {}
        self._first_signal = 1 + graph.residual_size if with_marks else 0
        self._shift = 1 + len(free) - graph.x_signals.stop  # from a signal to its row
        points = np.tile(box.lower[:, None], 2 ** len(free))
        points[free] = np.where(cube_corners(len(free)), box.upper[free, None], points[free])
        outputs = max(stage.width for stage in set(graph.stages)) - graph.state_signals.stop
        signals = first_signals(graph, points)
        values = np.vstack([signals[:1], points[free], signals[graph.state_signals]])
        self._state_sizes = np.abs(signals[graph.state_signals]).max(axis=1)
        self._skeleton = Skeleton(
            len(free), np.pad(values, ((self._first_signal, outputs), (0, 0))), self._rng
        )
        self._trim_to_set()

    def _trim_to_set(self) -> None:
        """Cut off what breaks a row of the set. A random slack keeps equal rows' cuts apart."""
        box = self._box
        A, b = inequalities(self._graph.inputs)
        cutting = A @ box.centre + np.abs(A) @ box.radius > b
        self.trims = int(cutting.sum())
        for row, limit in zip(A[cutting], b[cutting], strict=True):
            slack = ROW_TOLERANCE * (np.abs(row) @ box.magnitude + abs(limit)) + UNDERFLOW
            loosened = limit + slack * self._rng.uniform(1, 2)
            self._skeleton.trim(loosened - row @ self._points(slice(None)))
            self._count_cut()

    @property
    def count(self) -> int:
        """The number of vertices."""
        return self._skeleton.size

    @property
    def comfortable_count(self) -> int:
        """With more vertices than this, it is faster to split the cells.

        The more inputs there are, the larger is the share of the vertices that a split adds.
        """
        rows = len(self._skeleton.values)
        for_the_inputs = min(100 * 4 ** len(self.free), _MOST_VALUES // (4 * rows))
        return max(_COMFORTABLE_VALUES // rows, for_the_inputs, 800 * 2 ** len(self.free))

    @property
    def unmarked(self) -> Array:
        """The points of the vertices that have no mark, as columns."""
        return self._points(np.flatnonzero(~(self._skeleton.values[0] > 0)))

    @property
    def box(self) -> Interval:
        """A box around the cells, with room for the rounding of their vertices."""
        points = self._points(slice(None))
        margin = rounding_error(8 * (self._cuts + 1)) * self._box.magnitude + UNDERFLOW
        box = self._box.copy()
        box.narrow(points.min(axis=1) - margin, points.max(axis=1) + margin)
        return box

    def split_off(self) -> Cells:
        """Cut across the axis that passes the fewest edges, and give one side away."""
        self._move_on()
        coordinates = self._signals[1 : 1 + len(self.free)]
        # A random level runs along no face.
        levels = coordinates.mean(axis=1) + coordinates.std(axis=1) * self._rng.uniform(-0.1, 0.1)
        sides = coordinates > levels[:, None]
        balance = np.minimum(sides.sum(axis=1), (~sides).sum(axis=1))
        crossings = np.array([len(self._skeleton.crossed(side)) for side in sides])
        axis = np.argmax(balance / (1 + crossings))
        if not balance[axis]:
            raise DegenerateCut
        self._count_cut()
        self.splits += 1
        other = copy.copy(self)
        other.counts = list(self.counts)
        other.run = list(self.run)
        other.peaks = list(self.peaks)
        other._skeleton = self._skeleton.split_off(coordinates[axis] - levels[axis])
        return other

    def advance(self, measure: bool) -> Array:
        """Cut by the next stage's units. If its residual is measured, return where it peaks."""
        if self._deadline.passed:
            raise OutOfRoom
        self._move_on()
        graph = self._graph
        stage = graph.stages[len(self.run)]
        magnitudes = np.zeros(stage.width)
        magnitudes[0] = 1.0
        magnitudes[graph.x_signals] = self._box.magnitude[: graph.parameter_size]
        magnitudes[graph.state_signals] = self._state_sizes
        cutting = self._cutting_layers(stage)
        arguments = []
        for j, layer in enumerate(stage.layers):
            ranges = self._set_arguments(layer)
            if j < cutting:
                # A cut is moved by many times this. A device's error is allowed for only once.
                self._cut_by(
                    layer, ranges, layer.argument.noise(magnitudes) - layer.argument.of_device
                )
            values = np.abs(layer.function(np.array([ranges.lower, ranges.upper]).T)).max(axis=1)
            magnitudes[layer.outputs] = values + layer.function.steepest * ranges.magnitude
            arguments.append(ranges)
        peaks = np.full(graph.objective_count, np.inf)
        worst = np.zeros((len(self._box.lower), 0))
        crossings = self._crossings(stage.layers[cutting:], arguments[cutting:] if measure else [])
        for block in [*self._blocks(), *crossings]:
            for layer in stage.layers[cutting:]:
                self._of(layer.outputs, block)[:] = layer.function(self._of(layer.outputs, block))
        if measure:
            peaks, worst = self._measure(stage, [*self._blocks(), *crossings])
        # Each interpolation rounds the signals again, by about what one product does.
        roundings = 2 * _PERTURBATION + 2 * (self._cuts + bool(crossings)) + 3
        self.run.append(InexactStage(magnitudes, arguments, roundings))
        self.peaks.append(peaks)
        self.counts.append(self.count)
        self.is_moved_on = False
        return worst

    def longest_move(self, basis: Array, every: int = 1) -> float:
        """Bound `basis @ move` in the stage just taken. With `every`, guess from some vertices."""
        assert not self.is_moved_on
        graph = self._graph
        state = graph.stages[len(self.run) - 1].state
        largest = np.zeros(graph.state_size)
        square = 0.0
        for block in self._blocks(every):
            moves = self._mapped(state, block) - self._of(graph.state_signals, block)
            images = basis @ moves
            largest = np.maximum(largest, np.abs(moves).max(axis=1))
            square = np.maximum(square, np.einsum("iv,iv->v", images, images).max())
        rounding = sum_error(graph.state_size, then=2) * np.linalg.norm(np.abs(basis) @ largest)
        return float(PAD * np.sqrt(square) + rounding + LENGTH_UNDERFLOW)

    def mark_within(self, limits: Array) -> None:
        """Cut where the residual passes its limits, and mark the vertices that are well inside.

        A later vertex gets a share of the marks at the ends of its edge. That is right, since all
        the cells around it touch both.
        """
        rows = 1 + np.flatnonzero(limits != np.inf)
        limits = limits[limits != np.inf]
        sizes = np.abs(self._skeleton.values[rows]).max(axis=1)
        doubt = _PERTURBATION * rounding_error(2 * len(rows) + 2) * sizes + _SEPARATION * np.abs(
            limits
        )
        levels = limits - doubt * self._rng.uniform(1, 2, len(rows))

        def inside() -> Mask:
            return (np.abs(self._skeleton.values[rows]) < (levels - doubt)[:, None]).all(axis=0)

        if not (inside() & (self._skeleton.values[0] <= 0)).any():  # the cuts would gain nothing
            return
        for row, level in zip(rows, levels, strict=True):
            for sign in (1, -1):
                heights = sign * self._skeleton.values[row] - level
                if heights.min() <= 0 < heights.max():
                    self._skeleton.cut(heights)
                    self._count_cut()
        self._skeleton.values[0, inside()] = 1.0

    @property
    def _signals(self) -> Array:
        return self._skeleton.values[self._first_signal :]

    def _blocks(self, every: int = 1) -> Iterator[Array]:
        """Yield views of the values, at a few vertices each."""
        values = self._skeleton.values[:, ::every]
        width = max(_VALUES_AT_ONCE // len(values), _FEWEST_AT_ONCE)
        for first in range(0, values.shape[1], width):
            yield values[:, first : first + width]

    def _of(self, signals: slice, block: Array) -> Array:
        """Return a view of some signals among a block's values."""
        shift = self._first_signal + self._shift
        return block[signals.start + shift : signals.stop + shift]

    def _points(self, vertices: Indices | slice) -> Array:
        return self._points_of(
            self._skeleton.values[: self._first_signal + 1 + len(self.free), vertices]
        )

    def _points_of(self, block: Array) -> Array:
        points = np.tile(self._box.lower[:, None], block.shape[1])
        points[self.free] = block[self._first_signal + 1 :][: len(self.free)]
        return points

    def _mapped(self, affine: AffineMap, block: Array) -> Array:
        if affine not in self._folded:
            self._folded[affine] = _folded(affine, self._box, self._graph.parameter_size)
        return self._folded[affine](block[self._first_signal :])

    def _move_on(self) -> None:
        """Replace the state by the one that the last stage gives."""
        if self.is_moved_on:
            return
        graph = self._graph
        sizes = np.zeros(graph.state_size)
        for block in self._blocks():
            state = self._mapped(graph.stages[len(self.run) - 1].state, block)
            self._of(graph.state_signals, block)[:] = state
            sizes = np.maximum(sizes, np.abs(state, out=state).max(axis=1))
        self._state_sizes = sizes
        self.is_moved_on = True

    def _cutting_layers(self, stage: Stage) -> int:
        """Return how many of the first layers cut the cells."""
        if self._graph.norm == 2 or self._first_signal:  # these need the whole residual affine
            return len(stage.layers)
        return memo(stage, _layers_before_the_residuals_own)

    def _set_arguments(self, layer: Layer) -> Interval:
        """Return their ranges. They stand in the outputs' rows, so that new vertices get them."""
        lower = np.full(layer.size, np.inf)
        upper = np.full(layer.size, -np.inf)
        for block in self._blocks():
            argument = self._mapped(layer.argument, block)
            self._of(layer.outputs, block)[:] = argument
            lower = np.minimum(lower, argument.min(axis=1))
            upper = np.maximum(upper, argument.max(axis=1))
        return Interval(lower, upper)

    def _cut_by(self, layer: Layer, ranges: Interval, rounding: Array) -> None:
        """Cut at a layer's breakpoints, and replace its arguments by its outputs."""
        # Shifting each unit by a small random amount keeps its cuts off earlier ones.
        most = _PERTURBATION * (rounding + rounding_error(1) * ranges.magnitude)
        shift = most * self._rng.uniform(0.25, 1, layer.size)
        for unit, level in _passed(layer, ranges, shift):
            self._skeleton.cut(self._of(layer.outputs, self._skeleton.values)[unit] - level)
            self._count_cut()
        for block in self._blocks():
            outputs = self._of(layer.outputs, block)
            outputs[:] = layer.function(outputs - shift[:, None])

    def _crossings(self, layers: Sequence[Layer], arguments: Sequence[Interval]) -> list[Array]:
        """Return blocks of values, where the edges pass these layers' breakpoints."""
        skeleton = self._skeleton
        blocks = [
            skeleton.crossings(self._of(layer.outputs, skeleton.values)[unit] - level)
            for layer, ranges in zip(layers, arguments, strict=False)
            for unit, level in _passed(layer, ranges, 0.0)
        ]
        return [block for block in blocks if block.size]

    def _measure(self, stage: Stage, blocks: Sequence[Array]) -> tuple[Array, Array]:
        """Return the peak of each objective, and the point with the highest as a column."""
        graph = self._graph
        peaks = np.full(graph.objective_count, -np.inf)
        worst = blocks[0][:, :1]
        for block in blocks:
            residual = self._mapped(stage.residual, block)
            if self._first_signal:
                block[1 : self._first_signal] = residual
            if graph.norm == 2:  # it is convex, so it too peaks at a vertex
                residual = graph.norm_bound(residual)[None]
            own = np.concatenate([residual.max(axis=1), -residual.min(axis=1)])[: len(peaks)]
            if own.max() > peaks.max():
                worst = block[:, [np.abs(residual[own.argmax() % len(residual)]).argmax()]]
            peaks = np.maximum(peaks, own)
        return peaks, self._points_of(worst)

    def _count_cut(self) -> None:
        self._cuts += 1
        if self._skeleton.values.size > _MOST_VALUES or self._deadline.passed:
            raise OutOfRoom


def _folded(affine: AffineMap, box: Interval, parameters: int) -> AffineMap:
    """Return the map on the free inputs. The fixed entries of `x` count towards the constant."""
    is_free = box.lower < box.upper
    if len(is_free) == parameters and is_free.all():
        return affine
    matrix = affine.dense()
    on_inputs = np.pad(matrix[:, 1 : 1 + parameters], ((0, 0), (0, len(is_free) - parameters)))
    constant = matrix[:, 0] + on_inputs @ np.where(is_free, 0.0, box.lower)
    folded = np.column_stack([constant, on_inputs[:, is_free], matrix[:, 1 + parameters :]])
    return AffineMap(folded, np.zeros_like(folded))


def _passed(layer: Layer, ranges: Interval, shift: Array | float) -> list[tuple[int, float]]:
    """Return each shifted breakpoint that lies within its unit's range, after that unit."""
    breaks = layer.function.breaks
    levels = breaks + shift
    passed = (ranges.lower < levels) & (levels < ranges.upper)
    passed[1:] &= breaks[1:] != breaks[:-1]
    return list(zip(np.nonzero(passed)[1].tolist(), levels[passed].tolist(), strict=True))


def _layers_before_the_residuals_own(stage: Stage) -> int:
    """Count the layers before those that only the residual reads, with one unit to an entry."""
    for count, layer in enumerate(stage.layers):
        others = [stage.state, *(later.argument for later in stage.layers[count:])]
        units = slice(layer.outputs.start, None)
        is_unread = not any(affine.dense()[:, units].any() for affine in others)
        if is_unread and np.count_nonzero(stage.residual.dense()[:, units], axis=1).max() <= 1:
            return count
    return len(stage.layers)
