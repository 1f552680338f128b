"""Rough seconds that work takes on one laptop core.

The scheduler shares out effort by these rather than by the clock, so that a run can be repeated
exactly. Only their ratios matter, and no bound depends on them.
"""

from __future__ import annotations

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.sets.domain import Domain
from pyomo_fov._graph.graph import Graph

_PER_LAYER = 3e-4
_PER_NONZERO = 3e-10  # one of a sparse product
_PER_ENTRY = 3e-9  # a few passes over one number
_PER_PRODUCT = 6e-11  # one term of a matrix product


def overhead(graph: Graph) -> float:
    """What Python spends on one stage, however small the batch."""
    return _PER_LAYER * (1 + len(graph.stages[0].layers))


def batch_overhead(pieces: int) -> float:
    """What the bookkeeping for one task costs."""
    return 5e-3 + 1.5e-3 * pieces


def _column_cost(graph: Graph) -> float:
    """The cost of taking one column through one stage."""
    stage = graph.stages[0]
    return sum(
        _PER_ENTRY * each.rows
        + min(_PER_PRODUCT * each.rows * each.width, _PER_NONZERO * each.count)
        for each in stage.maps
    )


def sweep_cost(graph: Graph, columns: int, boxes: int) -> float:
    """For one stage."""
    return 0.6 * (columns + 20) * boxes * _column_cost(graph)


def dual_cost(graph: Graph, iterations: int) -> float:
    """For one objective and one stage."""
    return 1.1 * iterations * _column_cost(graph)


def enumeration_cost(graph: Graph, stages: int, work: int, trims: int = 0) -> float:
    return 2 * stages * overhead(graph) + work * _column_cost(graph) / 2 + trims * _PER_LAYER


def solver_work(undecided: int, nodes: int) -> int:
    """Guess the simplex iterations for two LPs on each undecided unit, and a MILP."""
    return 30 * undecided + 10 * nodes


def solver_cost(graph: Graph, k: int, undecided: int, work: int) -> float:
    """`work` counts solves, simplex iterations and nodes."""
    building = 0.02 + 5 * (k + 1) * overhead(graph) + 1e-3 * undecided
    return building + work * (1e-4 + 3e-6 * undecided)


def generation_cost(graph: Graph, domain: Domain, points: int) -> Array:
    """For each stage, what it takes to move some points and run them through it, compiled."""
    per_stage = [sum(each.count + 5 * each.rows for each in s.maps[:-1]) for s in graph.stages]
    rows = len(domain.region.b_ub) + 2 * len(domain.region.b_eq)
    moving = graph.inputs.size * (1e-8 + 3e-10 * rows)
    return 2.5e-5 + points * (moving + 6e-11 * np.cumsum(per_stage))
