"""Finish a piece with few free inputs outright, by enumerating its regions.

If they are too many, the stages that were enumerated still give a rate a short move to start from.
With many inputs, an entry of an early residual may still read only a few. It is then enumerated
alone, with the other inputs fixed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.regions.enumeration import (
    MAX_FREE_INPUTS,
    Enumeration,
    Unfinished,
    enumerate_regions,
)
from pyomo_fov._core.arrays import Indices, Mask
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.memo import memo
from pyomo_fov._graph.dependence import dependence, for_one_entry
from pyomo_fov._graph.graph import Graph
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.costs import enumeration_cost
from pyomo_fov._search.branching.method import BoundingMethod, Findings, Request, Shared
from pyomo_fov._search.branching.pieces import Piece


class ByRegions(BoundingMethod):
    name = "enumerate"
    has_a_tree = False

    def is_usable(self, shared: Shared) -> bool:
        if shared.graph.is_paired:  # a product need not peak at a vertex
            return False
        return shared.settings.uses("regions") and len(shared.free) <= MAX_FREE_INPUTS

    def takes_over(self, shared: Shared, piece: Piece, excess: float) -> bool:
        if excess < tuning.NEARLY_CLOSED:
            return piece.vertices <= tuning.NEARLY_CLOSED_VERTICES
        return piece.is_due_for_regions

    def takes_singly(self, shared: Shared, piece: Piece) -> list[Mask]:
        graph = shared.graph
        is_wide = len(shared.free) > MAX_FREE_INPUTS and graph.inputs.is_box and graph.norm != 2
        if not (is_wide and shared.settings.uses("regions")) or piece.vertices:  # it has had a try
            return []
        stages, components = np.divmod(piece.objectives, graph.objective_count)
        entries = components % graph.residual_size
        return [
            (stages == k) & (entries == entry)
            for k in np.unique(stages[stages < tuning.LOCAL_ITERATIONS])
            for entry in np.intersect1d(entries[stages == k], memo(shared, _local_entries)[k])
        ]

    def bound(self, shared: Shared, request: Request, pieces: Sequence[Piece]) -> Findings:
        graph = shared.graph
        (piece,) = pieces
        stages, components = np.divmod(piece.objectives, graph.objective_count)
        wanted = range(stages[0], stages[-1] + 1)
        targets = np.full(wanted.stop, np.inf)
        targets[stages] = request.targets[stages]
        is_trial = piece.vertices > tuning.ENUMERATION_VERTICES
        most = 0 if is_trial else tuning.VERTICES_TO_OVERRUN * tuning.ENUMERATION_VERTICES
        most_work = tuning.ENUMERATION_COST / enumeration_cost(graph, 0, 1)
        deadline = Deadline(request.seconds)
        if len(shared.free) > MAX_FREE_INPUTS:
            found = _of_one_entry(graph, piece, deadline)
        else:
            found = enumerate_regions(
                graph, piece.box, wanted, most, deadline, shared.rate_norm, targets, most_work
            )
        cost = enumeration_cost(graph, len(found.points), found.work, found.trims)
        findings = Findings("regions", points=found.points, cost=cost)
        forecast = found.forecast if found.forecast < np.inf else tuning.UNKNOWN_VERTICES
        piece = replace(piece, handed_to=None, vertices=forecast, next_trial=np.inf)
        findings.pieces = [
            _left_over(piece, part, (stages, components)) for part in found.unfinished
        ]
        if any(not part.splits for part in found.unfinished):
            return findings

        # The piece now answers only for the parts that were finished.
        piece = replace(piece, bounds=np.fmin(piece.bounds, found.finished[stages, components]))
        # Rounding grows with the number of undecided units, so a smaller piece can have less of it.
        if forecast <= tuning.FEW_VERTICES:
            return findings.settle(piece)
        to_be_split = max(forecast, 2 * tuning.ENUMERATION_VERTICES)
        findings.pieces.append(replace(piece, vertices=to_be_split))
        return findings


def _local_entries(shared: Shared) -> list[Indices]:
    """Return for each early stage the entries of the residual that read few free inputs."""
    graph = shared.graph
    entries = np.arange(graph.residual_size)
    found = []
    for k in range(min(tuning.LOCAL_ITERATIONS, graph.iterations)):
        if len(entries):  # one that has read many is unlikely to read few again
            reads = dependence(graph.first(k + 1), entries).inputs[shared.free]
            entries = entries[reads.sum(axis=0) <= MAX_FREE_INPUTS]
        found.append(entries)
    return found


def _of_one_entry(graph: Graph, piece: Piece, deadline: Deadline) -> Enumeration:
    """Enumerate a slice of the box. Its bounds hold on the whole box, for that entry alone."""
    k, component = divmod(int(piece.objectives[0]), graph.objective_count)
    graph, reads = for_one_entry(graph.first(k + 1), component % graph.residual_size)
    box = piece.box
    part = Interval(box.lower, np.where(reads, box.upper, box.lower))
    found = enumerate_regions(graph, part, range(k, k + 1), tuning.ENUMERATION_VERTICES, deadline)
    if found.unfinished:
        found.unfinished = [Unfinished(box, np.full_like(found.finished, np.inf), 0)]
    return found


def _left_over(piece: Piece, part: Unfinished, objectives: tuple[Indices, Indices]) -> Piece:
    """Return a part as a piece. If the rate has been of use, it is tried again on a smaller one."""
    bounds = part.bounds[objectives]
    depth = piece.depth + part.splits
    has_served = bounds.max() < tuning.USEFUL_TAIL * piece.bounds.max()
    return replace(
        piece,
        box=part.box,
        bounds=np.fmin(piece.bounds, bounds),
        depth=depth,
        vertices=piece.vertices * tuning.VERTICES_OF_A_HALF**part.splits,
        next_trial=depth + tuning.HALVINGS_BETWEEN_TRIALS if has_served else np.inf,
    )
