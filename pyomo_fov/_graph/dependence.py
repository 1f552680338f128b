"""Which inputs and units an entry of the last residual depends on.

A map reads a signal if its matrix or its bound on the rounding is not zero there. What an entry
does not read, through any chain of maps, can be changed at will without changing its range.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_fov._core.arrays import Indices, Mask
from pyomo_fov._graph.affine_map import AffineMap
from pyomo_fov._graph.graph import Graph, Layer, Stage


class Dependence(NamedTuple):
    """What some entries read. Each table has a column for each entry.

    Attributes:
        signals: A table for each stage.
    """

    inputs: Mask
    signals: list[Mask]


def dependence(graph: Graph, entries: Indices) -> Dependence:
    """Follow the maps backwards from these entries of the last residual."""
    last = graph.stages[-1]
    affine = last.residual
    rows = np.arange(affine.rows)[:, None] == entries
    inputs = np.zeros((1 + graph.inputs.size, len(entries)), dtype=bool)
    tables = []
    for k in reversed(range(graph.iterations)):
        signals = np.zeros((graph.stages[k].width, len(entries)), dtype=bool)
        signals[: affine.width] = _read(affine, rows)
        for layer in reversed(graph.stages[k].layers):
            signals[: layer.argument.width] |= _read(layer.argument, signals[layer.outputs])
        inputs[graph.x_signals] |= signals[graph.x_signals]
        tables.append(signals)
        affine = graph.stages[k - 1].state if k else graph.start
        rows = signals[graph.state_signals]
    inputs |= _read(affine, rows)
    return Dependence(inputs[1:], tables[::-1])


def for_one_entry(graph: Graph, entry: int) -> tuple[Graph, Mask]:
    """Return a graph with the same last value of this entry, and the inputs that it reads.

    The other entries are zero, and so are the arguments of the units that this one does not read.
    """
    found = dependence(graph, np.array([entry]))
    stages = []
    for stage, signals in zip(graph.stages, found.signals, strict=True):
        layers = tuple(
            Layer(_only(layer.argument, signals[layer.outputs, 0]), layer.function)
            for layer in stage.layers
        )
        residual = _only(stage.residual, np.arange(stage.residual.rows) == entry)
        stages.append(Stage(layers, stage.state, residual))
    return replace(graph, stages=tuple(stages)), found.inputs[:, 0]


def feeding_back(stage: Stage, first_unit: int) -> Mask:
    """Mark the signals of the units that the new state depends on. The rest only measure."""
    used = np.count_nonzero(stage.state.dense(), axis=0) > 0
    for layer in reversed(stage.layers):
        used[: layer.argument.width] |= layer.argument.dense()[used[layer.outputs]].any(axis=0)
    used[:first_unit] = False
    return used


def _read(affine: AffineMap, rows: Mask) -> Mask:
    """Return the signals that the chosen rows read, for each column of choices."""
    sizes = (abs(affine.matrix) + affine.error).T @ rows.astype(float)
    return sizes != 0


def _only(affine: AffineMap, rows: Mask) -> AffineMap:
    matrix, error = np.where(rows[:, None], affine.with_error(), 0.0)
    kept = AffineMap(matrix, error)
    kept.of_device = np.where(rows, affine.of_device, 0.0)
    return kept
