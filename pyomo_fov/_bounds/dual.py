"""Dual ascent: substitute a residual backwards through lines that support each unit.

Any choice of lines gives a valid bound. Adam steps on their slopes approach the value of the LP
relaxation, for a whole batch of objectives at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.forms import StageBounds
from pyomo_fov._bounds.halfspaces import Halfspaces
from pyomo_fov._bounds.relaxation import support_lines
from pyomo_fov._core.arrays import EPSILON, Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.graph import Graph, Layer

_STEP, _STEP_DECAY, _MOMENTUM, _MEMORY = 0.3, 0.9, 0.6, 0.95


@dataclass(eq=False)
class LinearBounds:
    """Objective `p` is at most `constant[p] + slopes[p] @ symbols`, which is at most `value[p]`."""

    constant: Array
    slopes: Array
    value: Array

    def improve(self, where: Indices, other: LinearBounds) -> None:
        """Take the other's bound for the objectives `where`, if it is the lower."""
        better = other.value < self.value[where]
        for name in ("constant", "slopes", "value"):
            getattr(self, name)[where[better]] = getattr(other, name)[better]


@dataclass(eq=False)
class _Lines:
    """The supporting line of each unit of a layer, for each objective that reaches it."""

    layer: Layer
    choices: Array  # from `support_lines`
    noise: Array
    tilt: Array = field(init=False)  # from 0 to 1: where the slope is in its range

    def __post_init__(self) -> None:
        self.tilt = np.full(self.choices.shape[2:], 0.5)
        self._velocity, self._scale = np.zeros((2, *self.tilt.shape))

    def substitute(self, weights: Array) -> tuple[Array, Array]:
        """Turn weights on the outputs into weights on the arguments, and a constant."""
        self._weights = weights
        self._y, self._w, least, self._range = np.where(weights > 0, *self.choices)
        self._slope = least + self.tilt * self._range
        constant = np.einsum("up,up->p", weights, self._w - self._slope * self._y)
        return weights * self._slope, constant + self.noise @ np.abs(weights)

    def evaluate(self, arguments: Array, step: float) -> Array:
        """Return the outputs on the lines, and tilt each line away from that point."""
        distance = arguments - self._y
        gradient = self._weights * distance * self._range
        self._velocity += (1 - _MOMENTUM) * (gradient - self._velocity)
        np.maximum(_MEMORY * self._scale, np.abs(gradient), out=self._scale)
        self.tilt -= step * self._velocity / (self._scale + 1e-300)
        np.clip(self.tilt, 0, 1, out=self.tilt)
        return self._w + self._slope * distance


