"""A polytope cut into cells, each kept as its vertices."""

from collections import defaultdict
from itertools import combinations, product

import numpy as np

from tests.extended_precision import restore_precision

Real = np.longdouble  # 2,048 times finer than a float on x86, and never coarser
ROUNDING = float(np.finfo(Real).eps)
_MOST_POINTS = 40_000


class TooManyCells(Exception):
    pass


class EmptySet(Exception):
    """In extended precision, the rounded rows of a thin set can leave no point."""


class Cells:
    """Starts as a box. Every later point lies between two earlier ones of the same cell.

    A function that is affine on each cell is therefore known by its values at the points, and
    `extended` brings such a table of values up to date.

    A cell maps each vertex to the facets through it. A vertex that lies on a cut counts as below
    it, so each is on as many facets as the box has dimensions, and two vertices that share all but
    one of theirs are the ends of an edge.
    """

    def __init__(self, lower, upper):
        restore_precision()
        free = np.flatnonzero(lower < upper)
        corners = list(product((0, 1), repeat=len(free)))
        self.corners = np.tile(np.asarray(lower, Real)[:, None], len(corners))
        self.corners[free] = np.where(np.array(corners).T, upper[free, None], lower[free, None])
        self.count = len(corners)
        self._cells = [{i: tuple(enumerate(corner)) for i, corner in enumerate(corners)}]
        self._history = []

    @property
    def vertices(self):
        return sorted(set().union(*self._cells))

    def extended(self, table):
        """Add columns for the points made since the table was."""
        for first, ends, other_ends, shares in self._history:
            if first == table.shape[1]:
                a, b = table[:, ends], table[:, other_ends]
                table = np.hstack([table, np.where(a == b, a, a + shares * (b - a))])
        return table

    def split(self, heights, noise):
        """Cut each cell on which an affine function has both signs, beyond its noise."""
        above, below = (set(np.flatnonzero(h > noise).tolist()) for h in (heights, -heights))
        if above and below:
            cells, made = [], {}
            for cell in self._cells:
                if above.isdisjoint(cell) or below.isdisjoint(cell):
                    cells.append(cell)
                else:
                    low, face, high = self._cut(cell, heights, made)
                    cells += [low | face, high | face]
            self._commit(cells, made, heights)

    def restrict(self, heights, equal):
        """Before any split, keep the part where an affine function is at most 0, or equal to 0."""
        (cell,), made = self._cells, {}
        if not (heights[list(cell)] > 0).any():
            if not (equal and heights[list(cell)].any()):
                return
            heights = -heights
        low, face, _ = self._cut(cell, heights, made)
        if not face:
            raise EmptySet
        self._commit([face if equal else low | face], made, heights)

    def _cut(self, cell, heights, made):
        low, face, high, edges = {}, {}, {}, defaultdict(lambda: ([], []))
        for vertex, facets in cell.items():
            is_high = bool(heights[vertex] > 0)
            (high if is_high else low)[vertex] = facets
            for edge in combinations(facets, len(facets) - 1):
                edges[edge][is_high].append(vertex)
        for edge, sides in edges.items():
            for ends in product(*sides):
                face[made.setdefault(ends, self.count + len(made))] = (*edge, self.count)
                if self.count + len(made) > _MOST_POINTS:  # one degenerate cut can make millions
                    raise TooManyCells
        return low, face, high

    def _commit(self, cells, made, heights):
        if made:
            low, high = np.array(list(made)).T
            shares = heights[low] / (heights[low] - heights[high])
            self._history.append((self.count, low, high, shares))
        self._cells, self.count = cells, self.count + len(made)
