"""The optimum of a strictly convex family, as a piecewise-affine function of the parameter.

An affine function of `x` is a matrix with a column for each entry of `(1, x)`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from pyomo_fov._core.arrays import EPSILON, Array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.sets import Polyhedron
from pyomo_fov._core.vertices import Vertices
from pyomo_fov._problems.forms import equality_rows
from pyomo_fov._problems.lasso import Lasso
from pyomo_fov._problems.qp import QP

_LARGEST_CONDITION = 1e10
_LEAST_SLACK = 1e-12
_ALLOWANCE = 1e3  # the error allowed for in the optimum, as a multiple of the slack in its rows


@dataclass(frozen=True, eq=False)
class Law:
    """Wherever `rows @ (1, x) <= slack`, the optimum is `z @ (1, x)`, to within `error`.

    The rows are the optimality conditions that holding the `active` limits leaves to be met.
    """

    active: tuple[int, ...]
    z: Array
    error: Array
    rows: Array
    slack: Array


class Optimum:
    """The family as: minimise `||s||` subject to `G s <= h(x)`, with `z = T s + c(x)`."""

    def __init__(self, family: QP | Lasso, parameters: Polyhedron) -> None:
        self._sizes = np.append(1.0, np.maximum(-parameters.lower, parameters.upper))
        form = _lasso_form(family) if isinstance(family, Lasso) else _qp_form(family)
        G, h, self._T, self._c, self._condition = form
        lengths = np.linalg.norm(G, axis=1)[:, None]
        self._G, self._h = G / lengths, h / lengths

    def law_at(self, x: Array) -> Law:
        """Solve the problem at `x`, and return the law of its active limits."""
        active = self._active(self._h @ np.append(1.0, x))
        G, h = self._G, self._h
        inverse = np.linalg.pinv(G[active], rcond=0.0)
        condition = self._condition + (np.linalg.cond(G[active]) if len(active) else 0.0)
        if len(active) > G.shape[1] or not condition < _LARGEST_CONDITION:
            raise ProblemError(
                f"the QP is infeasible or too ill-conditioned to solve at x = {x.tolist()}"
            )
        s, s_terms = inverse @ h[active], np.abs(inverse) @ np.abs(h[active]) @ self._sizes
        size = np.linalg.norm(s_terms)
        rows = np.vstack([np.delete(G @ s - h, active, axis=0), inverse.T @ s])
        limit_terms = size + np.delete(np.abs(h) @ self._sizes, active)
        terms = np.append(limit_terms, size * np.linalg.norm(inverse, axis=0))
        z_terms = size * np.linalg.norm(self._T, axis=1) + np.abs(self._c) @ self._sizes
        precision = max(_LEAST_SLACK, EPSILON * condition)
        error = _ALLOWANCE * precision * z_terms
        return Law(tuple(active), self._T @ s + self._c, error, rows, precision * terms)

    def laws(self, whole: Vertices) -> Iterator[Law]:
        """Yield laws, some more than once, until their regions cover the polytope.

        A cell gives up the part that its law holds on, and the rest becomes new cells. So no part
        is missed, whatever the degeneracy (Bemporad, Morari, Dua and Pistikopoulos, 2002).
        """
        rng, cells = np.random.default_rng(0), [whole]
        while cells:
            cell = cells.pop()
            law = self.law_at((rng.dirichlet(np.full(len(cell.points), 8.0)) @ cell.points)[1:])
            for row, slack in zip(law.rows, law.slack, strict=True):
                if (cell.points @ row > slack).any():
                    cells.append(cell.cut(-row, slack))
                    cell = cell.cut(row, slack)
            yield law

    def _active(self, h: Array) -> list[int]:
        """Find independent active limits by Lawson and Hanson's least-distance method."""
        if not (h < 0).any():
            return []
        system = np.vstack([self._G.T, h / h.min()])
        system /= np.linalg.norm(system, axis=0)
        goal = np.eye(len(system))[-1]
        return np.flatnonzero(optimize.nnls(system, goal, maxiter=50 * len(h))[0]).tolist()


def whitening(P: Array) -> tuple[Array, float]:
    """Return a `T` with `T'PT = I`, and the condition of `P` with the units taken out."""
    scale = np.where(P.diagonal() > 0, P.diagonal(), 1.0) ** -0.5
    curvatures, directions = np.linalg.eigh(scale[:, None] * P * scale)
    largest, least = curvatures.max(initial=1.0), curvatures.min(initial=1.0)
    if least * _LARGEST_CONDITION <= largest:
        raise ProblemError(
            "the optimum may not be unique, so there is no distance to it: the cost is not "
            "strictly convex where the equalities hold, or too nearly flat"
        )
    return scale[:, None] * directions / np.sqrt(curvatures), largest / least


def _qp_form(family: QP) -> tuple[Array, Array, Array, Array, float]:
    """Solve the equalities, and complete the square in what they leave free."""
    rows = family.bounds_as_rows()
    lower, upper = np.column_stack([rows.l, rows.l_x]), np.column_stack([rows.u, rows.u_x])
    equal = equality_rows(rows) & rows.A.any(axis=1)
    units = np.where(rows.P.diagonal() > 0, rows.P.diagonal(), 1.0) ** -0.5
    A, P = rows.A * units, units[:, None] * rows.P * units
    lengths = np.linalg.norm(A[equal], axis=1)[:, None]
    left, values, right = linalg.svd(A[equal] / lengths)
    rank = np.count_nonzero(values > len(P) * EPSILON)
    particular = (right[:rank].T / values[:rank]) @ left[:, :rank].T @ (upper[equal] / lengths)
    free = right[rank:].T
    reduced = free.T @ P @ free
    # Rounding can leave a flat direction with a tiny curvature, which must not pass for a real one.
    flat = reduced.diagonal() * _LARGEST_CONDITION < np.abs(P).max()
    T, condition = whitening(np.where(flat | flat[:, None], 0.0, reduced))
    T = free @ T
    q = units[:, None] * np.column_stack([rows.q, rows.q_x])
    c = particular - T @ T.T @ (q + P @ particular)

    # A row that the equalities fix limits only x, and the caller has checked feasibility.
    moves = np.linalg.norm(A @ free, axis=1) > len(P) * 8 * EPSILON * np.linalg.norm(A, axis=1)
    has_u, has_l = (np.isfinite(side) & moves & ~equal for side in (rows.u, rows.l))
    G = np.vstack([A[has_u], -A[has_l]])
    h = np.vstack([upper[has_u], -lower[has_l]]) - G @ c
    condition += values[0] / values[rank - 1] if rank else 0.0
    return G @ T, h, units[:, None] * T, units[:, None] * c, condition


def _lasso_form(family: Lasso) -> tuple[Array, Array, Array, Array, float]:
    """Use the dual: the fit `Dz` is the shortest one with `|D'(x - Dz)| <= lam`."""
    D, n = family.D, family.D.shape[1]
    T, condition = whitening(D.T @ D)
    G, h = D.T @ (D @ T), np.column_stack([np.zeros(n), D.T])
    h = np.vstack([h, -h])
    h[:, 0] = family.lam
    return np.vstack([G, -G]), h, T, np.zeros((n, 1 + len(D))), condition