class DualAscent:
    """Bounds on signed residual components, each on one box of a sweep.

    Objectives are ordered from the latest stage to the earliest, so that those which reach a
    stage are always the first few.
    """

    def __init__(
        self,
        graph: Graph,
        swept: Sequence[StageBounds],
        stages: Indices,
        components: Indices,
        boxes: Indices,
    ) -> None:
        assert (np.diff(stages) <= 0).all()
        self._graph, self._components, self._boxes = graph, components, boxes
        self._reaching = [int((stages >= k).sum()) for k in range(stages[0] + 2)]
        self._magnitudes = [found.magnitudes[:, boxes].max(axis=1) for found in swept]
        self._lines = [self._lines_of(k, swept[k].units) for k in range(stages[0] + 1)]

    def _lines_of(self, k: int, units: Sequence[Interval]) -> list[_Lines]:
        used, place = np.unique(self._boxes[: self._reaching[k]], return_inverse=True)
        lines, magnitudes = [], self._magnitudes[k]
        for layer, ranges in zip(self._graph.stages[k].layers, units, strict=True):
            choices = support_lines(layer.function, ranges.lower[:, used], ranges.upper[:, used])
            noise = (layer.size + 16) * EPSILON * magnitudes[layer.outputs]
            noise += layer.function.steepest * layer.argument.noise(magnitudes)
            lines.append(_Lines(layer, choices.take(place, axis=-1), noise))
        return lines

    def run(
        self, inputs: Interval, free: Indices, cuts: Halfspaces, steps: int, deadline: Deadline
    ) -> tuple[LinearBounds, Array]:
        """Return the best bounds found, and for each the point where the relaxation peaks."""
        boxes, cuts, count = inputs[:, self._boxes], cuts.of(self._boxes), len(self._boxes)
        centre, radius = boxes.centre, boxes.radius[free]
        best = LinearBounds(
            np.full(count, np.inf), np.zeros((count, len(free))), np.full(count, np.inf)
        )
        for step in range(steps + 1):
            constant, weights = self._backward(boxes.magnitude)
            constant += (weights * centre).sum(axis=0)
            slopes = (weights[free] * radius).T
            rise, peak = cuts.maximise(slopes)
            best.improve(np.arange(count), LinearBounds(constant, slopes, constant + rise))
            points = centre.copy()
            points[free] += radius * peak.T
            if step == steps or deadline.passed:
                break
            self._forward(points, _STEP * _STEP_DECAY**step)
        return best, points

    def _backward(self, input_sizes: Array) -> tuple[Array, Array]:
        """Return each objective's bound as a constant and weights on the point."""
        graph, count = self._graph, len(self._boxes)
        head = np.zeros((graph.x_signals.stop, count))
        constant, noise = np.zeros((2, count))
        on_state = np.zeros((graph.state_size, 0))
        for k in reversed(range(len(self._lines))):
            stage, (now, later) = graph.stages[k], self._reaching[k : k + 2]
            weights = np.empty((stage.width, now))
            weights[:, :later] = stage.state.matrix.T @ on_state
            noise[:later] += stage.state.noise(self._magnitudes[k]) @ np.abs(on_state)
            if now > later:
                negative, rows = np.divmod(self._components[later:now], graph.residual_size)
                weights[:, later:] = stage.residual.dense()[rows].T * (1 - 2 * negative)
                noise[later:now] += stage.residual.noise(self._magnitudes[k])[rows]
            for lines in reversed(self._lines[k]):
                argument = lines.layer.argument
                on_argument, offset = lines.substitute(weights[lines.layer.outputs])
                weights[: argument.width] += argument.matrix.T @ on_argument
                constant[:now] += offset
                noise[:now] += EPSILON * np.abs(constant[:now])
            head[:, :now] += weights[: len(head)]
            noise[:now] += EPSILON * self._magnitudes[k][: len(head)] @ np.abs(head[:, :now])
            on_state = weights[graph.state_signals]
        sizes = np.vstack([np.ones(count), input_sizes])
        on_inputs = graph.start.matrix.T @ on_state
        on_inputs[: len(head)] += head
        noise += (graph.start.noise(sizes) * np.abs(on_state)).sum(axis=0)
        noise += (
            (len(sizes) + 4) * EPSILON * ((np.abs(on_inputs) * sizes).sum(axis=0) + abs(constant))
        )
        # Twice the noise also covers adding up the weights within a stage.
        return constant + on_inputs[0] + 2 * noise, on_inputs[1:]

    def _forward(self, points: Array, step: float) -> None:
        """Run the lines from the points where the bounds peak, which gives their gradients."""
        graph = self._graph
        inputs = np.vstack([np.ones(points.shape[1]), points])
        state = graph.start(inputs)
        for stage, layers, now in zip(graph.stages, self._lines, self._reaching, strict=False):
            signals = np.empty((stage.width, now))
            signals[: graph.x_signals.stop] = inputs[: graph.x_signals.stop, :now]
            signals[graph.state_signals] = state[:, :now]
            for lines in layers:
                signals[lines.layer.outputs] = lines.evaluate(lines.layer.argument(signals), step)
            state = stage.state(signals)
