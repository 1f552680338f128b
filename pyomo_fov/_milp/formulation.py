"""The trajectories of a graph as Pyomo blocks: one for each iteration, one for each step in it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo

from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._core.arrays import EPSILON, Array, Mask
from pyomo_fov._core.graph import Graph
from pyomo_fov._core.piecewise import Piecewise
from pyomo_fov._core.simulate import unit_arguments
from pyomo_fov._milp.forms import Forms, Row
from pyomo_fov._milp.program import Program, rows_of
from pyomo_fov._milp.step import StepBlock  # type: ignore[attr-defined]

# Gets a step's function, its arguments and their ranges, which it may narrow.
Tightener: TypeAlias = Callable[[Piecewise, Forms, Interval], None]


class Formulation:
    """Builds `block.iteration[K].step[j]` from the bounds in an enclosure, one K at a time.

    Attributes:
        point: The parameters, followed by each part of the start that is a set.
        state, residual: Those of the last iteration added.
    """

    def __init__(
        self,
        block: Any,
        graph: Graph,
        enclosure: Enclosure,
        *,
        binaries: bool = True,
        changes: bool = True,
    ) -> None:
        self.block, self.graph, self.enclosure = block, graph, enclosure
        self._binaries, self._changes = binaries, changes
        self.program = Program()
        self.point = self.program.add_box(block, enclosure.inputs.lower, enclosure.inputs.upper)
        self.program.add_rows(block, "sets", rows_of(graph.inputs, self.point))
        block.iteration = pyo.Block(pyo.RangeSet(graph.iterations), dense=False)
        inputs = Forms.stack([Forms.of_constants(np.ones(1)), self.point])
        self._constants = inputs[: graph.x_signals.stop]
        self.state = inputs.mapped(graph.start)
        self.residual = self.state[:0]
        self.iterations = 0
        self._steps: list[tuple[Any, slice]] = []
        self._last: list[tuple[Forms, Forms]] = []  # each step's arguments and outputs

    @np.errstate(over="ignore", invalid="ignore")  # the program leaves out what is not finite
    def add_iteration(self, tighten: Tightener | None = None) -> None:
        """Grow by one iteration. `tighten` is called before each step is built."""
        k, graph = self.iterations, self.graph
        self.program.check_time()
        stage, iteration = graph.stages[k], self.block.iteration[k + 1]
        iteration.step = StepBlock(range(len(stage.layers)))
        signals, built = Forms.stack([self._constants, self.state]), []
        for j, (layer, units) in enumerate(graph.layers_of(k)):
            step, ranges = iteration.step[j], self.enclosure.units[units]
            arguments = signals.mapped(layer.argument)
            if tighten is not None:
                tighten(layer.function, arguments, ranges)
            built.append(step.build(self.program, layer.function, arguments, ranges))
            if self._binaries:
                step.add_big_m()
            if self._changes and k and stage.repeats(graph.stages[k - 1]):
                self.program.add_rows(step, "change", self._change_rows(j, *built[j]))
            signals = Forms.stack([signals, built[j][1]])
            self._steps.append((step, units))
        self.state = signals.mapped(stage.state).tracking_error()
        self.residual = signals.mapped(stage.residual)
        self._last, self.iterations = built, k + 1

    @property
    def signed_residual(self) -> Forms:
        """The residual's entries, and then their negatives."""
        return Forms.stack([self.residual, -self.residual])

    def limit_state(self, entries: Mask) -> None:
        """Hold these entries of the last state to their ranges in the enclosure."""
        limits = self.enclosure.states[self.iterations][entries]
        rows = self.state[entries].within(limits.lower, limits.upper)
        self.program.add_rows(self.block.iteration[self.iterations], "state_limits", rows)

    def add_cuts(self, values: Array) -> int:
        """Add the hull cuts that these values of the variables violate. Return their number."""
        return sum(step.add_cuts(values) for step, _ in self._steps)

    @np.errstate(over="ignore", invalid="ignore")
    def set_values(self, point: Array) -> None:
        """Set the variables to the trajectory from a point."""
        self.program.set_ranges(self.point, point)
        arguments = unit_arguments(self.graph.first(self.iterations), point[:, None])[:, 0]
        for step, units in self._steps:
            step.set_values(arguments[units])

    def point_at(self, values: Array) -> Array:
        inputs = self.enclosure.inputs
        return np.clip(self.point.at(values), inputs.lower, inputs.upper)

    def _change_rows(self, j: int, arguments: Forms, outputs: Forms) -> Iterator[Row]:
        """Tie the change in each output since the last iteration to the change in its argument.

        Their ratio is between the least and the largest slope on the way. Over the range of the
        change that is a bow tie, and these rows are its convex hull.
        """
        k, enclosure = self.iterations, self.enclosure
        function = self.graph.stages[k].layers[j].function
        units, twins = self.graph.unit_slices[k][j], self.graph.unit_slices[k - 1][j]
        both, change = enclosure.units[units].hull(enclosure.units[twins]), enclosure.changes[units]
        first, last = function.pieces(both.lower, both.upper)
        pieces = np.arange(len(function.slopes))[:, None]
        met = (first <= pieces) & (pieces <= last)
        slopes = np.array([np.min(function.slopes, axis=0, where=met, initial=np.inf),
                           np.max(function.slopes, axis=0, where=met, initial=0.0)])  # fmt: skip
        width = change.upper - change.lower
        used = (slopes[0] < slopes[1]) & (width > 0) & (width < np.inf)
        ends, slopes = np.array([change.lower, change.upper])[:, used], slopes[:, used]
        moved = arguments[used] - self._last[j][0][used]
        risen = outputs[used] - self._last[j][1][used]
        # A function's pieces meet only to within rounding.
        rounding = 16 * EPSILON * (slopes[1] * both.magnitude[used] + outputs.magnitude[used])
        yield from moved.within(ends[0], ends[1])
        for sign in (1, -1):
            peaks = (sign * slopes[:, None] * ends).max(axis=0)
            tilt = (peaks[1] - peaks[0]) / width[used]
            limit = (peaks - tilt * ends).max(axis=0) + rounding
            yield from (risen - moved.scaled(sign * tilt)).within(
                *((-np.inf, limit) if sign > 0 else (-limit, np.inf))
            )
