"""The lines that stand in for one layer of units during dual ascent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.relaxation import support_lines
from pyomo_fov._core.arrays import EPSILON, Array, Indices
from pyomo_fov._graph.graph import Layer

_MOMENTUM, _MEMORY = 0.6, 0.95


@dataclass(frozen=True)
class Case:
    """A limit that branching has put on a unit's argument.

    The other fields only say where to look for the best line: start from `slope`, and add a
    Lagrange multiplier of about `multiplier * scale` for the limit.
    """

    unit: int
    lower: float
    upper: float
    slope: float
    scale: float
    multiplier: float

    def moved_to(self, multiplier: float) -> Case:
        """Search more widely next time if the multiplier had far to go, and else more finely."""
        factor = 2.0 if abs(multiplier - self.multiplier) > 1 else 0.85
        return replace(self, scale=self.scale * factor, multiplier=multiplier / factor)


class _Descent:
    """Adam, with each entry's step scaled by the largest gradient that it has lately seen."""

    def __init__(self, start: Array) -> None:
        self.value = start
        self._velocity, self._scale = np.zeros((2, *start.shape))

    def step(self, gradient: Array, size: float) -> None:
        self._velocity += (1 - _MOMENTUM) * (gradient - self._velocity)
        np.maximum(_MEMORY * self._scale, np.abs(gradient), out=self._scale)
        self.value -= size * self._velocity / (self._scale + 1e-300)


class Lines:
    """A line for each unit and objective, on the side of the unit that keeps the bound valid.

    Args:
        ranges: Of the arguments, with a column for each box.
        boxes: The box of each objective.
        magnitudes: Of the stage's signals.
        cases: Each with the row of its unit in this layer, and its objective.
    """

    def __init__(
        self,
        layer: Layer,
        ranges: Interval,
        boxes: Indices,
        magnitudes: Array,
        cases: Sequence[tuple[int, int, Case]],
    ) -> None:
        self.layer, self._ranges = layer, ranges[:, boxes]
        used, place = np.unique(boxes, return_inverse=True)
        choices = support_lines(layer.function, ranges.lower[:, used], ranges.upper[:, used])
        self._choices = choices.take(place, axis=-1)
        self._argument_noise = layer.argument.noise(magnitudes)
        self._noise = (layer.size + 16) * EPSILON * magnitudes[layer.outputs]
        self._noise += layer.function.steepest * self._argument_noise
        self._tilt = _Descent(np.full((layer.size, len(boxes)), 0.5))  # within the slope's range
        self._looseness = np.zeros_like(self._tilt.value)

        self._cases = [case for *_, case in cases]
        if cases:
            self._at = rows, _ = tuple(np.array([case[:2] for case in cases]).T)
            self._corners = layer.function[rows].corners(*vars(self._ranges[self._at]).values())
            numbers = [(case.slope, case.scale, case.multiplier) for case in self._cases]
            self._case_slopes, self._scales, multipliers = np.array(numbers).T
            self._multipliers = _Descent(multipliers)

    def substitute(self, weights: Array) -> tuple[Array, Array]:
        """Turn weights on the outputs into weights on the arguments, and a constant."""
        self._weights = weights
        self._y, self._w, least, self._range = np.where(weights > 0, *self._choices)
        self._slope = least + self._tilt.value * self._range
        if self._cases:
            self._slope[self._at] = self._case_slopes
        passed, constant = weights * self._slope, self._noise @ np.abs(weights)
        if self._cases:
            constant += self._push_cases(passed)
        return passed, constant + (weights * self._w - passed * self._y).sum(axis=0)

    def _push_cases(self, passed: Array) -> Array:
        """Add the multipliers, and move each line to the corner that keeps it valid."""
        at, (points, values) = self._at, self._corners
        push = self._scales * self._multipliers.value
        passed[at] += push
        best = (
            (self._weights[at] * values - passed[at] * points).argmax(axis=0),
            np.arange(len(push)),
        )
        self._y[at], self._w[at] = points[best], values[best]
        rounding = (self.layer.size + 16) * np.abs(push) * self._argument_noise[at[0]]
        return np.bincount(at[1], rounding, passed.shape[1]).astype(float)

    def evaluate(self, arguments: Array, step: float, measure: bool) -> Array:
        """Return the outputs on the lines, and turn each line to lower the bound at that point."""
        distance = arguments - self._y
        outputs = self._w + self._slope * distance
        if measure:
            inside = np.clip(arguments, self._ranges.lower, self._ranges.upper)
            gap = self._w + self._slope * (inside - self._y) - self.layer.function(inside)
            self._looseness += self._weights * gap
        self._tilt.step(self._weights * distance * self._range, step)
        np.clip(self._tilt.value, 0, 1, out=self._tilt.value)
        if self._cases:
            self._multipliers.step(distance[self._at], step)
        return outputs

    def looseness(self, objective: int) -> Array:
        """Return what each undecided unit's line gave away at the points that were measured."""
        ranges = self._ranges[:, objective]
        undecided = self.layer.function.undecided(ranges.lower, ranges.upper)
        return np.maximum(self._looseness[:, objective], 0) * undecided

    def loosest_break(self, row: int, objective: int) -> tuple[float, float]:
        """Return the breakpoint in a unit's range that is farthest from its line, and the slope."""
        at, function = (row, objective), self.layer.function[row : row + 1]
        breaks, ranges = function.breaks.T, self._ranges[at]
        gaps = self._weights[at] * (self._slope[at] * breaks - function(breaks))
        inside = (ranges.lower < breaks) & (breaks < ranges.upper)
        return float(breaks.flat[np.where(inside, gaps, -np.inf).argmax()]), float(self._slope[at])

    def cases(self, objective: int) -> list[Case]:
        """Return an objective's cases, with the multipliers that they have now."""
        return [
            case.moved_to(float(self._multipliers.value[i]))
            for i, case in enumerate(self._cases)
            if self._at[1][i] == objective
        ]
