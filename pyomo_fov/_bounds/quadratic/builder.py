"""Write every signal as an affine form in the inputs and in the clips that are undecided.

Nothing is relaxed yet. By induction over the layers, each signal of each run from the box is its
form, give or take its radius times `M`, in exact or in rounded arithmetic. The ranges of the units
only say which clips are decided. No radius grows with a range that has blown up.
"""

from __future__ import annotations

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.quadratic.clips import clips_of, finds_a_level, needed_signals, undecided
from pyomo_fov._bounds.quadratic.nodes import EXCESS, LEVEL, LIMIT, VALUE, NodeTable, names_of
from pyomo_fov._bounds.quadratic.projections import (
    argument_ranges,
    ball_forms,
    before,
    differences,
    largest_inner,
    level_error,
    with_inner_sizes,
)
from pyomo_fov._bounds.quadratic.relaxation import AffineRows, Relaxation
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._core.margins import PAD, UNDERFLOW, rounding_error, sum_error
from pyomo_fov._core.sets.polyhedron import ROW_TOLERANCE, inequalities
from pyomo_fov._graph.graph import AffineMap, Graph, Layer
from pyomo_fov._graph.simulate import simulate

# A plain radius gets columns once it is above this many roundings.
_GROWTH = 8
_SAMPLES = 64
_ALL_ROUNDING = 16  # times a form's radius
_MOST_ROUNDING = 1e-6  # of the largest signal; a wider radius is a device's error


def relax(
    graph: Graph, box: Interval, free: Indices, units: Interval, reading: AffineMap
) -> Relaxation:
    """`units` holds each unit's argument on the box. `reading` is a map of the last stage."""
    draws = np.random.default_rng(0).normal(0, 2, (len(free), _SAMPLES)).clip(-1, 1)
    points = np.tile(box.centre[:, None], _SAMPLES)
    points[free] += box.radius[free, None] * draws
    builder = _Builder(graph, box, free, draws)
    needed = needed_signals(graph, reading)
    for k, (_, samples) in enumerate(simulate(graph, points)):
        if k:
            builder.leave(graph.stages[k - 1].state)
        builder.enter(k, units, needed[k], samples)
    numbers, slacks = _limits(graph, box, free)
    not_negative = Interval(np.zeros(len(slacks)), np.full(len(slacks), np.inf))
    builder.nodes.add_rows(names_of(LIMIT, numbers), not_negative, slacks)
    return builder.nodes.relaxation(builder.mapped(reading))


def _limits(graph: Graph, box: Interval, free: Indices) -> tuple[Indices, AffineRows]:
    """Return the rows of the set that cut the box, and their slacks as forms."""
    A, b = inequalities(graph.inputs)
    terms = np.column_stack([b - A @ box.centre, -A[:, free] * box.radius[free]])
    sizes = np.abs(A) @ box.magnitude + np.abs(b)
    radius = (ROW_TOLERANCE + sum_error(A.shape[1], then=2)) * sizes
    cutting = np.flatnonzero(terms[:, 0] < np.abs(terms[:, 1:]).sum(axis=1))
    return cutting, AffineRows(terms, radius)[cutting]


