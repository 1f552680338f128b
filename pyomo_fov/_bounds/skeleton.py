"""The vertices and edges of a box that is being cut into cells.

Neighbouring cells share their vertices, so there are about as many vertices as cells, and the
cells themselves are never listed. A vertex, edge or face is known by its *key*: the sum over all
cuts of the cut's random number, times +1, 0 or -1 for the side that it lies on. The idea of cutting
edges alone is Berzins's (2023, "Polyhedral complex extraction from ReLU networks").
"""

from __future__ import annotations

import copy

import numpy as np
from numpy.typing import NDArray

from pyomo_fov._core.arrays import Array, Indices, Mask

Keys = NDArray[np.int64]  # sums wrap around


class DegenerateCut(Exception):
    """Rounding put the vertices of a face on sides that no plane could."""


class Skeleton:
    """`values` has a column for each vertex. A new vertex interpolates those of its edge.

    It starts as the unit cube: vertex `v` has coordinate `i` equal to bit `i` of `v`.
    """

    def __init__(self, dimension: int, values: Array, rng: np.random.Generator) -> None:
        self._rng = rng
        self._values, self.size = values, 2**dimension
        bits = cube_corners(dimension).T
        walls = np.array([self._new_key(wall=True) for _ in range(2 * dimension)], dtype=np.int64)
        walls, axes = walls.reshape(dimension, 2), np.arange(dimension)
        touched = walls[axes, bits]
        self._keys: Keys = walls.sum() - touched.sum(axis=1)
        starts, axis = np.nonzero(bits == 0)
        self._ends: Indices = np.array([starts, starts + (1 << axis)])
        # An edge's key is its first end's plus this, whatever cuts come later.
        self._key_offsets: Keys = walls[axis, 0]
        # The cuts and walls that each edge lies in.
        others = axes != axis[:, None]
        self._planes: Keys = touched[starts][others].reshape(len(axis), max(dimension - 1, 0))

    @property
    def values(self) -> Array:
        return self._values[:, : self.size]

    def cut(self, heights: Array) -> None:
        """Cut every cell where `heights`, which is affine on each, passes through zero."""
        self._cut(heights > 0, heights, self._new_key(wall=False))

    def crossings(self, above: Mask) -> int:
        """Count the edges that have one end above."""
        return int(np.count_nonzero(np.not_equal(*above.take(self._ends))))

    def trim(self, heights: Array) -> None:
        """Keep only the part where `heights` is positive."""
        self._keep(heights > 0, heights)

    def split_off(self, heights: Array) -> Skeleton:
        """Keep the part where `heights` is positive, and return the rest."""
        rest = copy.copy(self)
        rest._values, rest._ends = self.values.copy(), self._ends.copy()
        self._keep(heights > 0, heights)
        rest._keep(heights <= 0, heights)
        return rest

    def _keep(self, inside: Mask, heights: Array) -> None:
        self._cut(inside, heights, self._new_key(wall=True))
        kept = np.append(inside, np.ones(self.size - len(inside), dtype=bool))
        edges = kept[self._ends].all(axis=0)
        self._ends = (np.cumsum(kept) - 1)[self._ends[:, edges]]
        self._key_offsets, self._planes = self._key_offsets[edges], self._planes[edges]
        self._values, self._keys = self.values.compress(kept, axis=1), self._keys[kept]
        self.size = len(self._keys)

    def _cut(self, above: Mask, heights: Array, key: np.int64) -> None:
        sides = above.take(self._ends)
        crossed = np.flatnonzero(sides[0] != sides[1])
        if not len(crossed):
            return
        first, second = self._ends[:, crossed]
        edge_keys = self._keys[first] + self._key_offsets[crossed]
        planes, fresh = self._planes[crossed], self.size + np.arange(len(crossed))
        left, right, slot, face_offsets = _pair_by_face(edge_keys, planes)
        chord_planes = planes[left]
        chord_planes[np.arange(len(left)), slot] = key

        # A crossed edge keeps its first half. Then come the second halves, and the new chords.
        self._ends[1, crossed] = fresh
        self._ends = np.hstack([self._ends, [second, fresh], [fresh[left], fresh[right]]])
        offsets = self._key_offsets, edge_keys - self._keys[second], face_offsets
        self._key_offsets = np.concatenate(offsets)
        self._planes = np.vstack([self._planes, planes, chord_planes])
        self._keys = np.concatenate([self._keys + np.where(above, key, -key), edge_keys])
        start, end = self._values.take(first, axis=1), self._values.take(second, axis=1)
        self._append(start + (end - start) * (heights[first] / (heights[first] - heights[second])))

    def _append(self, columns: Array) -> None:
        size = self.size + columns.shape[1]
        if size > self._values.shape[1]:
            grown = np.empty((len(columns), 2 * size))
            grown[:, : self.size] = self.values
            self._values = grown
        self._values[:, self.size : size], self.size = columns, size

    def _new_key(self, *, wall: bool) -> np.int64:
        """A wall's key is odd. It has cells on its positive side only."""
        return np.int64(2 * int(self._rng.integers(2**62)) + wall)


def cube_corners(dimension: int) -> Indices:
    """Return the corners of the unit cube as columns, in the order that a skeleton starts with."""
    return (np.arange(2**dimension) >> np.arange(dimension)[:, None]) & 1


def _pair_by_face(edge_keys: Keys, planes: Keys) -> tuple[Indices, Indices, Indices, Keys]:
    """Match up the crossed edges: a cut enters each face by one and leaves by one other.

    Stepping off one of an edge's planes, to either side, leads into a face. Return the two edges
    of each face, and for the first the plane stepped off and the change of key.
    """
    steps = np.stack([planes, -planes])
    side, edge, slot = np.nonzero(np.stack([np.ones(planes.shape, dtype=bool), planes % 2 == 0]))
    offsets = steps[side, edge, slot]
    faces = edge_keys[edge] + offsets
    order = np.argsort(faces)
    left, right = order[::2], order[1::2]
    if not np.array_equal(faces[left], faces[right]) or not np.diff(faces[left]).all():
        raise DegenerateCut
    return edge[left], edge[right], slot[left], offsets[left]
