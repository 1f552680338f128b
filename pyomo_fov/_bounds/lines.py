"""The lines that stand in for one layer of units during dual ascent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_fov._bounds.bands import support_lines
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import EPSILON, Array, Indices
from pyomo_fov._core.compiled import Kernel
from pyomo_fov._graph.graph import Layer

_MOMENTUM, _MEMORY = 0.6, 0.95
# A live line goes through `(y, w)`. Its tilt, from 0 to 1, places its slope within a range.
_Y, _W, _SLOPE, _RANGE, _TILT, _VELOCITY, _STEEPEST, _COLUMNS = range(8)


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


class Lines:
    """A line for each unit and objective, on the side of the unit that keeps the bound valid.

    Most units are on one piece in all the boxes. Only the *live* rest has lines to choose.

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
        self.layer, self._boxes, function = layer, boxes, layer.function
        first, last = function.pieces(ranges.lower.min(axis=1), ranges.upper.max(axis=1))
        is_live = (first != last) | ~(ranges.lower <= ranges.upper).all(axis=1)
        is_live[[row for row, *_ in cases]] = True
        self._live, self._pieces = np.flatnonzero(is_live), np.array(function.line(first))
        self._places = np.where(is_live, np.cumsum(is_live) - 1, -1)
        self._function, self._ranges = function[self._live], ranges[self._live]
        self._choices = support_lines(self._function, self._ranges.lower, self._ranges.upper)
        self._argument_noise = layer.argument.noise(magnitudes)
        self._noise = (layer.size + 16) * EPSILON * magnitudes[layer.outputs]
        self._noise += function.steepest * self._argument_noise
        self._table = np.zeros((_COLUMNS, len(self._live), len(boxes)))
        self._table[_TILT] = 0.5
        self._looseness = np.zeros(self._table.shape[1:])

        self._cases = [case for *_, case in cases]
        if cases:
            self._rows, objectives = np.array([case[:2] for case in cases]).T
            self._at = self._places[self._rows], objectives
            own = ranges[self._rows, boxes[objectives]]
            self._corners = function[self._rows].corners(own.lower, own.upper)
            numbers = [(case.slope, case.scale, case.multiplier) for case in self._cases]
            self._case_slopes, self._scales, self._multipliers = np.array(numbers).T
            self._velocity, self._steepest = np.zeros((2, len(cases)))

    def substitute(self, weights: Array) -> tuple[Array, Array]:
        """Turn weights on the outputs into weights on the arguments, and a constant."""
        self._weights, table = weights, self._table
        passed, constant = np.empty(weights.shape), np.zeros(weights.shape[1])
        lines = self._places, self._pieces, table
        _choose(3 * weights.size, *lines, self._choices, self._boxes, weights, passed)
        if self._cases:
            constant += self._push_cases(passed)
        _add_constants(3 * weights.size, *lines, self._noise, weights, passed, constant)
        return passed, constant

    def _push_cases(self, passed: Array) -> Array:
        """Add the multipliers, and move each line to the corner that keeps it valid."""
        at, (points, values) = (self._rows, self._at[1]), self._corners
        push, weights = self._scales * self._multipliers, self._weights[at]
        passed[at] = weights * self._case_slopes + push
        best = (weights * values - passed[at] * points).argmax(axis=0), np.arange(len(push))
        for column, value in ((_Y, points[best]), (_W, values[best]), (_SLOPE, self._case_slopes)):
            self._table[column][self._at] = value
        rounding = (self.layer.size + 16) * np.abs(push) * self._argument_noise[self._rows]
        return np.bincount(at[1], rounding, passed.shape[1]).astype(float)

    def evaluate(self, arguments: Array, outputs: Array, step: float, measure: bool) -> None:
        """Put the outputs on the lines, and turn each line to lower the bound at that point."""
        table, weights = self._table, self._weights
        lines = self._places, self._pieces, table
        _follow(6 * weights.size, *lines, weights, arguments, outputs, step)
        if measure and len(self._live):
            ranges = self._ranges[:, self._boxes]
            inside = np.minimum(np.maximum(arguments[self._live], ranges.lower), ranges.upper)
            gap = table[_W] + table[_SLOPE] * (inside - table[_Y]) - self._function(inside)
            self._looseness += weights[self._live] * gap
        if self._cases:
            gradient = arguments[self._rows, self._at[1]] - table[_Y][self._at]
            self._velocity += (1 - _MOMENTUM) * (gradient - self._velocity)
            self._steepest = np.maximum(_MEMORY * self._steepest, np.abs(gradient))
            self._multipliers -= step * self._velocity / (self._steepest + 1e-300)

    def looseness(self, objective: int) -> Array:
        """Return what each undecided unit's line gave away at the points that were measured."""
        ranges, gaps = self._ranges[:, self._boxes[objective]], np.zeros(self.layer.size)
        undecided = self._function.undecided(ranges.lower, ranges.upper)
        gaps[self._live] = np.maximum(self._looseness[:, objective], 0) * undecided
        return gaps

    def loosest_break(self, row: int, objective: int) -> tuple[float, float]:
        """Return the breakpoint in a unit's range that is farthest from its line, and the slope."""
        place = self._places[row]
        function, slope = self._function[place : place + 1], self._table[_SLOPE, place, objective]
        breaks, ranges = function.breaks.T, self._ranges[place, self._boxes[objective]]
        gaps = self._weights[row, objective] * (slope * breaks - function(breaks))
        inside = (ranges.lower < breaks) & (breaks < ranges.upper)
        return float(breaks.flat[np.where(inside, gaps, -np.inf).argmax()]), float(slope)

    def cases(self, objective: int) -> list[Case]:
        """Return an objective's cases, with the multipliers that they have now."""
        return [
            case.moved_to(float(self._multipliers[i]))
            for i, case in enumerate(self._cases)
            if self._at[1][i] == objective
        ]


