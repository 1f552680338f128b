"""Bound the objectives of a batch of pieces: affine forms first, then dual ascent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_fov._bounds.dual import DualAscent, LinearBounds
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.forms import Effort, StageBounds, Sweep, free_inputs
from pyomo_fov._bounds.halfspaces import Halfspaces, part_of
from pyomo_fov._core.arrays import EPSILON, Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.graph import Graph
from pyomo_fov._core.sets import ROW_TOLERANCE, inequalities
from pyomo_fov._search.costs import dual_cost, sweep_cost
from pyomo_fov._search.pieces import Knowledge, Piece, Shared

import os

_MOST_HALFSPACES = 4
_DUAL_STEPS = int(os.environ.get("DS", 12))
_DUAL_SHARE = float(os.environ.get("DSH", 3.0))  # dual ascent may cost this many times the sweep


@dataclass(eq=False)
class Examination:
    """Arrays run over the objectives of all pieces, one piece after another.

    Attributes:
        boxes: A column for each piece: its box, shrunk to its cuts. Symbols refer to these.
        owners: The piece of each objective.
        goals: The bound that is good enough for each objective.
        blame: For each free input, the error in the bound that comes from its width.
        rounding: The error in the bound that no split can remove.
    """

    boxes: Interval
    free: Indices
    owners: Indices
    goals: Array
    linear: LinearBounds
    blame: Array
    rounding: Array
    undecided: Indices
    points: list[Array]
    cost: float = 0.0
    open_by_value: int = 0
    helped_by_change: int = 0


def examine(shared: Shared, knowledge: Knowledge, pieces: Sequence[Piece]) -> Examination:
    graph, deadline = shared.graph, Deadline(knowledge.seconds)
    free = free_inputs(knowledge.enclosure)
    boxes, cuts, empty = _shrunk_to_cuts(graph, pieces, free)
    owners = np.repeat(np.arange(len(pieces)), [len(piece.objectives) for piece in pieces])
    objectives = np.concatenate([piece.objectives for piece in pieces])
    stages, components = np.divmod(objectives, 2 * graph.residual_size)
    goals = np.maximum(knowledge.targets[stages], np.array([piece.aim for piece in pieces])[owners])

    count = len(owners)
    sweep = Sweep(
        graph, knowledge.enclosure, boxes, Effort(knowledge.changes, None, knowledge.noise), cuts
    )
    linear = LinearBounds(
        np.full(count, np.inf), np.zeros((count, len(free))), np.full(count, np.inf)
    )
    blame, rounding = np.zeros((count, len(free))), np.zeros(count)
    found = Examination(boxes, free, owners, goals, linear, blame, rounding, sweep.undecided, [])
    swept: list[StageBounds] = []
    order = np.argsort(stages, kind="stable")
    for here, bounds in zip(
        np.split(order, np.cumsum(np.bincount(stages))[:-1]), sweep, strict=False
    ):
        if len(here):
            _read_residuals(found, here, components[here], bounds, sweep, cuts)
        swept.append(StageBounds(bounds.magnitudes, bounds.units))
        found.cost += sweep_cost(
            graph, len(swept) - 1, sweep.symbols.room, len(pieces), knowledge.changes
        )
        if deadline.passed:
            return found
    linear.value[empty[owners]] = -np.inf

    if shared.settings.uses("dual_ascent"):
        chosen = _worth_ascending(graph, found, stages)
        if len(chosen):
            ascent = DualAscent(graph, swept, stages[chosen], components[chosen], owners[chosen])
            better, peaks = ascent.run(boxes, free, cuts, _DUAL_STEPS, deadline)
            linear.improve(chosen, better)
            found.points.append(peaks)
            found.cost += dual_cost(graph, stages[chosen], _DUAL_STEPS)
    return found


def _shrunk_to_cuts(
    graph: Graph, pieces: Sequence[Piece], free: Indices
) -> tuple[Interval, Halfspaces, np.ndarray]:
    """Return the boxes, their deepest cuts, and which of them the cuts leave empty."""
    boxes = Interval(
        np.array([piece.box.lower for piece in pieces]).T,
        np.array([piece.box.upper for piece in pieces]).T,
    )
    A, b = inequalities(graph.inputs)
    own = [piece.cuts for piece in pieces]
    most = max((len(cuts) for cuts in own if cuts is not None), default=0)
    rows = np.zeros((len(b) + most, len(pieces), 1 + graph.inputs.size))
    rows[: len(b), :, 1:] = -A[:, None]
    # A witness may miss a row by its tolerance, and the bounds must hold for it too.
    rows[: len(b), :, 0] = b[:, None] + ROW_TOLERANCE * (
        np.abs(A) @ boxes.magnitude + np.abs(b)[:, None]
    )
    for i, cuts in enumerate(own):
        if cuts is not None:
            rows[len(b) : len(b) + len(cuts), i] = cuts
    halfspaces = Halfspaces.from_rows(rows, boxes, free)
    if len(rows):
        limits = halfspaces.extent()
        boxes = part_of(boxes, free, Interval(limits.lower.max(axis=0), limits.upper.min(axis=0)))
        halfspaces = Halfspaces.from_rows(rows, boxes, free)
    return boxes, halfspaces.deepest(_MOST_HALFSPACES), (halfspaces.room < 0).any(axis=0)


def _read_residuals(
    found: Examination,
    here: Indices,
    components: Indices,
    bounds: StageBounds,
    sweep: Sweep,
    cuts: Halfspaces,
) -> None:
    """Bound one stage's objectives by the better of its residual forms."""
    first_error, boxes = sweep.symbols.first_error, found.owners[here]
    negative, rows = np.divmod(components, len(bounds.residuals[0].radius))
    for residual in bounds.residuals:
        forms = residual.pick(rows, boxes)
        terms, error = (
            forms.terms[..., 0] * (1 - 2 * negative[:, None]),
            forms.spread(first_error)[:, 0],
        )
        constant = terms[:, 0] + error + 4 * EPSILON * (np.abs(terms[:, 0]) + error)
        slopes = terms[:, 1:first_error]
        value = constant + cuts.of(boxes).maximise(slopes)[0]
        explain = (value < found.linear.value[here]) & (value > found.goals[here])
        excess = found.linear.value[here] - found.goals[here]
        if residual is not bounds.residuals[0]:
            found.open_by_value += int((excess > 0).sum())
            found.helped_by_change += int(
                ((excess > 0) & (value - found.goals[here] < excess / 2)).sum()
            )
        found.linear.improve(here, LinearBounds(constant, slopes, value))
        blame = sweep.symbols.shares(terms[explain], boxes[explain], first_error)
        found.blame[here[explain]] = blame
        found.rounding[here[explain]] = error[explain] - blame.sum(axis=1)


def _worth_ascending(graph: Graph, found: Examination, stages: Indices) -> Indices:
    """Pick the open objectives of the pieces that have few enough, latest stage first."""
    still_open = found.linear.value > found.goals
    price = np.where(
        still_open, dual_cost(graph, np.array([0]), _DUAL_STEPS, overhead=False) * (stages + 1), 0
    )
    of_piece = np.bincount(found.owners, price, len(found.undecided))
    affordable = of_piece <= _DUAL_SHARE * found.cost / len(of_piece)
    chosen = np.flatnonzero(still_open & (affordable & (found.undecided > 0))[found.owners])
    return chosen[np.argsort(-stages[chosen], kind="stable")]
