"""Rough seconds that work takes on one laptop core.

The scheduler shares out effort by these rather than by the clock, so that a run can be repeated
exactly. Only their ratios matter, and no bound depends on them.
"""

from __future__ import annotations

from pyomo_fov._core.arrays import Indices
from pyomo_fov._core.graph import Graph

_PER_LAYER = 2e-4  # Python's overhead for one layer of one batch
_PER_ENTRY = 2.5e-9  # a few passes over one number
_PER_PRODUCT = 5e-11  # one term of a matrix product


def _column_cost(graph: Graph, k: int) -> float:
    """The cost of taking one column through a stage."""
    stage = graph.stages[k]
    rows = stage.state.rows + stage.residual.rows + sum(layer.size for layer in stage.layers)
    return rows * (_PER_ENTRY + _PER_PRODUCT * stage.width)


def _overhead(graph: Graph, k: int) -> float:
    return _PER_LAYER * (1 + len(graph.stages[k].layers))


def sweep_cost(
    graph: Graph, k: int, columns: int, boxes: int, changes: bool, overhead: bool = True
) -> float:
    return (1 + changes) * (
        overhead * _overhead(graph, k) + (columns + 20) * boxes * _column_cost(graph, k)
    )


def dual_cost(graph: Graph, stages: Indices, steps: int, overhead: bool = True) -> float:
    passes = float((stages + 1).sum()) * 3 * _column_cost(graph, 0)
    return steps * (passes + overhead * (int(stages.max()) + 1) * _overhead(graph, 0) / 3)


def enumeration_cost(graph: Graph, vertices: list[int]) -> float:
    return sum(
        3 * _overhead(graph, k) + 1.5 * count * _column_cost(graph, k)
        for k, count in enumerate(vertices)
    )


def solver_cost(graph: Graph, k: int, undecided: int, work: int) -> float:
    """`work` counts solves, simplex iterations and nodes."""
    return (
        0.02
        + 10 * (k + 1) * _overhead(graph, k)
        + 1e-3 * undecided
        + work * (5e-5 + 5e-7 * undecided)
    )
