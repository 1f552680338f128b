"""Bound the objectives of a batch of pieces: affine forms first, then dual ascent.

Proves for each objective a linear function that lies above it on its piece, and so an upper bound
there. It rests on the graph, the piece's box and cuts, and the ranges that hold on the whole set.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.affine import Forms, Symbols
from pyomo_fov._bounds.dual import DualAscent, LinearBounds
from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.halfspaces import Halfspaces, part_of
from pyomo_fov._bounds.sweep import Effort, StageBounds, Sweep
from pyomo_fov._core.arrays import Array, Indices, Mask
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.margins import rounding_error
from pyomo_fov._core.sets.polyhedron import ROW_TOLERANCE, inequalities
from pyomo_fov._graph.graph import Graph
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.costs import batch_overhead, dual_cost, overhead, sweep_cost
from pyomo_fov._search.branching.method import Findings, Request, Shared
from pyomo_fov._search.branching.pieces import Piece
from pyomo_fov._search.methods.bounded_piece import BoundedPiece


def bound_batch(
    shared: Shared, request: Request, pieces: Sequence[Piece], findings: Findings
) -> list[BoundedPiece]:
    """Bound each piece, and add the cost and any promising points to the findings."""
    findings.cost += batch_overhead(len(pieces))
    batch = _BatchBounds(shared, request, pieces, findings)
    if batch.sweep() and shared.settings.uses("dual_ascent") and shared.graph.norm != 2:
        batch.ascend()
    return [batch.outcome(i) for i in range(len(pieces))]


class _BatchBounds:
    """The bounds of a batch so far. Arrays run over the objectives, one piece after another."""

    def __init__(
        self, shared: Shared, request: Request, pieces: Sequence[Piece], findings: Findings
    ) -> None:
        graph = shared.graph
        self._whole = shared.enclosure
        self._free = shared.free
        self._graph = graph
        self._request = request
        self._findings = findings
        self._pieces = list(pieces)
        self._deadline = Deadline(request.seconds)
        self._boxes, self._cuts, self._empty = _shrunk_to_cuts(graph, pieces, self._free)
        counts = [len(piece.objectives) for piece in pieces]
        self._starts = np.cumsum([0, *counts])
        self._owners = np.repeat(np.arange(len(pieces)), counts)
        objectives = np.concatenate([piece.objectives for piece in pieces])
        self._stages, self._components = np.divmod(objectives, graph.objective_count)
        aims = np.repeat([piece.aim for piece in pieces], counts)
        self._goals = np.maximum(request.targets[self._stages], aims)
        self._linear = LinearBounds.unknown(len(objectives), len(self._free))
        self._blame = np.zeros_like(self._linear.slopes)
        self._rounding = np.zeros(len(objectives))
        self._undecided = np.zeros(len(pieces), dtype=int)
        self._swept: list[StageBounds] = []

    def sweep(self) -> bool:
        """Bound every objective by affine forms. Say whether there was time for all."""
        graph = self._graph
        count = len(self._pieces)
        effort = Effort(changes=False, noise=self._request.noise)
        sweep = Sweep(graph, self._whole, self._boxes, effort, self._cuts)
        order = np.argsort(self._stages, kind="stable")
        by_stage = np.split(order, np.cumsum(np.bincount(self._stages))[:-1])
        for here, bounds in zip(by_stage, sweep, strict=False):
            if len(here):
                self._read(here, sweep)
            self._swept.append(bounds)
            self._findings.cost += sweep_cost(graph, sweep.symbols.room, count) + overhead(graph)
            if self._deadline.passed:
                return False
        self._undecided = sweep.undecided
        self._linear.value[(self._empty | sweep.empty)[self._owners]] = -np.inf
        return True

    def ascend(self) -> None:
        """Improve the open objectives that are worth it."""
        graph = self._graph
        stages = self._stages
        owners = self._owners
        unmet = (self._linear.value > self._goals) & (self._undecided > 0)[owners]
        prices = dual_cost(graph, tuning.DUAL_ITERATIONS) * (stages + 1) * unmet
        budget = tuning.DUAL_PER_SWEEP * self._findings.cost / len(self._pieces)
        worthy = [self._worth_ascending(i, prices, budget) for i in range(len(self._pieces))]
        chosen = np.concatenate(worthy)
        if not len(chosen):
            return
        chosen = chosen[np.argsort(-stages[chosen], kind="stable")]
        objectives = stages[chosen], self._components[chosen], owners[chosen]
        ascent = DualAscent(graph, self._swept, *objectives)
        better, peaks = ascent.run(
            self._boxes, self._free, self._cuts, tuning.DUAL_ITERATIONS, self._deadline
        )
        self._linear.improve(chosen, better)
        self._findings.points.append(peaks)
        self._findings.cost += prices[chosen].sum() + 2 * (stages[chosen[0]] + 1) * overhead(graph)

    def _worth_ascending(self, i: int, prices: Array, budget: float) -> Indices:
        """Take all of a piece's open objectives or none; once halving stalls, the worst few."""
        piece = self._pieces[i]
        rows = np.arange(self._starts[i], self._starts[i + 1])
        ratios = np.fmin(piece.bounds, self._linear.value[rows]) / self._goals[rows]
        rows = rows[np.argsort(-ratios, kind="stable")]
        rows = rows[prices[rows] > 0]
        affordable = np.cumsum(prices[rows]) <= budget
        return rows[affordable & (affordable.all() or piece.stalls >= tuning.STALLS_BEFORE_ASCENT)]

    def outcome(self, i: int) -> BoundedPiece:
        old = self._pieces[i]
        rows = np.arange(self._starts[i], self._starts[i + 1])
        linear = self._linear[rows]
        goals = self._goals[rows]
        box = self._boxes[:, i].copy()
        bounds = np.fmin(old.bounds, linear.value)
        progress = float(1 - (bounds - goals).max() / (old.bounds - goals).max())
        stalls = 0 if progress > tuning.STALLING_PROGRESS else old.stalls + 1
        piece = replace(old, box=box, bounds=bounds, undecided=self._undecided[i], stalls=stalls)

        whole = self._whole.inputs[self._free]
        gains = self._blame[rows]
        # On a plain box the linear term is exact. Rows may rule out its best corner.
        if not self._graph.inputs.is_box:
            gains += 0.2 * np.abs(linear.slopes)
        radius = box.radius[self._free]
        gains[~np.isfinite(linear.value + gains.sum(axis=1))] = radius / whole.radius
        gains *= radius > tuning.NARROWEST * whole.magnitude
        return BoundedPiece(piece, self._free, goals, linear, gains, self._rounding[rows], progress)

    def _read(self, here: Indices, sweep: Sweep) -> None:
        """Bound one stage's objectives by the forms of its residual."""
        graph = self._graph
        symbols = sweep.symbols
        boxes = self._owners[here]
        negative, entries = np.divmod(self._components[here], graph.residual_size)
        entries, rows = np.unique(entries, return_inverse=True)
        (residual,) = sweep.residuals(None if graph.norm == 2 else entries)
        read, weights = residual.above_length() if graph.norm == 2 else (residual, None)
        forms = read.condensed(symbols.first_error).pick(rows, boxes)
        terms = forms.terms[..., 0] * (1 - 2 * negative[:, None])
        error = forms.radius[:, 0]
        constant = terms[:, 0] + error + rounding_error(4) * (np.abs(terms[:, 0]) + error)
        value = constant + self._cuts.of(boxes).maximum(terms[:, 1:])
        explain = (value < self._linear.value[here]) & (value > self._goals[here])
        self._linear.improve(here, LinearBounds(constant, terms[:, 1:], value))
        blame = symbols.shares(read, rows[explain], boxes[explain], symbols.first_error)
        self._rounding[here[explain]] = error[explain] - blame.sum(axis=1)
        if weights is not None:
            blame += _blame_for_squares(residual, weights, boxes[explain], symbols)
        self._blame[here[explain]] = blame


