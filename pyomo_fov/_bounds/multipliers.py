"""Find good multipliers for a chain, by a primal-dual interior-point method.

The semidefinite programme has one constraint for each multiplier, and each is of rank two. That
makes the Newton system a few entrywise products, where a general solver would take minutes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from pyomo_fov._bounds.chain import Chain
from pyomo_fov._core.arrays import Array
from pyomo_fov._core.deadline import Deadline

USUAL_STEPS = 42
_MOST_STEPS = 70
_FIRST_SIZE = 3.0  # of the primal matrix; a start that is too small crawls along the boundary
_TO_BOUNDARY = 0.9
_GAP = 0.03


def work_of(variables: int, constraints: int) -> float:
    """Count the floating-point operations of one step."""
    return 8.0 * constraints**2 * variables + constraints**3 / 3 + 30.0 * variables**3


def better_multipliers(chain: Chain, first: Array, goal: float, deadline: Deadline) -> Array:
    """Improve on multipliers until the bound meets the goal or its limit, or the time is up."""
    best, least = first, chain.value(first)
    if not max(goal, 0.0) < least < np.inf:
        return best
    left, right, objective = chain.written_out(first)
    try:
        for ratios in _steps(left * (first / least)[:, None], right, objective / least):
            if (value := chain.value(first * ratios)) < least:
                best, least = first * ratios, value
            if least <= goal or deadline.passed:
                break
    except (np.linalg.LinAlgError, ValueError):  # rounding has ended the progress
        pass
    return best


def _steps(left: Array, right: Array, objective: Array) -> Iterator[Array]:
    """Minimise `t` such that `S = t e e' - objective - sum of y[j] left[j] right[j]'` is definite.

    Yield each `y`, which starts at 1. `t` is treated as one more of them. The directions are those
    of Helmberg, Kojima and Monteiro, with Mehrotra's correction.
    """
    one = np.eye(1, len(objective))
    A, B, cost = np.vstack([left, -one]), np.vstack([right, one]), np.append(0 * left[:, 0], 1.0)
    y, X = np.append(np.ones(len(left)), 10.0), _FIRST_SIZE * np.eye(len(objective))
    s = _FIRST_SIZE * (np.linalg.norm(A, axis=1) * np.linalg.norm(B, axis=1) + 1e-6)
    for _ in range(_MOST_STEPS):
        S = -objective - _symmetric((A.T * y) @ B)
        point = _Point(A, B, cost, X, S, s, y)
        dX, dS, ds, dy = point.direction(0.0, 0.0, 0.0)
        primal, dual = point.lengths(dX, dS, ds, dy, 1.0)
        gap = np.sum(X * S) + s @ y
        reached = np.sum((X + primal * dX) * (S + dual * dS)) + (s + primal * ds) @ (y + dual * dy)
        centre = max((reached / gap) ** 2, 0.05) * gap / (len(X) + len(y))
        dX, dS, ds, dy = point.direction(centre, _symmetric(dX @ dS @ point.inverse), ds * dy / y)
        primal, dual = point.lengths(dX, dS, ds, dy, _TO_BOUNDARY)
        X, s, y = X + primal * dX, s + primal * ds, y + dual * dy
        yield y[:-1]
        if gap < _GAP * y[-1] and primal > 0.5:
            return


class _Point:
    """The Newton system at one primal `(X, s)` and dual `(S, y)`."""

    def __init__(
        self, A: Array, B: Array, cost: Array, X: Array, S: Array, s: Array, y: Array
    ) -> None:
        self._A, self._B, self._cost, self._X, self._s, self._y = A, B, cost, X, s, y
        root = np.linalg.cholesky(X)
        self._backs = [
            linalg.lapack.dtrtri(each, lower=True)[0] for each in (root, np.linalg.cholesky(S))
        ]
        self.inverse = self._backs[1].T @ self._backs[1]
        AX, BX, AS, BS = A @ root, B @ root, A @ self._backs[1].T, B @ self._backs[1].T
        system = (AX @ BX.T) * (BS @ AS.T)
        system = system + system.T
        system += (AX @ AX.T) * (BS @ BS.T)
        system += (BX @ BX.T) * (AS @ AS.T)
        system[np.diag_indices(len(y))] += 4 * s / y
        self._factors = linalg.cho_factor(system.T, overwrite_a=True, check_finite=False)

    def direction(
        self, centre: float, of_X: Array | float, of_s: Array | float
    ) -> tuple[Array, ...]:
        X, s = centre * self.inverse - of_X, centre / self._y - of_s
        excess = self._cost + ((self._A @ X) * self._B).sum(axis=1) - s
        dy = -4 * linalg.cho_solve(self._factors, excess, check_finite=False)
        dS = -_symmetric((self._A.T * dy) @ self._B)
        dX = X - self._X - _symmetric(self._X @ dS @ self.inverse)
        return dX, dS, s - self._s - self._s / self._y * dy, dy

    def lengths(self, dX: Array, dS: Array, ds: Array, dy: Array, share: float) -> list[float]:
        """Return how far the primal and the dual can go, up to 1."""
        found = []
        for back, matrix, ratios in zip(
            self._backs, (dX, dS), (ds / self._s, dy / self._y), strict=True
        ):
            least = linalg.eigvalsh(back @ matrix @ back.T, subset_by_index=[0, 0])[0]
            found.append(share / max(-least, -ratios.min(), share))
        return found


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
