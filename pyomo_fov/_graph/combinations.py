"""Many inputs that act only through a few combinations of them are a few inputs.

Write a point of the box as `centre + radius * e`, with `e` in the unit box. If every map reads `e`
only through `basis @ e`, those combinations can take its place. They fill a zonotope. What a map
reads besides, if only by rounding, is added to its error, so the new graph holds every real run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations

import numpy as np
from scipy import optimize

from pyomo_fov._core.arrays import TINY, Array
from pyomo_fov._core.margins import PAD, UNDERFLOW, rounded_up, sum_error
from pyomo_fov._core.sets.polyhedron import Polyhedron
from pyomo_fov._graph.affine_map import AffineMap
from pyomo_fov._graph.graph import Graph, Layer, Stage

_NEGLIGIBLE = 1e-13  # a singular value, relative to the largest
_MOST_FACES = {1: 2, 2: 3_000, 3: 3_000, 4: 500}  # with more, the inputs themselves do better


@dataclass(frozen=True, eq=False)
class Combinations:
    """The inputs of `graph` are `basis @ e`."""

    graph: Graph
    basis: Array
    centre: Array
    radius: Array

    def lifted(self, points: Array) -> Array:
        """Return for each column a point of the box whose combinations come nearest to it."""
        found = [optimize.lsq_linear(self.basis, each, (-1, 1), "bvls").x for each in points.T]
        units = np.reshape(found, (-1, len(self.centre)))
        return (self.centre + self.radius * units).T


def combinations_of(graph: Graph, centre: Array, radius: Array, most: int) -> Combinations | None:
    """Return the graph in `most` combinations or fewer, if those are fewer than its free inputs."""
    if not graph.inputs.is_box or np.count_nonzero(radius) <= most:
        return None
    basis = _basis(graph, radius, most)
    zonotope = None if basis is None else _zonotope(basis)
    if basis is None or zonotope is None:
        return None
    rewritten = partial(_rewritten, basis, centre, radius)
    in_a_stage = cache(partial(rewritten, graph.parameter_size))

    @cache
    def layer_of(layer: Layer) -> Layer:
        return Layer(in_a_stage(layer.argument), layer.function)

    @cache
    def stage_of(stage: Stage) -> Stage:
        maps = in_a_stage(stage.state), in_a_stage(stage.residual)
        return Stage(tuple(map(layer_of, stage.layers)), *maps, stage.projections)

    smaller = replace(
        graph,
        inputs=zonotope,
        parameter_size=len(basis),
        start=rewritten(len(centre), graph.start),
        stages=tuple(map(stage_of, graph.stages)),
        lead_in=graph.lead_in and stage_of(graph.lead_in),
    )
    return Combinations(smaller, basis, centre, radius)


def _basis(graph: Graph, radius: Array, most: int) -> Array | None:
    """Find the rows' span from a few random sums of them. No bound rests on it."""
    rng = np.random.default_rng(0)
    sums = np.zeros((most + 1, len(radius)))
    for affine, count in _readers(graph):
        rows = affine.dense()[:, 1 : 1 + count] * radius[:count]
        rows /= np.abs(rows).max(axis=1, keepdims=True, initial=TINY)
        sums[:, :count] += rng.normal(size=(len(sums), len(rows))) @ rows
        if not np.isfinite(sums).all():
            return None
        _, values, vectors = np.linalg.svd(sums, full_matrices=False)
        basis = vectors[values > _NEGLIGIBLE * values[0]]
        if len(basis) > most:
            return None
    return basis * sums.any(axis=0) if len(basis) else None


def _readers(graph: Graph) -> Iterator[tuple[AffineMap, int]]:
    """Yield each map once, with how many of the inputs it reads."""
    yield graph.start, graph.inputs.size
    for affine in dict.fromkeys(each for stage in graph.stages for each in stage.maps):
        yield affine, graph.parameter_size


def _zonotope(basis: Array) -> Polyhedron | None:
    """Each face is parallel to all but one dimension's worth of columns. Any normal is valid."""
    size = len(basis)
    columns = basis.T[basis.any(axis=0)]
    if 2 * math.comb(len(columns), size - 1) > _MOST_FACES.get(size, 0):
        return None
    reach = rounded_up(np.abs(basis).sum(axis=1), len(columns) + 1)
    if size == 1:
        return Polyhedron(lower=-reach, upper=reach)
    spans = columns[np.array(list(combinations(range(len(columns)), size - 1)))]
    normals = np.linalg.svd(spans)[2][:, -1]
    rounding = sum_error(size + len(columns)) * np.abs(normals) @ reach
    limits = np.abs(normals @ basis).sum(axis=1) + rounding
    return Polyhedron(np.r_[normals, -normals], np.tile(limits, 2), lower=-reach, upper=reach)


def _rewritten(
    basis: Array, centre: Array, radius: Array, count: int, affine: AffineMap
) -> AffineMap:
    """Put the combinations in place of the first `count` inputs, which are those that it reads."""
    matrix, error = affine.with_error()
    own = slice(1, 1 + count)
    of_inputs = np.pad(matrix[:, own], ((0, 0), (0, len(centre) - count)))
    scaled = of_inputs * radius
    weights = scaled @ basis.T
    misfit = np.abs(scaled - weights @ basis).sum(axis=1)
    magnitude = np.abs(centre) + radius
    terms = np.abs(matrix[:, 0]) + np.abs(of_inputs) @ magnitude
    terms += np.abs(weights) @ np.abs(basis).sum(axis=1)
    lost = misfit + sum_error(len(centre) + len(basis), then=2) * terms + UNDERFLOW * scaled.any(1)
    constant_error = PAD * (error[:, 0] + error[:, own] @ magnitude[:count] + lost)
    rewritten = AffineMap(
        np.c_[matrix[:, 0] + of_inputs @ centre, weights, matrix[:, own.stop :]],
        np.c_[constant_error, 0 * weights, error[:, own.stop :]],
    )
    rewritten.of_device = affine.of_device
    return rewritten