class _Builder:
    """A plain radius can grow exponentially, so now and then that of the state gets columns too."""

    def __init__(self, graph: Graph, box: Interval, free: Indices, draws: Array) -> None:
        self._graph = graph
        self.nodes = NodeTable(box[free], draws)
        self._clips_seen = 0
        self._terms = np.zeros((1 + len(box.lower), self.nodes.columns))
        self._terms[:, 0] = np.append(1.0, box.centre)
        self._terms[1 + free, 1 + np.arange(len(free))] = box.radius[free]
        self._radius = np.zeros(len(self._terms))
        self._sizes = AffineRows(self._terms, self._radius).sizes
        self._head = self._terms[: graph.x_signals.stop]
        self._state = self.mapped(graph.start)

    def mapped(self, affine: AffineMap) -> AffineRows:
        radius = affine.absolute(self._radius) + affine.noise(self._sizes)
        return AffineRows(affine(self._terms), radius)

    def enter(self, k: int, units: Interval, needed: Mask, samples: Array) -> None:
        """Take stage `k` from its old state through all its layers.

        The form of a signal that is not needed means nothing, and no needed one reads it.
        """
        stage = self._graph.stages[k]
        states = self._graph.state_signals
        room = sum(len(clips_of(layer).units) for layer in stage.layers) + len(stage.projections)
        self._terms = np.zeros((stage.width, self.nodes.columns + room))
        self._radius = np.zeros(stage.width)
        self._sizes = np.zeros(stage.width)
        self._terms[: len(self._head), : self._head.shape[1]] = self._head
        self._terms[states, : self.nodes.columns] = self._state.terms
        self._radius[states] = self._state.radius
        self._sizes[: states.stop] = AffineRows(self._terms, self._radius)[: states.stop].sizes
        projections = {each.last: each for each in stage.projections}
        for j, (layer, at) in enumerate(self._graph.layers_of(k)):
            place = j - len(stage.layers)  # a start that is not affine has its layers first
            if needed[layer.outputs].any() and not finds_a_level(stage, j):
                arguments = layer.argument(samples)
                if j in projections:
                    layers = stage.layers[projections[j].first : j + 1]
                    total = projections[j].total
                    if projections[j].is_ball:
                        self._onto_ball(layers, total, place, samples)
                    else:
                        self._onto_simplex(layers, total, place, units[at], arguments)
                else:
                    y = self.mapped(layer.argument)
                    self._apply(layer, place, y, units[at], needed[layer.outputs], arguments)
            self._clips_seen += len(clips_of(layer).units)
        self._terms = self._terms[:, : self.nodes.columns]

    def leave(self, affine: AffineMap) -> None:
        """Move on to the new state, which this map gives."""
        state = self.mapped(affine)
        if (state.radius > _GROWTH * affine.noise(self._sizes)).any():
            state = AffineRows(np.hstack([state.terms, np.diag(state.radius)]), 0 * state.radius)
        self._state = state
        self.nodes.columns = state.terms.shape[1]

    def _apply(
        self,
        layer: Layer,
        place: int,
        y: AffineRows,
        ranges: Interval,
        needed: Mask,
        samples: Array,
    ) -> None:
        """Set the forms of a layer's outputs. `y` and `samples` have its arguments."""
        function = layer.function
        clips = clips_of(layer)
        is_undecided, values = undecided(layer, ranges)
        # A symbol that is all rounding would throw the search off, so its unit gets a line.
        largest = layer.argument.absolute(np.full(len(self._sizes), self._sizes.max()))
        rounding = np.minimum(y.radius, _MOST_ROUNDING * largest)
        is_a_point = ranges.radius <= _ALL_ROUNDING * (rounding + UNDERFLOW)
        at = np.flatnonzero(is_undecided & (needed & ~is_a_point)[clips.units])
        units = clips.units[at]
        weights = clips.weights[at]
        anchor = np.clip(samples.mean(axis=1), ranges.lower, ranges.upper)
        spread = np.ptp(samples, axis=1).max()
        names = names_of(VALUE, self._clips_seen + at)
        symbols = self.nodes.add_symbols(names, values[at], samples[units], spread)

        # An undecided unit goes on from its anchor at its first slope, and its clips add the rest.
        segment = np.clip(function.segment(anchor), *function.segments(ranges.lower, ranges.upper))
        slope, offset = function.line(segment)
        at_anchor = slope[units] * anchor[units] + offset[units]
        slope[units] = function.slopes[0, units]
        offset[units] = at_anchor - slope[units] * anchor[units]
        clipped_anchor = np.clip(anchor[units], symbols.lower, symbols.upper)
        np.add.at(offset, units, weights * (symbols.centres - clipped_anchor))
        w = np.multiply(y.terms, slope[:, None], out=self._terms[layer.outputs])
        w[:, 0] += offset
        w[units, symbols.columns] = weights * symbols.scales
        size = np.maximum(y.sizes, np.abs(anchor))
        np.maximum.at(size, units, np.abs(symbols.centres) + symbols.scales)
        size = function.steepest * size + np.abs(function.offsets).max(axis=0)
        noise = rounding_error(8 * len(function.slopes)) * size
        # The line meets the unit within its range, which is two radii wide; that is doubled.
        noise += np.where(is_a_point, 4 * PAD * function.steepest * ranges.radius, 0.0)
        self._radius[layer.outputs] = slope * y.radius + noise
        self._sizes[layer.outputs] = AffineRows(w, self._radius[layer.outputs]).sizes

        excess = y[units]
        excess.terms[:, 0] -= symbols.centres
        excess.terms[np.arange(len(at)), symbols.columns] = -symbols.scales
        excess.radius[:] += rounding_error(1) * np.abs(excess.terms[:, 0])
        self._add_clips(layer, place, at, ranges, excess)

    def _add_clips(
        self, layer: Layer, place: int, at: Indices, ranges: Interval, excess: AffineRows
    ) -> None:
        clips = clips_of(layer)
        limits = clips.limits[at]
        ends = np.array([ranges.lower, ranges.upper])[:, clips.units[at]]
        clipped = np.clip(ends, limits.lower, limits.upper)
        cut_off = np.subtract(ends, clipped, out=np.zeros(ends.shape), where=ends != clipped)
        numbers = self._clips_seen + at
        self.nodes.add_rows(names_of(EXCESS, numbers), Interval(*cut_off), excess)
        families = zip(at, limits.lower, limits.upper, strict=True)
        self.nodes.add_clips(numbers, ((place, *family) for family in families))

    def _onto_simplex(
        self, layers: tuple[Layer, ...], total: float, place: int, known: Interval, samples: Array
    ) -> None:
        """Set the forms of a projection onto a simplex, whose layers these are.

        The first entry of the last layer's argument is a symbol. In return, that of its output is
        none, but the total less the others.
        """
        layer = layers[-1]
        y, error = self._skip_inner(layers, differences(layer.argument), total)
        shortfall = PAD * layer.size * error
        (most_shortfall,) = self.nodes.largest(AffineRows(0 * y.terms[:1], np.array([shortfall])))
        ranges = argument_ranges(self.nodes.largest(y), total, most_shortfall)
        ranges.narrow(known.lower, known.upper)
        first = np.array([0])
        number = self._clips_seen + first
        spread = np.ptp(samples, axis=1).max()
        level = self.nodes.add_symbols(names_of(LEVEL, number), ranges[:1], samples[:1], spread)
        y.terms[:, 0] += level.centres
        y.terms[:, level.columns] = level.scales
        y.radius[:] += rounding_error(1) * np.abs(y.terms[:, 0])
        self._apply(layer, place, y, ranges, np.arange(layer.size) > 0, samples)

        z = AffineRows(self._terms, self._radius)[layer.outputs]
        z.terms[0] = -z.terms[1:].sum(axis=0)
        z.terms[0, 0] += total
        rounding = sum_error(layer.size) * (total + z[1:].sizes.sum())
        z.radius[0] = PAD * (z.radius[1:].sum() + shortfall + rounding)
        self._sizes[layer.outputs] = z.sizes
        value = z[first]
        rounding = rounding_error(1) * (y[first].sizes + value.sizes)
        excess = AffineRows(y.terms[first] - value.terms, y.radius[first] + value.radius + rounding)
        most = np.maximum(ranges.upper[first], 0.0)
        self.nodes.add_rows(names_of(VALUE, number), Interval(np.zeros(1), most), value)
        self._add_clips(layer, place, first, ranges, excess)

    def _onto_ball(
        self, layers: tuple[Layer, ...], radius: float, place: int, samples: Array
    ) -> None:
        """Set the forms of a projection onto an l1 ball, whose layers these are.

        The symbols are `t`, `p` and `n` of the exact projection of `v`. A run's own threshold is
        within the level's error of `t`, and the two last layers pass that on, once and three times.
        """
        threshold, lifted, last = layers[-3:]
        size = last.size
        of_v = before(lifted.argument, layers[0].outputs.start)
        v, error = self._skip_inner(layers, of_v, radius)
        numbers = self._clips_seen + np.arange(-1 - 2 * size, size)  # as its units have
        of_p_and_n = numbers[1 : 1 + 2 * size]
        names = np.append(names_of(LEVEL, numbers[:1]), names_of(VALUE, of_p_and_n))
        most = np.append(self.nodes.largest(v).max(), np.full(3 * size, radius))
        ranges = Interval(np.zeros(len(most)), most)
        t = samples[threshold.outputs]
        seen = np.vstack([t, of_v(samples) - t, -of_v(samples) - t]).clip(min=0)
        symbols = self.nodes.add_symbols(names, ranges[: len(seen)], seen, np.ptp(seen, 1).max())
        terms = np.zeros((len(seen), v.terms.shape[1]))
        terms[:, 0] = symbols.centres
        terms[np.arange(len(seen)), symbols.columns] = symbols.scales

        excesses, signals = ball_forms(v, terms, radius)
        again = np.setdiff1d(numbers, of_p_and_n)  # the clips whose value is a symbol's
        copies = AffineRows(terms[: 1 + size], np.zeros(1 + size))
        self.nodes.add_rows(names_of(VALUE, again), ranges[: 1 + size], copies)
        least = -np.repeat([radius, 2 * most[0], radius], [1, 2 * size, size])
        self.nodes.add_rows(names_of(EXCESS, numbers), Interval(least, 0 * ranges.lower), excesses)
        self.nodes.add_clips(numbers, ((place, "ball", i) for i in range(len(numbers))))
        outputs = slice(threshold.outputs.start, last.outputs.stop)
        self._terms[outputs] = signals.terms
        self._radius[outputs] = signals.radius + 4 * error
        self._sizes[outputs] = AffineRows(self._terms, self._radius)[outputs].sizes

    def _skip_inner(
        self, layers: tuple[Layer, ...], argument: AffineMap, total: float
    ) -> tuple[AffineRows, float]:
        """Bound a projection's inner signals by size. Return some forms and the level's error."""
        inner = slice(layers[0].outputs.start, layers[-1].outputs.start)
        most = np.inf
        for _ in range(2):  # rough sizes for the inner signals lead to good ones
            self._sizes = with_inner_sizes(layers, self._sizes, most)
            self._radius[inner] = self._sizes[inner]
            forms = self.mapped(argument)
            error = level_error(layers, self._sizes)
            most = largest_inner(forms.sizes.max(), total, error)
        return forms, error
