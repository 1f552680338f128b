"""A second tree of pieces, each with one objective, which quadratic constraints bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.forms import free_inputs, unit_ranges
from pyomo_fov._core.arrays import EPSILON, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.sets import ROW_TOLERANCE, inequalities
from pyomo_fov._graph.graph import Graph
from pyomo_fov._quadratic.clips import Clips, Rows, clips_of
from pyomo_fov._quadratic.lagrangian import Objective
from pyomo_fov._search.costs import quadratic_cost
from pyomo_fov._search.pieces import Findings, Knowledge, Piece, Shared

_SPELLS = 3
_MOST_VISITS = 4  # to a piece that is not halved in between
_NARROWEST = 1e-6  # of an input's range; the linear tree is better on so small a box


def relax_piece(shared: Shared, knowledge: Knowledge, piece: Piece) -> Findings:
    from pyomo_fov._quadratic.bound import bound_by_search  # Numba is slow to import
    from pyomo_fov._quadratic.search import Search

    deadline, whole = Deadline(knowledge.seconds), knowledge.enclosure
    k, component = divmod(int(piece.objectives[0]), shared.graph.objective_count)
    graph, free, goal = shared.graph.first(k + 1), free_inputs(whole), float(knowledge.targets[k])
    findings = Findings("quadratic")
    with np.errstate(all="ignore"):
        units = unit_ranges(graph, whole, piece.box) if piece.depth else whole.units
        clips = clips_of(graph, piece.box, free, units, graph.stages[k].residual)
        objective, limits = (
            _objective(graph, clips.reading, component),
            _limits(graph, piece.box, free, clips),
        )
        reach = float(np.abs(objective.rows.terms[:, 1:]).sum())
        if not (0 < reach < np.inf and np.isfinite(clips.excess.radius).all()):
            findings.settle(piece)
            return findings
        scale = max(min(reach, float(piece.bounds[0]), 2 * goal) / 2, 1e-3 * reach)
        power = 2 if objective.is_squared else 1
        search = Search(clips, limits, objective, np.float64(scale) ** power, piece.start)
        outcome = bound_by_search(search, np.float64(goal) ** power, _SPELLS, deadline)
        bound = outcome.bound
        if objective.is_squared:
            bound = np.sqrt(np.maximum(bound, 0.0)) * (1 + 2 * (graph.residual_size + 6) * EPSILON)
        points = np.tile(piece.box.centre[:, None], (guesses := search.guesses()).shape[1])
        points[free] += piece.box.radius[free, None] * guesses
        blame, start = np.nan_to_num(search.blame()), search.start()
    findings.points.append(points)
    findings.cost = quadratic_cost(
        graph, search.size, search.constraints, search.evaluations, outcome.factorisations
    )
    bounds = np.fmin(piece.bounds, bound)
    piece = replace(piece, bounds=bounds, start=start, stalls=piece.stalls + 1)
    shares = piece.box.radius[free] / whole.inputs.radius[free]
    gains = (blame + 1e-3 * blame.max(initial=0) * shares + 1e-30 * shares) * (shares > _NARROWEST)
    if bounds[0] <= goal or not np.isfinite(search.estimate):
        findings.settle(piece)
    elif not outcome.is_stalled and piece.stalls < _MOST_VISITS:
        findings.pieces.append(piece)
    elif shared.settings.uses("splitting") and gains.any():
        findings.pieces += replace(piece, stalls=0).halves(int(free[gains.argmax()]))
    else:
        findings.settle(piece)
    return findings


def _objective(graph: Graph, residual: Rows, component: int) -> Objective:
    if graph.norm == 2:
        return Objective(residual, is_squared=True)
    negative, row = divmod(component, len(residual.radius))
    entry = residual[row : row + 1]
    return Objective(Rows(-entry.terms if negative else entry.terms, entry.radius))


def _limits(graph: Graph, box: Interval, free: Indices, clips: Clips) -> Rows:
    """Return the rows of the set that cut the box, as forms that are never negative."""
    A, b = inequalities(graph.inputs)
    terms = np.zeros((len(b), clips.excess.terms.shape[1]))
    terms[:, 0], terms[:, 1 : 1 + len(free)] = b - A @ box.centre, -A[:, free] * box.radius[free]
    sizes = np.abs(A) @ box.magnitude + np.abs(b)
    radius = (ROW_TOLERANCE + (A.shape[1] + 4) * EPSILON) * sizes
    return Rows(terms, radius)[np.flatnonzero(terms[:, 0] < np.abs(terms[:, 1:]).sum(axis=1))]
