"""The quadratic constraints that the units obey, as a chain with a link for each iteration.

A linear relaxation lets every unit's error be at its worst at once. These do not: between any two
points of a unit's graph the slope lies in a range, so `(Δw - least Δy)(most Δy - Δw) >= 0`. The
other point is a breakpoint, or the same unit one iteration earlier.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_fov._bounds.chain import Chain, Link
from pyomo_fov._bounds.enclosure import Enclosure, Interval
from pyomo_fov._bounds.interval import outputs_of
from pyomo_fov._bounds.multipliers import USUAL_STEPS, better_multipliers, work_of
from pyomo_fov._bounds.relaxation import chord_band, slope_range
from pyomo_fov._core.arrays import EPSILON, Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._graph.graph import AffineMap, Graph
from pyomo_fov._graph.linear import Linear
from pyomo_fov._graph.piecewise import Piecewise

BOX, BAND, BREAK, NEIGHBOUR = range(4)
MOST_CONSTRAINTS = 2_500
# For each of those kinds, and how far above the least that is concave.
_FIRST_WEIGHTS, _MARGINS = ((1, 1e-3, 1e-3, 1), (1, 0.03, 0.03, 1), (1, 1, 0.1, 0.1)), (1.6, 2, 3)
_OPERATIONS_PER_SECOND = 2.5e10

# From the last stage's signals, its new state and its residual, to what the objective reads.
Reading = Callable[[Linear, Linear, Linear], Linear]


def largest_length(
    graph: Graph, enclosure: Enclosure, reading: Reading, goal: float, deadline: Deadline
) -> float:
    """Bound the Euclidean norm of something that is read off the last stage."""
    with np.errstate(all="ignore"):
        links = links_of(graph, enclosure, reading)
        if not all(np.isfinite(link.magnitudes).all() for link in links):
            return np.inf
        chain = Chain(links, np.diag(np.arange(len(links[-1].handed_on)) > 0).astype(float))
        tries = (chain.first_multipliers(np.array(w), m) for w in _FIRST_WEIGHTS for m in _MARGINS)
        first = min((each for each in tries if each is not None), key=chain.value, default=None)
        if first is None:
            return np.inf
        square = chain.proved(better_multipliers(chain, first, 0.99 * goal**2, deadline))
    return float(np.sqrt(max(square, 0.0)) * (1 + 2 * EPSILON))


def affordable_stages(graph: Graph, enclosure: Enclosure, seconds: float) -> int:
    """Return through how many stages the multipliers can be found in about this time."""
    variables = constraints = graph.inputs.size
    for k in range(graph.iterations):
        for layer, units in graph.layers_of(k):
            ranges = enclosure.units[units]
            first, last = layer.function.pieces(ranges.lower, ranges.upper)
            variables += int((first < last).sum())
            constraints += int((last - first + 2 * (first < last)).sum())
        work = work_of(variables, constraints) + 8.0 * k * graph.stages[k].width ** 3
        if constraints > MOST_CONSTRAINTS or USUAL_STEPS * work > _OPERATIONS_PER_SECOND * seconds:
            return k
    return graph.iterations


def links_of(graph: Graph, enclosure: Enclosure, reading: Reading) -> list[Link]:
    """Return a link for the inputs and one for each stage. The last hands on 1 and the reading."""
    first = _inputs_link(graph, enclosure)
    links, handed = [first], _handed_magnitudes(graph, enclosure, 0, [])
    for k in range(graph.iterations):
        builder = _StageLink(graph, enclosure, k, handed)
        links.append(builder.link(reading if k + 1 == graph.iterations else None))
        handed = builder.handed
    return links


def _inputs_link(graph: Graph, enclosure: Enclosure) -> Link:
    box = enclosure.inputs
    free = np.flatnonzero(box.lower < box.upper)
    terms = np.c_[np.append(1.0, box.centre), np.vstack([0 * free, np.diag(box.radius)[:, free]])]
    point, variables = Linear.exact(terms), Linear.exact(np.eye(1 + len(free)))
    one = variables[np.zeros(len(free), dtype=int)]
    handed_on = Linear.joined([point[: graph.x_signals.stop], _applied(graph.start, point)])
    sides = one + variables[1:], one - variables[1:]
    return Link(len(free), handed_on, *sides, np.ones(1 + len(free)), np.full(len(free), BOX))


def _handed_magnitudes(graph: Graph, enclosure: Enclosure, k: int, more: list[Array]) -> Array:
    x = enclosure.inputs.magnitude[: graph.parameter_size]
    return np.concatenate([[1.0], x, enclosure.states[k].magnitude, *more])


class _StageLink:
    """It is handed 1, `x`, the state, and the argument and output of each unit in `_paired`."""

    def __init__(self, graph: Graph, enclosure: Enclosure, k: int, handed: Array) -> None:
        self._graph, self._enclosure, self._k = graph, enclosure, k
        self._products: list[tuple[int, Linear, Linear]] = []
        layers = [(layer, enclosure.units[units]) for layer, units in graph.layers_of(k)]
        undecided = [layer.function.undecided(at.lower, at.upper) for layer, at in layers]
        outputs = [Interval(*outputs_of(layer.function, at)).magnitude for layer, at in layers]
        self._free = int(sum(mask.sum() for mask in undecided))
        self._magnitudes = np.concatenate(
            [handed, *(w[mask] for w, mask in zip(outputs, undecided, strict=True))]
        )
        self._variables = Linear.exact(np.eye(len(self._magnitudes)))
        self._signals = self._variables[: graph.state_signals.stop]
        self._next_free, self._next_handed = len(handed), graph.state_signals.stop
        self._kept: list[Linear] = []
        sizes = []
        for j, (layer, ranges) in enumerate(layers):
            y = _applied(layer.argument, self._signals)
            w = self._units(layer.function, y, ranges)
            self._signals = Linear.joined([self._signals, w])
            self._neighbours(j, layer.function, y, w)
            paired = self._paired(k + 1, j)[0]
            self._kept += [y[paired], w[paired]]
            sizes += [ranges.magnitude[paired], outputs[j][paired]]
        self.handed = _handed_magnitudes(graph, enclosure, k + 1, sizes)

    def link(self, reading: Reading | None) -> Link:
        stage, signals = self._graph.stages[self._k], self._signals
        state = _applied(stage.state, signals)
        parts = [signals[: self._graph.x_signals.stop], state, *self._kept]
        if reading is not None:
            parts = [signals[:1], reading(signals, state, _applied(stage.residual, signals))]
        nothing = self._variables[:0]
        left = Linear.joined([nothing, *(rows for _, rows, _ in self._products)])
        right = Linear.joined([nothing, *(rows for _, _, rows in self._products)])
        kinds = np.array(
            [kind for kind, rows, _ in self._products for _ in range(len(rows))], dtype=int
        )
        return Link(self._free, Linear.joined(parts), left, right, self._magnitudes, kinds)

    def _units(self, function: Piecewise, y: Linear, ranges: Interval) -> Linear:
        """Return the outputs: on its piece for a decided unit, and else a free variable."""
        band = chord_band(function, ranges.lower, ranges.upper)
        line = _times(y, band.slope) + self._constant(band.offset)
        free = np.flatnonzero(band.undecided)
        w = Linear(line.matrix.copy(), line.error.copy())
        own = self._variables[self._next_free : self._next_free + len(free)]
        w.matrix[free], w.error[free], self._next_free = (
            own.matrix,
            0.0,
            self._next_free + len(free),
        )
        # A unit is itself rounded, and its pieces need not meet exactly.
        size = function.steepest * ranges.magnitude + np.abs(function.offsets).max(axis=0)
        w.error[:, 0] += 8 * EPSILON * size

        error, off = self._constant(band.error[free] + 8 * EPSILON * size[free]), (w - line)[free]
        self._products.append((BAND, error + off, error - off))
        least, most = slope_range(function, ranges.lower, ranges.upper)
        for i, at in enumerate(function.breaks):
            inside = band.undecided & (ranges.lower < at) & (at < ranges.upper)
            inside &= (at != function.breaks[i - 1]) | (i == 0)
            apart = (y - self._constant(at))[inside], (w - self._constant(function(at)))[inside]
            self._sector(BREAK, *apart, least[inside], most[inside])
        return w

    def _neighbours(self, j: int, function: Piecewise, y: Linear, w: Linear) -> None:
        paired, least, most = self._paired(self._k, j)
        first, count = self._next_handed, len(paired)
        before = self._variables[first : first + 2 * count]
        self._next_handed += 2 * count
        self._sector(NEIGHBOUR, y[paired] - before[:count], w[paired] - before[count:], least, most)

    def _paired(self, k: int, j: int) -> tuple[Indices, Array, Array]:
        """Return the units of a layer that are compared with the stage before, and their slopes."""
        graph = self._graph
        if not (0 < k < graph.iterations and graph.stages[k].repeats(graph.stages[k - 1])):
            return np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
        function = graph.stages[k].layers[j].function
        now, before = (self._enclosure.units[graph.unit_slices[i][j]] for i in (k, k - 1))
        both = now.hull(before)
        least, most = slope_range(function, both.lower, both.upper)
        paired = np.flatnonzero(
            function.undecided(now.lower, now.upper)
            | function.undecided(before.lower, before.upper)
        )
        return paired, least[paired], most[paired]

    def _sector(self, kind: int, y: Linear, w: Linear, least: Array, most: Array) -> None:
        self._products.append((kind, w - _times(y, least), _times(y, most) - w))

    def _constant(self, values: Array) -> Linear:
        return Linear.exact(values[:, None])


def _times(vector: Linear, factors: Array) -> Linear:
    return vector.scaled(np.multiply, factors[:, None])


def _applied(affine: AffineMap, signals: Linear) -> Linear:
    return signals.image(*affine.with_error())
