"""How far small errors in each step can carry a trajectory from the true one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_fov._bounds.affine import Forms, Symbols
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.relaxation import slope_range
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._graph.graph import Graph

_GROWTH = 100  # a plain radius becomes terms once it is this many times the fresh error
_MOST_TERMS = 400


@dataclass(frozen=True, eq=False)
class InexactStage:
    """What is known about one stage of some trajectories that were computed inexactly.

    Attributes:
        magnitudes: Bounds on the absolute values of the signals.
        arguments: For each layer, the range of the computed arguments.
        roundings: Every value is off by at most this many times its map's rounding bound.
    """

    magnitudes: Array
    arguments: Sequence[Interval]
    roundings: float


def residual_drift(
    graph: Graph, start_error: Array, run: Sequence[InexactStage], deadline: Deadline
) -> Iterator[Array]:
    """Yield, for each stage in time, a bound on the true residual's distance from the computed one.

    The distance goes through each unit at some slope that is in reach, just as a change does.
    """
    symbols = Symbols(0, 1)
    state = Forms(np.zeros((graph.state_size, 1, 1)), start_error[:, None].copy())
    for stage, inexact in zip(graph.stages, run, strict=False):
        if deadline.passed:
            return
        signals = Forms.zeros(stage.width, symbols.room, 1)
        signals[graph.state_signals] = state
        sizes = inexact.roundings * inexact.magnitudes[:, None]
        for layer, computed in zip(stage.layers, inexact.arguments, strict=True):
            argument = signals.mapped(layer.argument, sizes)
            distance = argument.magnitude()
            reach = computed.lower[:, None] - distance, computed.upper[:, None] + distance
            least, greatest = slope_range(layer.function, *reach)
            output = argument.through_slopes(least, greatest, distance)
            symbols.absorb(output, least != greatest)
            signals[layer.outputs] = output
        yield signals.mapped(stage.residual, sizes).magnitude()[:, 0]
        fresh = stage.state.noise(sizes)
        state = signals.mapped(stage.state, sizes)
        if symbols.columns > max(_MOST_TERMS, 4 * graph.state_size):
            symbols.merge([state], [state], keep=symbols.columns // 2)
        if state.radius.max() > _GROWTH * fresh.max():
            symbols.absorb(state, state.radius > 0)
