"""Bounds from LPs that do not rest on the solver's accuracy."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_fov._core.arrays import EPSILON, Array
from pyomo_fov._milp.forms import Forms
from pyomo_fov._milp.persistent_lp import PersistentLp
from pyomo_fov._milp.program import Program

_ROWS_BETWEEN_CLOCK_CHECKS = 200


class Relaxation:
    """The LP relaxation of a program. It follows the program as that grows."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._lp = PersistentLp()
        self._constraints: list[object] = []
        self._transposed = sparse.csc_array((0, 0))
        self._limits = np.zeros((2, 0))
        self._aim = np.zeros(0, dtype=np.intp)

    @property
    def work(self) -> int:
        """LPs and simplex iterations so far."""
        return self._lp.work

    def maximize(self, objectives: Forms, i: int) -> tuple[float, Array | None]:
        """Return a proved upper bound on entry `i`, and the variables' values at the optimum.

        If the LP is not solved, the bound is that of the variables' box and there are no values.
        """
        program = self._program
        box_bound, spread = float(objectives.range[1][i]), objectives.spread[i]
        if not np.isfinite(box_bound):
            return np.inf, None
        weights = np.zeros(len(program.variables))
        weights[: objectives.matrix.shape[1]] = objectives.matrix[i]
        if not program.relaxation:
            return box_bound, np.sign(weights)
        if not (spread and self._catch_up()):
            return box_bound, None
        if np.count_nonzero(weights[self._aim]) < np.count_nonzero(weights):
            self._aim = np.flatnonzero(objectives.matrix.any(axis=0))
            self._lp.aim_at([program.variables[j] for j in self._aim])
        scale = np.abs(weights).max()
        solution = self._lp.maximize((weights[self._aim] / scale).tolist(), program.deadline)
        if solution is None:
            return box_bound, None
        values, duals = solution
        multipliers = scale * np.array([duals[constraint] for constraint in self._constraints])
        bound = objectives.constant[i] + objectives.slack[i] + self._certify(weights, multipliers)
        point = np.array([values.get(variable, 0.0) for variable in program.variables])
        return float(np.fmin(bound, box_bound)), point

    def _certify(self, weights: Array, multipliers: Array) -> float:
        """Bound `weights @ v` by `y @ (A v) + (weights - A'y) @ v`, which holds for any `y`.

        This is the safe bound of Neumaier and Shcherbina, with its own rounding added.
        """
        limits = np.where(multipliers > 0, self._limits[1], self._limits[0])
        used = np.flatnonzero(np.isfinite(limits) & (multipliers != 0))
        y, rows = multipliers[used], self._transposed[:, used]
        reduced = weights.copy()
        reduced[: rows.shape[0]] -= rows @ y
        terms = np.abs(y) @ np.abs(limits[used]) + (abs(rows) @ np.abs(y)).sum()
        leftover = np.abs(reduced).sum()
        rounding = (len(y) + 4) * (terms + np.abs(weights).sum()) + len(reduced) * leftover
        return float(y @ limits[used] + leftover + EPSILON * rounding)

    def _catch_up(self) -> bool:
        """Hand the solver the rows that are new. Say whether there was time for it."""
        program = self._program
        while not program.deadline.passed:
            done = len(self._constraints)
            new = program.relaxation[done : done + _ROWS_BETWEEN_CLOCK_CHECKS]
            if not new:
                return True
            rows, constraints = zip(*new, strict=True)
            self._lp.add_rows(constraints)
            self._constraints += constraints
            columns, coefficients, *limits = zip(*rows, strict=True)
            starts = np.cumsum([0, *map(len, columns)])
            added = sparse.csc_array(
                (np.concatenate(coefficients), np.concatenate(columns), starts),
                shape=(len(program.variables), len(rows)),
            )
            self._transposed.resize((len(program.variables), done))
            self._transposed = sparse.hstack([self._transposed, added], format="csc")
            self._limits = np.hstack([self._limits, limits])
        return False