@Kernel
def _choose(
    places: Any, pieces: Any, table: Any, choices: Any, boxes: Any, weights: Any, passed: Any
) -> None:
    for unit in range(len(places)):
        i, slope = places[unit], pieces[0, unit]
        if i < 0:
            for p in range(len(boxes)):
                passed[unit, p] = weights[unit, p] * slope
            continue
        for p in range(len(boxes)):
            side, box = 0 if weights[unit, p] > 0 else 1, boxes[p]
            table[_Y, i, p], table[_W, i, p] = choices[side, 0, i, box], choices[side, 1, i, box]
            table[_RANGE, i, p] = width = choices[side, 3, i, box]
            table[_SLOPE, i, p] = slope = choices[side, 2, i, box] + table[_TILT, i, p] * width
            passed[unit, p] = weights[unit, p] * slope


@Kernel
def _add_constants(
    places: Any, pieces: Any, table: Any, noise: Any, weights: Any, passed: Any, constant: Any
) -> None:
    for unit in range(len(places)):
        i, offset, rounding = places[unit], pieces[1, unit], noise[unit]
        if i < 0:
            for p in range(len(constant)):
                constant[p] += weights[unit, p] * offset + rounding * abs(weights[unit, p])
            continue
        for p in range(len(constant)):
            line = weights[unit, p] * table[_W, i, p] - passed[unit, p] * table[_Y, i, p]
            constant[p] += line + rounding * abs(weights[unit, p])


@Kernel
def _follow(
    places: Any, pieces: Any, table: Any, weights: Any, arguments: Any, outputs: Any, step: float
) -> None:
    """Each tilt takes a step like Adam's, scaled by the largest gradient that it lately had."""
    for unit in range(len(places)):
        i, slope, offset = places[unit], pieces[0, unit], pieces[1, unit]
        if i < 0:
            for p in range(weights.shape[1]):
                outputs[unit, p] = slope * arguments[unit, p] + offset
            continue
        for p in range(weights.shape[1]):
            distance = arguments[unit, p] - table[_Y, i, p]
            outputs[unit, p] = table[_W, i, p] + table[_SLOPE, i, p] * distance
            gradient = weights[unit, p] * distance * table[_RANGE, i, p]
            velocity = _MOMENTUM * table[_VELOCITY, i, p] + (1 - _MOMENTUM) * gradient
            steepest = max(_MEMORY * table[_STEEPEST, i, p], abs(gradient))
            tilt = table[_TILT, i, p] - step * velocity / (steepest + 1e-300)
            table[_VELOCITY, i, p], table[_STEEPEST, i, p] = velocity, steepest
            table[_TILT, i, p] = min(tilt, 1.0) if tilt > 0 else 0.0
