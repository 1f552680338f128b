"""Run a graph on a batch of points, one to a column."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.margins import PAD
from pyomo_fov._graph.affine_map import AffineMap
from pyomo_fov._graph.graph import Graph, Stage
from pyomo_fov._graph.piecewise import along


def first_signals(graph: Graph, points: Array) -> Array:
    """Return the signals that enter the first stage: 1, `x` and the start."""
    inputs = np.vstack([np.ones(points.shape[1]), points])
    return np.vstack([inputs[: graph.x_signals.stop], graph.start(inputs)])


def simulate(graph: Graph, points: Array) -> Iterator[tuple[Stage, Array]]:
    """Yield each stage with the values of all its signals. Any of its maps applies to them."""
    entering = first_signals(graph, points)
    for stage in graph.stages:
        signals = np.empty((stage.width, points.shape[1]))
        signals[: len(entering)] = entering
        for layer in stage.layers:
            signals[layer.outputs] = layer.function(layer.argument(signals))
        entering[graph.state_signals] = stage.state(signals)
        yield stage, signals


def residual_norms(graph: Graph, points: Array) -> Array:
    """Return the residual's norm with a row for each iteration; NaN after an overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(
            [graph.norm_of(stage.residual(signals)) for stage, signals in simulate(graph, points)]
        )


def unit_arguments(graph: Graph, points: Array) -> Array:
    """Return the argument of every unit, with a row for each."""
    rows = [
        layer.argument(signals)
        for stage, signals in simulate(graph, points)
        for layer in stage.layers
    ]
    return np.vstack([np.empty((0, points.shape[1])), *rows])


def with_unit_sizes(stage: Stage, sizes: Array) -> Array:
    """Fill in the units' rows, given columns of bounds on the sizes of the other signals.

    The first column is the one that the signal 1 counts towards.
    """
    for layer in stage.layers:
        argument = layer.argument.absolute(sizes) + layer.argument.noise(sizes)
        sizes[layer.outputs] = PAD * layer.function.steepest[:, None] * argument
        sizes[layer.outputs, 0] += PAD * np.abs(layer.function(np.zeros(layer.size)))
    return sizes


def stage_rounding(stage: Stage, signals: Array, roundings: float = 1.0) -> Array:
    """Bound the rounding in one stage's new state and residual."""
    magnitudes = np.abs(signals)
    errors = np.zeros_like(signals)

    def error_of(affine: AffineMap) -> Array:
        return affine.noise(magnitudes, roundings) + affine.absolute(errors)

    for layer in stage.layers:
        errors[layer.outputs] = along(layer.function.steepest, signals) * error_of(layer.argument)
    return np.concatenate([error_of(stage.state), error_of(stage.residual)])