def _shrunk_to_cuts(
    graph: Graph, pieces: Sequence[Piece], free: Indices
) -> tuple[Interval, Halfspaces, Mask]:
    """Return the boxes, their deepest cuts, and which of them the cuts leave empty."""
    boxes = Interval(
        np.array([piece.box.lower for piece in pieces]).T,
        np.array([piece.box.upper for piece in pieces]).T,
    )
    A, b = inequalities(graph.inputs)
    own = {i: piece.cuts for i, piece in enumerate(pieces) if piece.cuts is not None}
    most = max(map(len, own.values()), default=0)
    rows = np.zeros((len(b) + most, len(pieces), 1 + graph.inputs.size))
    rows[: len(b), :, 1:] = -A[:, None]
    # A witness may miss a row by its tolerance, and the bounds must hold for it too.
    sizes = np.abs(A) @ boxes.magnitude + np.abs(b)[:, None]
    rows[: len(b), :, 0] = b[:, None] + ROW_TOLERANCE * sizes
    for i, cuts in own.items():
        rows[len(b) : len(b) + len(cuts), i] = cuts
    halfspaces = Halfspaces.from_rows(rows, boxes, free)
    if len(rows):
        limits = halfspaces.extent()
        boxes = part_of(boxes, free, Interval(limits.lower.max(axis=0), limits.upper.min(axis=0)))
        halfspaces = Halfspaces.from_rows(rows, boxes, free)
    deepest = halfspaces.deepest(tuning.MOST_HALFSPACES + min(len(b), tuning.MOST_HALFSPACES))
    return boxes, deepest, np.any(halfspaces.room < 0, axis=0)


def _blame_for_squares(residual: Forms, weights: Array, boxes: Indices, symbols: Symbols) -> Array:
    """Share out among the inputs what the bound on a 2-norm gives away for its curvature."""
    entries = len(weights)
    shares = symbols.shares(
        residual, np.tile(np.arange(entries), len(boxes)), boxes.repeat(entries)
    )
    return np.einsum(
        "bi,bif->bf", weights[:, boxes].T, shares.reshape(len(boxes), entries, shares.shape[1])
    )
