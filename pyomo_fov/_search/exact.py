"""The tasks that can finish a piece outright: enumerate its regions, or hand it to a solver."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.forms import propagate_forms
from pyomo_fov._bounds.regions import enumerate_regions
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._search.costs import enumeration_cost, solver_cost
from pyomo_fov._search.ledger import weaker
from pyomo_fov._search.pieces import Findings, Knowledge, Piece, Shared

ENUMERATION_VERTICES = 200_000  # a piece with more is split first
_VERTICES_TO_OVERRUN = 4  # a forecast may be low by this factor before the work is abandoned
_FEW_VERTICES = 500
_NODES_FOR_A_PIECE = 1_000
_SOLVER_PRECISION = 1e-5


def enumerate_piece(shared: Shared, knowledge: Knowledge, piece: Piece) -> Findings:
    graph = shared.graph
    stages, components = np.divmod(piece.objectives, graph.objective_count)
    wanted = range(stages[0], stages[-1] + 1)
    targets = np.full(wanted.stop, np.inf)
    targets[stages] = knowledge.targets[stages]
    most = _VERTICES_TO_OVERRUN * ENUMERATION_VERTICES
    found = enumerate_regions(
        graph, piece.box, wanted, most, Deadline(knowledge.seconds), shared.gauge, targets
    )
    cost = enumeration_cost(graph, len(found.points), found.work)
    findings = Findings("regions", points=found.points, cost=cost)

    reached = stages < len(found.bounds)
    bounds = piece.bounds.copy()
    bounds[reached] = np.fmin(bounds[reached], found.bounds[stages[reached], components[reached]])
    # Rounding grows with the number of undecided units, so a smaller piece can have less of it.
    final = reached & (found.forecast <= _FEW_VERTICES)
    expected = found.forecast if found.forecast < np.inf else 2 * most
    expected = max(expected, 2 * ENUMERATION_VERTICES)  # so that what is left is split first
    piece = replace(piece, bounds=bounds, vertices=expected, next_step="split")
    findings.settle(piece.only(final))
    findings.pieces.append(piece.only(~final))
    return findings


def solve_piece(shared: Shared, knowledge: Knowledge, piece: Piece) -> Findings:
    """Run a short MILP for each objective. What stays open goes back to be split."""
    from pyomo_fov._search.solver_tasks import bound_by_milp  # Pyomo is slow to import

    deadline, columns = Deadline(knowledge.seconds), 2 * shared.graph.residual_size
    graph = shared.graph.first(int(piece.objectives.max()) // columns + 1)
    enclosure = replace(knowledge.enclosure.copy(), inputs=piece.box.copy())
    propagate_forms(graph, enclosure, deadline, changes=shared.settings.uses("changes"))
    findings, bounds = Findings("lp"), piece.bounds.copy()
    targets = knowledge.targets[piece.objectives // columns]
    goals = np.maximum(targets, piece.aim)
    for i, objective in enumerate(piece.objectives):
        k, component = divmod(int(objective), columns)
        outcome = bound_by_milp(
            shared.graph,
            enclosure,
            k,
            component,
            goals[i],
            -np.inf,
            None,
            shared.settings,
            deadline.remaining,
            _NODES_FOR_A_PIECE,
        )
        if outcome.bounds[k, component] < bounds[i]:
            bounds[i] = outcome.bounds[k, component]
            findings.method = weaker(findings.method, outcome.method)
        findings.points.append(outcome.points)
        findings.tally.update(outcome.tally)
        findings.warnings += outcome.warnings
        findings.solver_failed |= outcome.solver_failed
        findings.cost += solver_cost(graph, k, piece.undecided, outcome.work)
        if deadline.passed or outcome.solver_failed:
            break
    final = (bounds < piece.bounds) & (
        bounds <= np.maximum(goals, (1 + _SOLVER_PRECISION) * targets)
    )
    piece = replace(piece, bounds=bounds, stalls=0, next_step="split")
    findings.settle(piece.only(final))
    findings.pieces.append(piece.only(~final))
    return findings
