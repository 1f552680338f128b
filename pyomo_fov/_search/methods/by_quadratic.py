"""Bound objectives on a piece by the quadratic constraints that the units obey.

The objectives of one K start together. A proof for the 2-norm of their entries confines every run
to an ellipsoid, which bounds each of them. They then go on singly from that proof, and only then
is the box halved.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_fov._bounds.quadratic.builder import relax
from pyomo_fov._bounds.quadratic.clips import count_clips
from pyomo_fov._bounds.quadratic.relaxation import AffineRows, Objective, Relaxation
from pyomo_fov._bounds.sweep import unit_ranges
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.margins import rounded_up
from pyomo_fov._core.memo import memo
from pyomo_fov._graph.graph import Graph
from pyomo_fov._graph.simulate import simulate
from pyomo_fov._search.branching import tuning
from pyomo_fov._search.branching.costs import overhead, sweep_cost
from pyomo_fov._search.branching.method import BoundingMethod, Findings, Request, Shared
from pyomo_fov._search.branching.pieces import Piece

if TYPE_CHECKING:
    from pyomo_fov._bounds.quadratic.search import MultiplierSearch

_ROUNDS = 5  # of search in one task; then the scheduler may have better use for the time
_PLAIN_ROUNDS = 3
_NEAR_ENOUGH = 7.0  # times the goal, for the bound that affine forms give on the whole set
_NEAR_WITHOUT_A_START = 2.5  # above this, a plain search from scratch stops well short
_CHEAP_TO_PRECONDITION = 150  # undecided units
_GAIN_FOR_A_GROUP = 1.5  # what its 2-norm must promise, since that can close none of them
_GAIN_TO_STAY_A_GROUP = 0.85  # a task for all of them that gains less has done what it can
_VISITS_FOR_A_FIRST_PROOF = 2  # the search converges better for a single entry
_FINEST_GAP = 0.005  # a proof gives away this much, so only another method can close a finer one
_KEPT_RELAXATIONS = 6
_SHARED_SETTING_UP = 0.2  # of its cost, for the relaxation of the whole set
_PARTING_COST = 0.005
_LEAST_PAIRED_SCALE = 1e-4  # of a product's size on samples


class ByQuadraticConstraints(BoundingMethod):
    name = "relax"
    start_up = tuning.QUADRATIC_START_UP

    def is_usable(self, shared: Shared) -> bool:
        return shared.settings.uses("quadratic") and shared.settings.uses("affine_forms")

    def promise(self, shared: Shared) -> float:
        return min(self.most_share(shared), 1.0)

    def most_share(self, shared: Shared) -> float:
        inputs = len((shared.combined if shared.combinations else shared).free)
        if inputs > tuning.FEW_INPUTS or not shared.settings.uses("regions"):
            is_too_fine = shared.settings.tolerance is None and shared.settings.gap < _FINEST_GAP
            return 1.0 if is_too_fine else np.inf
        fewer, few = tuning.QUADRATIC_SHARES_BESIDE_REGIONS
        return few if inputs == tuning.FEW_INPUTS else fewer

    def benefit_of_the_doubt(self, shared: Shared) -> float:
        return tuning.QUADRATIC_BENEFIT_OF_THE_DOUBT

    def roots(self, shared: Shared, objectives: Indices) -> list[Indices]:
        is_small = memo(shared, _clip_counts) <= tuning.MOST_CLIPS
        stages = objectives // shared.graph.objective_count
        return [objectives[stages == k] for k in np.unique(stages) if is_small[k]]

    def expected_cost(self, shared: Shared, piece: Piece) -> float:
        k = int(piece.objectives[0]) // shared.graph.objective_count
        return max(tuning.QUADRATIC_TASK_COST, _round_cost(shared, k))

    @np.errstate(all="ignore")
    def bound(self, shared: Shared, request: Request, pieces: Sequence[Piece]) -> Findings:
        (piece,) = pieces
        k = int(piece.objectives[0]) // shared.graph.objective_count
        graph = shared.graph.first(k + 1)
        goal = float(request.targets[k])
        is_group = len(piece.objectives) > 1
        if is_group and not _is_worth_a_group(shared, k, piece, request):
            return Findings("quadratic", _singles(piece), cost=_PARTING_COST)
        relaxation = _relaxation(shared, k, piece)
        objective, degree = _objective(graph, relaxation.reading, piece.objectives)
        aim, known = np.power([goal, piece.bounds.max()], degree)
        scale = max(aim, objective.size_on(relaxation.samples))
        if graph.is_paired:  # it may be far below zero where no bound is decided
            scale = max(aim, _LEAST_PAIRED_SCALE * scale)
        if not (relaxation.is_finite and relaxation.size > 1 and 0 < scale < np.inf):
            return Findings("quadratic").settle(piece)

        is_plain = not is_group and _suits_plain_search(shared, k, _NEAR_ENOUGH * goal)
        search = _kind_of_search(is_plain)(relaxation, objective, scale, piece.memory)
        affordable = np.clip(tuning.LONGEST_QUADRATIC_TASK / _round_cost(shared, k), 1, _ROUNDS)
        rounds = _PLAIN_ROUNDS if is_plain else int(affordable)
        bound, is_stalled = search.bound(aim, known, rounds, Deadline(request.seconds))
        if degree == 2:
            bound = rounded_up(np.sqrt(np.maximum(bound, 0.0)), 2 * (graph.residual_size + 6))
        bounds = np.fmin(piece.bounds, bound)
        visited = replace(piece, bounds=bounds, memory=search.start(), stalls=piece.stalls + 1)
        if is_group:
            rows = _signed_rows(graph, relaxation.reading, piece.objectives)
            visited, parts = _by_the_ellipsoid(visited, piece.bounds, search.bounds_of(rows))
        elif is_stalled or visited.stalls >= tuning.MOST_VISITS:
            parts = _halves(shared, visited, search.blame())
        else:
            parts = [visited]

        guesses = search.guesses()
        points = np.tile(piece.box.centre[:, None], guesses.shape[1])
        points[shared.free] += piece.box.radius[shared.free, None] * guesses
        setting_up = 2 * (k + 1) * (overhead(graph) + sweep_cost(graph, relaxation.size, 1))
        cost = search.cost + (setting_up if piece.depth else _SHARED_SETTING_UP * setting_up)
        findings = Findings("quadratic", points=[points], cost=cost)
        if not visited.bounds.max() < piece.bounds.max():
            findings.prepares = is_group and 0 < search.estimate < len(piece.objectives) * known
            findings.is_wasted = not findings.prepares
        if not (parts and visited.bounds.max() > goal and np.isfinite(search.estimate)):
            return findings.settle(visited)
        findings.pieces = parts
        findings.seeds = [(int(piece.objectives[0]), point) for point in points.T[::4]]
        return findings


def _kind_of_search(is_plain: bool) -> type[MultiplierSearch]:
    # Numba is slow to import.
    from pyomo_fov._bounds.quadratic.plain import PlainSearch
    from pyomo_fov._bounds.quadratic.preconditioned import PreconditionedSearch

    return PlainSearch if is_plain else PreconditionedSearch


def _round_cost(shared: Shared, k: int) -> float:
    """Guess the modelled seconds of one round of the preconditioned search."""
    return tuning.QUADRATIC_ROUND_COST * (1.0 + memo(shared, _clip_counts)[k]) ** 2


def _clip_counts(shared: Shared) -> Indices:
    return count_clips(shared.graph, shared.enclosure.units)


def _relaxation(shared: Shared, k: int, piece: Piece) -> Relaxation:
    """That of the whole set serves many objectives in turn, so the latest few are kept."""
    graph = shared.graph.first(k + 1)
    reading = graph.stages[k].residual
    if piece.depth:
        units = unit_ranges(graph, shared.enclosure, piece.box)
        return relax(graph, piece.box, shared.free, units, reading)
    kept = memo(shared, _no_relaxations)
    relaxation = kept.pop(k, None)
    if relaxation is None:
        relaxation = relax(graph, piece.box, shared.free, shared.enclosure.units, reading)
    kept[k] = relaxation
    for oldest in list(kept)[:-_KEPT_RELAXATIONS]:
        kept.pop(oldest, None)
    return relaxation


def _no_relaxations(shared: Shared) -> dict[int, Relaxation]:
    return {}


def _entries(graph: Graph, objectives: Indices) -> Indices:
    """Return the entry of the residual that each objective is, or is minus."""
    return objectives % graph.residual_size


def _objective(graph: Graph, residual: AffineRows, objectives: Indices) -> tuple[Objective, int]:
    """Return something that is at least each objective to some power, and that power."""
    if graph.is_paired:
        half = len(residual) // 2
        return Objective(residual[:half], residual[half:]), 2
    if graph.norm == 2:
        return Objective.squares(residual), 2
    if len(objectives) > 1:
        return Objective.squares(residual[np.unique(_entries(graph, objectives))]), 2
    return Objective.linear(_signed_rows(graph, residual, objectives)), 1


def _signed_rows(graph: Graph, residual: AffineRows, objectives: Indices) -> AffineRows:
    rows = residual[_entries(graph, objectives)]
    signs = np.where(objectives % graph.objective_count >= graph.residual_size, -1.0, 1.0)
    return AffineRows(signs[:, None] * rows.terms, rows.radius)


def _is_worth_a_group(shared: Shared, k: int, piece: Piece, request: Request) -> bool:
    """Say whether its proof would give a better bound, or else a start that its entries need."""
    goal = float(request.targets[k])
    if _suits_plain_search(shared, k, _NEAR_WITHOUT_A_START * goal):
        return False
    if piece.memory is not None or piece.bounds.max() > _NEAR_WITHOUT_A_START * goal:
        return True
    graph = shared.graph.first(k + 1)
    *_, (stage, signals) = simulate(graph, request.witness[:, None])
    entries = stage.residual(signals)[np.unique(_entries(graph, piece.objectives))]
    return bool(_GAIN_FOR_A_GROUP * np.linalg.norm(entries) <= piece.bounds.max())


def _singles(piece: Piece) -> list[Piece]:
    return [replace(piece.only(np.array([i])), stalls=0) for i in range(len(piece.objectives))]


def _by_the_ellipsoid(
    group: Piece, before: Array, ellipsoid: tuple[Array, Array]
) -> tuple[Piece, list[Piece]]:
    """Return a group with the ellipsoid's bounds, and the pieces that are to go on from it."""
    bounds, factors = ellipsoid
    group = replace(group, bounds=np.fmin(group.bounds, bounds))
    if not np.isfinite(bounds).all():
        is_patient = group.stalls < _VISITS_FOR_A_FIRST_PROOF
        return group, [group] if is_patient else _singles(replace(group, memory=None))
    if group.bounds.max() < _GAIN_TO_STAY_A_GROUP * before.max():
        return group, [group]
    return group, [
        replace(single, memory=group.memory.for_a_row(factor, float(single.bounds[0])))
        for single, factor in zip(_singles(group), factors, strict=True)
    ]


def _suits_plain_search(shared: Shared, k: int, most: float) -> bool:
    """Say whether the ranges bound the residual by `most`, and a factorisation would cost much."""
    graph = shared.graph
    by_ranges = graph.norm_bound(shared.enclosure.residuals[k].magnitude)
    is_large = shared.undecided[k] > _CHEAP_TO_PRECONDITION and not graph.stages[k].projections
    return bool(is_large and by_ranges < most)


def _halves(shared: Shared, piece: Piece, blame: Array) -> list[Piece]:
    """Halve the input that is most to blame, if one can be halved."""
    free = shared.free
    blame = np.nan_to_num(blame)
    shares = piece.box.radius[free] / shared.enclosure.inputs.radius[free]
    gains = blame + (1e-3 * blame.max(initial=0) + 1e-30) * shares
    gains *= shares > tuning.NARROWEST_FOR_QUADRATIC
    if not (shared.settings.uses("splitting") and gains.any()):
        return []
    return replace(piece, stalls=0).halves(int(free[gains.argmax()]))
