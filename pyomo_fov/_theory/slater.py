"""Bound a strictly convex QP's solutions and multipliers, from points that meet it with room.

If `z` leaves `room[i]` in each row, the multipliers obey `room @ |y| <= cost(z) - least cost`.
That bound, with the least cost taken without constraints, is convex in `(z, x)`, and the room is
concave. So one such point for each vertex of the parameter set serves the whole set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_fov._bounds.enclosure import Interval
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.projection import nearest
from pyomo_fov._core.sets import Polyhedron
from pyomo_fov._core.vertices import TooManyVertices, Vertices
from pyomo_fov._problems.qp import QP

_LARGEST_CONDITION = 1e10
_PAD = 1.01  # covers the rounding of a factorisation of that condition
_LEAST_ROOM = 1e-6  # relative to the terms of a row, so that rounding is a millionth of it
_SHARES = 0.4 ** np.arange(1, 12)


@dataclass(frozen=True, eq=False)
class Room:
    """For every `x`, some `z` in `points` leaves this room, and is near the unconstrained optimum.

    Attributes:
        in_rows: Below each row's upper limit, then above each lower one, with bounds as rows.
        distance: In the norm of `P`, for which `T'PT = I`.
    """

    in_rows: Array
    points: Interval
    distance: float
    T: Array

    def ranges(self, rows: int) -> tuple[Interval, Interval]:
        """Return ranges for the solutions, and for the multipliers of the first rows."""
        reach = 2 * self.distance * np.linalg.norm(self.T, axis=1)
        upper, lower = (_PAD * self.distance**2 / 2 / self.in_rows).reshape(2, -1)[:, :rows]
        return Interval(self.points.lower - reach, self.points.upper + reach), Interval(
            -lower, upper
        )


def room_in(family: QP, parameters: Polyhedron, deadline: Deadline) -> Room | None:
    """Return None if the cost is not strictly convex, or if no room is found."""
    rows, values = family.bounds_as_rows(), np.linalg.eigvalsh(family.P)
    if not values[0] * _LARGEST_CONDITION > values[-1]:
        return None
    try:
        corners = Vertices.of(parameters).points.T
    except TooManyVertices:
        return None
    T = np.linalg.inv(np.linalg.cholesky(family.P)).T  # the cost is `|s|^2 / 2` at `free + T s`
    free = -T @ T.T @ np.c_[rows.q, rows.q_x] @ corners
    limits = np.vstack([np.c_[rows.u, rows.u_x], -np.c_[rows.l, rows.l_x]])
    used = np.isfinite(limits[:, 0])
    G, limits = np.vstack([rows.A, -rows.A])[used], limits[used]
    slack = limits @ corners - G @ free
    wanted = np.minimum(np.tile(rows.u - rows.l, 2)[used], np.abs(slack).max(axis=1))
    points = _with_room(G @ T, slack, np.abs(wanted), deadline)
    if points is None:
        return None

    z = free + T @ points
    room = np.full(len(used), np.inf)
    room[used] = (limits @ corners - G @ z).min(axis=1)
    terms = (np.abs(limits) @ np.abs(corners) + np.abs(G) @ np.abs(z)).max(axis=1)
    if not (room[used] > _LEAST_ROOM * terms).all():
        return None
    # `free` is off by its rounding, which the condition number magnifies.
    distance = np.linalg.norm(points, axis=0).max()
    distance = _PAD * distance + 1e-4 * np.linalg.norm(np.linalg.solve(T, free), axis=0).max()
    return Room(room, Interval(z.min(axis=1), z.max(axis=1)), float(distance), T)


def _with_room(G: Array, slack: Array, wanted: Array, deadline: Deadline) -> Array | None:
    """Return a short `s` with `G s <= slack - room` for each column, with the most room found."""
    scale = np.linalg.norm(G, axis=1, keepdims=True) + 1e-300
    unit = np.abs(slack / scale).max(where=slack < 0, initial=0.0) or 1.0
    for share in _SHARES:
        points = []
        for column in slack.T:
            rows = np.c_[(column - share * wanted) / unit, -G] / scale
            point = None if deadline.passed else nearest(rows, np.zeros(G.shape[1]))
            if point is None:
                break
            points.append(unit * point)
        else:
            return np.array(points).T
    return None
