"""Find the cuts that bound the multipliers on one box: rule 3 of docs/proofs/checker.md.

With the anchor `a`, a point `w` that leaves some group of rows the slack `t` at a vertex `v` bounds
the sum of that group's multipliers by `(a'b(v) + w'Gw / 4) / t`. One group gives the 1-norm, and
several come nearer to the 2-norm.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy

from pyomo_fov._core.arrays import TINY, Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._problems.optima import QpSolver
from pyomo_fov._questions.proof.floats import SlackSides

_GROUPS = (2, 4, 8, 16)
_ROUNDS = 8
_NEAR_THE_BEST = 0.05
_OF_OTHER_ROWS = 0.01  # of the slack, since the solver may miss a limit by its tolerance
_FOR_THE_CHECKER = 1 + 1e-6  # it compares strictly, and on the exact matrices
_NOISE = 1e-12  # of a slack's terms
_LEAST_BOUND = 1e-12


@dataclass(frozen=True, eq=False)
class Vertex:
    """A row of `points` and an entry of `bounds` for each cut. A bound that failed is infinite."""

    points: Array
    bounds: Array
    total: float


def corners_of(lower: Array, upper: Array) -> Array:
    """List the vertices in the checker's order."""
    ends = (sorted({low, high}) for low, high in zip(lower, upper, strict=True))
    return np.array(list(itertools.product(*ends)))


class Cuts:
    """They aim at a low *total*: the 2-norm, plus `of_largest` times the largest entry."""

    def __init__(self, sides: SlackSides, of_largest: float = 0.0) -> None:
        self._of_largest = of_largest
        self._sides = sides
        self._solver = QpSolver(np.eye(sides.root.shape[1]), sides.root)

    def total_of(self, entries: Array) -> float:
        return math.hypot(*entries) + float(np.nan_to_num(np.abs(entries).max())) * self._of_largest

    def multipliers(self, points: Array, margins: Array | float = 0.0) -> Array:
        """Return a column for each row of `points`, with NaN where the QP is infeasible."""
        lower, upper = self._sides.limits(points)
        return self._solve(lower + margins, upper - margins)

    def at_vertices(
        self, corners: Array, anchor: Array, aim: float, deadline: Deadline
    ) -> list[Vertex]:
        """Give each vertex one cut, and the worst more, until their totals come down to `aim`."""
        lower, upper = self._sides.limits(corners)
        levels = anchor[anchor > 0] @ upper[anchor > 0] + anchor[anchor < 0] @ lower[anchor < 0]
        pull = (self._sides.G @ anchor)[:, None]
        lower = lower - pull
        upper = upper - pull
        first = max(np.abs(anchor).max(), aim / 10) * np.median(self._sides.G.diagonal()) / 10
        slacks = np.full(len(corners), first)
        of_one = 1 + self._of_largest
        everything = np.ones(lower.shape)
        points, bounds = self._best(lower, upper, levels, everything, slacks, aim / of_one)
        vertices = [
            Vertex(points[None, :, j], bounds[j, None], of_one * bounds[j])
            for j in range(len(corners))
        ]
        for j in np.argsort(-bounds).tolist():
            if not aim < of_one * bounds[j] < np.inf or deadline.passed:
                break
            for count in _GROUPS:
                if vertices[j].total <= aim or count > len(lower):
                    break
                groups = self._groups(points[:, j], count)
                same = np.full(groups.shape[1], j)
                data = lower[:, same], upper[:, same], levels[same], groups, slacks[same]
                found, each = self._best(*data, aim / self.total_of(np.ones(count)))
                if self.total_of(each) < vertices[j].total:
                    vertices[j] = Vertex(found.T, each, self.total_of(each))
            aim = max(aim, vertices[j].total)  # the others need be no better
        return vertices

    def _best(
        self, lower: Array, upper: Array, levels: Array, groups: Array, slacks: Array, aim: float
    ) -> tuple[Array, Array]:
        """For each column, bisect for the slack with the least bound. `slacks` is updated."""
        G = self._sides.G
        shares = np.maximum(groups, _OF_OTHER_ROWS)
        most = 0.499 * ((upper - lower) / shares).min(axis=0)
        slacks[:] = np.minimum(slacks, most)
        too_small = np.zeros(len(levels))
        too_large = np.full(len(levels), np.inf)
        points = np.zeros(lower.shape)
        bounds = np.full(len(levels), np.inf)
        left = np.flatnonzero(most > 0)
        for round_ in range(3 * _ROUNDS):
            t = slacks[left]
            w = self._solve(
                lower[:, left] + t * shares[:, left], upper[:, left] - t * shares[:, left]
            )
            pull = G @ w
            room = np.minimum(upper[:, left] + pull, -pull - lower[:, left])
            room -= _NOISE * (np.abs(G) @ np.abs(w) + t)
            budget = levels[left] + (w * pull).sum(axis=0) / 4
            budget += _NOISE * (np.abs(levels[left]) + np.abs(w * pull).sum(axis=0))
            least = np.where(groups[:, left] > 0, room, np.inf).min(axis=0)
            found = np.maximum(_FOR_THE_CHECKER * budget / np.maximum(least, TINY), _LEAST_BOUND)
            is_better = (room.min(axis=0) > 0) & (found < bounds[left])
            bounds[left[is_better]] = found[is_better]
            points[:, left[is_better]] = w[:, is_better]

            # At the best slack, the bound is the group's share of `w / 2`.
            ratio = (groups[:, left] * np.abs(w)).sum(axis=0) / 2 / found
            too_small[left] = np.where(ratio < 1, t, too_small[left])
            too_large[left] = np.where(ratio < 1, too_large[left], t)
            middle = np.sqrt(too_small[left] * np.minimum(too_large[left], 16 * t))
            slacks[left] = np.minimum(np.where(middle > 0, middle, t / 4), most[left])
            is_done = (
                (bounds[left] <= aim) | (abs(ratio - 1) < _NEAR_THE_BEST) | (slacks[left] == t)
            )
            is_done |= round_ >= _ROUNDS
            left = left[~is_done | np.isinf(bounds[left])]
            if not len(left):
                break
        return points, bounds

    def _solve(self, lower: Array, upper: Array) -> Array:
        no_cost = np.zeros((self._sides.root.shape[1], lower.shape[1]))
        return self._solver.solve(no_cost, lower, upper)[1]

    def _groups(self, w: Array, count: int) -> Array:
        """Divide the rows into groups with equal shares of `w`, each as a column of 0 and 1."""
        masses = np.abs(w[self._order])
        masses += masses.mean() / 10 + TINY
        labels = np.empty(len(w), dtype=int)
        labels[self._order] = count * (np.cumsum(masses) - masses / 2) / masses.sum()
        return np.asarray(labels[:, None] == np.unique(labels), dtype=float)

    @cached_property
    def _order(self) -> Indices:
        """Rows that are nearly parallel can stand in for each other, so they should share a cut."""
        lengths = np.linalg.norm(self._sides.root, axis=1, keepdims=True)
        units = self._sides.root / np.maximum(lengths, TINY)
        apart = (1 - np.abs(units @ units.T)).clip(0)[np.triu_indices(len(units), 1)]
        tree = hierarchy.linkage(apart, "average", optimal_ordering=True)
        return np.asarray(hierarchy.leaves_list(tree))
