"""The task that examines pieces and replaces each by smaller ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._bounds.halfspaces import Halfspaces, part_of
from pyomo_fov._bounds.regions import MAX_FREE_INPUTS
from pyomo_fov._search.exact import ENUMERATION_VERTICES
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._search.examine import Examination, examine
from pyomo_fov._search.pieces import Findings, Knowledge, Piece, Shared

import os

F = lambda n, v: float(os.environ.get(n, v))
_FEW_INPUTS = 4  # up to here all objectives share one tree of boxes
_AGREEMENT = F(
    "AG", 0.3
)  # an objective joins a split that does this share of what its best one would
_FOCUS_DEPTH = F("FD", 0.5)  # how much of the linear term a new aim may give up
_GOOD_PROGRESS = F(
    "GP", 0.3
)  # a round that removes this share of the excess is repeated without a split
_CUTS_KEPT = int(F("CK", 1))
_LIN = F("LIN", 0.0)
_BINARIES_FOR_A_PIECE = 60
_STALLS_BEFORE_SOLVING = 3
_NARROWEST = 1e-12  # relative to the size of an input
_DEPTH_WITHOUT_A_BOUND = 10


def split_pieces(shared: Shared, knowledge: Knowledge, pieces: Sequence[Piece]) -> Findings:
    with np.errstate(all="ignore"):
        found = examine(shared, knowledge, pieces)
        method = "splitting" if any(piece.depth for piece in pieces) else "dual"
        findings = Findings(method, points=found.points, cost=found.cost)
        if found.open_by_value:
            findings.changes_paid = float(found.helped_by_change > 0.1 * found.open_by_value)
        ends = np.cumsum([len(piece.objectives) for piece in pieces])
        for i, piece in enumerate(pieces):
            rows = np.arange(ends[i] - len(piece.objectives), ends[i])
            _Splitter(shared, knowledge, found, findings, i).replace_piece(piece, rows)
    return findings


class _Splitter:
    """Decides what becomes of one piece. `rows` always index the examination's arrays."""

    def __init__(
        self, shared: Shared, knowledge: Knowledge, found: Examination, findings: Findings, i: int
    ) -> None:
        self._found, self._findings, self._settings = found, findings, shared.settings
        self._box, self._undecided = found.boxes[:, i], int(found.undecided[i])
        self._whole, self._is_box = knowledge.enclosure.inputs, shared.graph.inputs.is_box
        self._solver_works = knowledge.solver_works

    def replace_piece(self, old: Piece, rows: Indices) -> None:
        found = self._found
        bounds = np.fmin(old.bounds, found.linear.value[rows])
        goals = found.goals[rows]
        progress = 1 - (bounds - goals).max() / (old.bounds - goals).max()
        stalls = 0 if progress > 0.1 else old.stalls + 1
        piece = replace(old, box=self._box, bounds=bounds, undecided=self._undecided, stalls=stalls)
        if (bounds > goals).any():
            self._suggest_witness(rows[np.argmax(bounds / goals)])
        done = (bounds <= goals) | self._beyond_help(piece, rows)
        self._findings.settle(piece.only(done))
        piece, rows = piece.only(~done), rows[~done]
        if not len(rows):
            return
        if self._suits_enumeration(piece):
            self._findings.pieces.append(replace(piece, next_step="enumerate"))
        elif not self._settings.uses("splitting"):
            self._findings.settle(piece)
        elif self._suits_solver(piece):
            self._findings.pieces.append(replace(piece, next_step="solve"))
        elif piece.cuts is not None:
            self._refocus(piece, rows, again=progress > _GOOD_PROGRESS)
        else:
            aims = self._aims(piece, rows)
            for j in np.flatnonzero(aims < np.inf):
                self._focus(piece.only(np.array([j])), rows[[j]], aims[j])
            self._halve_in_groups(piece.only(aims == np.inf), rows[aims == np.inf])

    def _suits_enumeration(self, piece: Piece) -> bool:
        small = len(self._found.free) <= MAX_FREE_INPUTS and piece.vertices <= ENUMERATION_VERTICES
        return small and self._settings.uses("regions")

    def _suits_solver(self, piece: Piece) -> bool:
        """Splitting has stalled on it, and its MILPs are few and small."""
        small = piece.undecided * len(piece.objectives) <= _BINARIES_FOR_A_PIECE
        stalled = piece.stalls >= _STALLS_BEFORE_SOLVING
        return small and stalled and self._solver_works and self._settings.uses("milp")

    def _beyond_help(self, piece: Piece, rows: Indices) -> np.ndarray:
        """Find the objectives that overflow, or whose bound is all rounding."""
        found = self._found
        overflow = ~np.isfinite(found.linear.value[rows]) & (piece.depth >= _DEPTH_WITHOUT_A_BOUND)
        exact = self._gains(rows).sum(axis=1) <= found.rounding[rows]
        return overflow | (exact & np.isfinite(found.linear.value[rows]))

    def _gains(self, rows: Indices) -> Array:
        """Estimate what halving each free input would gain for each objective."""
        found = self._found
        # On a plain box the linear term is exact. With rows, its best corner may be outside.
        gains = found.blame[rows] + (0 if self._is_box else 0.2 * np.abs(found.linear.slopes[rows]))
        wide = self._box.radius > _NARROWEST * self._whole.magnitude
        return np.nan_to_num(gains, posinf=0.0) * wide[found.free]

    def _suggest_witness(self, row: np.intp) -> None:
        point, free = self._box.centre, self._found.free
        rising = self._found.linear.slopes[row] > 0
        point[free] = np.where(rising, self._box.upper[free], self._box.lower[free])
        self._findings.points.append(point[:, None])

    def _aims(self, piece: Piece, rows: Indices) -> Array:
        """Give an aim to each objective that a cut would confine to a corner, and inf to others."""
        found = self._found
        if len(found.free) <= _FEW_INPUTS or not self._settings.uses("shrinking"):
            return np.full(len(rows), np.inf)
        sizes = np.abs(found.linear.slopes[rows])
        linear, excess = sizes.sum(axis=1), piece.bounds - found.goals[rows]
        spread_out = linear**2 > _FEW_INPUTS * (sizes**2).sum(axis=1)
        room = _FOCUS_DEPTH * linear - (found.linear.value[rows] - piece.bounds)
        step = np.maximum(room, np.maximum(0.1 * linear, 0))
        suits = spread_out & (found.blame[rows].sum(axis=1) < F("SU", 4) * linear)
        aims = np.where(excess < 1.3 * step, found.goals[rows], piece.bounds - step)
        return np.where(suits, aims, np.inf)

    def _focus(self, piece: Piece, row: Indices, aim: float) -> None:
        """Pursue the points above the aim, and leave the others for later."""
        rest = replace(piece, bounds=np.array([aim]))
        if aim > self._found.goals[row[0]]:
            self._findings.pieces.append(rest)
        else:
            self._findings.settle(rest)
        self._found.goals[row] = aim
        self._refocus(replace(piece, aim=aim, stalls=0), row, again=True)

    def _refocus(self, piece: Piece, row: Indices, again: bool) -> None:
        found = self._found
        goal = float(found.goals[row[0]])
        if goal > piece.aim:  # the target has risen past the aim, and takes its place
            self._findings.settle(replace(piece, bounds=np.array([goal])))
        cut = self._above_goal(row).to_rows(self._box[:, None], found.free)[:, 0]
        cuts = cut if piece.cuts is None else np.vstack([cut, piece.cuts])[:_CUTS_KEPT]
        piece = replace(piece, box=self._shrunk(row), aim=goal, cuts=cuts)
        if again:
            self._findings.pieces.append(replace(piece, depth=piece.depth + 1))
        else:
            self._halve(piece, self._gains(row)[0] + _LIN * np.abs(found.linear.slopes[row[0]]))

    def _halve_in_groups(self, piece: Piece, rows: Indices) -> None:
        for group, gains in self._groups(piece, rows):
            part = piece.only(group)
            if self._settings.uses("shrinking"):
                part = replace(part, box=self._shrunk(rows[group]))
                if (part.box.radius < self._box.radius).any():
                    self._findings.settle(replace(part, bounds=self._found.goals[rows[group]]))
            self._halve(part, gains)

    def _groups(self, piece: Piece, rows: Indices) -> Iterator[tuple[Indices, Array]]:
        """Yield the objectives that want the same input halved, with their joint gains."""
        gains = self._gains(rows)
        gains /= gains.max(axis=1, keepdims=True, initial=1e-300)
        urgency = np.nan_to_num(1 - self._found.goals[rows] / piece.bounds, nan=1.0)
        left = np.arange(len(rows))
        while len(left):
            joint = urgency[left] @ gains[left]
            content = gains[left, joint.argmax()] >= _AGREEMENT * gains[left].max(axis=1)
            if len(self._found.free) <= _FEW_INPUTS or not content.any():
                content[:] = True
            yield left[content], joint
            left = left[~content]

    def _halve(self, piece: Piece, gains: Array) -> None:
        free = self._found.free
        if gains.any():  # by what is left of each width
            gains = gains * piece.box.radius[free] / (self._box.radius[free] + 1e-300)
        else:
            gains = piece.box.radius[free] / self._whole.radius[free]
        self._findings.pieces += piece.halves(int(free[gains.argmax()]))

    def _above_goal(self, rows: Indices) -> Halfspaces:
        """Return, for each objective, the half-space outside which it meets its goal."""
        linear = self._found.linear
        levels = np.nextafter(self._found.goals[rows] - linear.constant[rows], -np.inf)
        return Halfspaces(linear.slopes[rows, None], levels[:, None])

    def _shrunk(self, rows: Indices) -> Interval:
        """Return the box around all points where any of the objectives may miss its goal."""
        limits = self._above_goal(rows).extent()
        hull = Interval(limits.lower.min(axis=0), limits.upper.max(axis=0))
        return part_of(self._box[:, None], self._found.free, hull)[:, 0]
