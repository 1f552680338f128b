"""Write a residual as a matrix times the change in the state, where it is one."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyomo_fov._core.arrays import Array
from pyomo_fov._graph.graph import AffineMap, Stage


def factored_residual(stage: Stage, state_signals: slice) -> tuple[AffineMap, AffineMap]:
    """Fit `residual = matrix @ (new state - old state)`, and bound what the fit leaves over.

    Any matrix is valid. For a residual that is no function of the change, the leftover is large.
    """
    movement, residual = stage.state.dense().copy(), stage.residual.dense()
    movement[:, state_signals] -= np.eye(len(movement))
    columns = 1 / _or_one(np.abs(movement).max(axis=0))
    rows = 1 / _or_one(np.abs(movement * columns).max(axis=1))
    scaled = (rows[:, None] * movement * columns).T
    fit = linalg.lstsq(scaled, (residual * columns).T, cond=1e-12, lapack_driver="gelsy")[0].T
    fit[np.abs(fit) < 1e-14 * np.abs(fit).max(axis=1, keepdims=True)] = 0.0
    matrix = fit * rows
    exact = AffineMap(matrix, np.zeros_like(matrix))
    leftover = np.abs(residual - matrix @ movement) + exact.error @ np.abs(movement)
    leftover += stage.residual.error + np.abs(matrix) @ stage.state.error
    return exact, AffineMap(2 * leftover, np.zeros_like(leftover))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
