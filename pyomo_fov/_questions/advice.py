"""What stands in the way of a proof, and what would help, in the terms of the user's QP."""

from __future__ import annotations

import numpy as np

from pyomo_fov._algorithms.catalogue import rebuild
from pyomo_fov._algorithms.method import Recipe
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._graph.problem import VerificationProblem
from pyomo_fov._graph.recording import Recording
from pyomo_fov._graph.replay import Runs
from pyomo_fov._milp.domain import domain_of
from pyomo_fov._problems.qp import QP, row_label
from pyomo_fov._theory.opening import opening_claims
from pyomo_fov._theory.theory import Theory
from pyomo_fov._witnesses.reached import Reached

_MULTIPLES = (3, 10, 30, 100), (1 / 3, 1 / 10, 1 / 30, 1 / 100)
_RUNS, _LOOKS = 4, (0.5, 0.8, 1.0)  # the slowest runs, at these shares of the needed K
_MOST_ITERATIONS_AGAIN = 3_000
_NEAR = 3  # a row this many residuals from a limit counts as active
_ROWS_NAMED = 12


def provable_setting(
    problem: VerificationProblem, tolerance: float, proved: float, deadline: Deadline
) -> str:
    """Name a rho for which the rate alone proves less than half of this K, if there is one."""
    origin = problem._origin
    if not isinstance(origin, Recipe) or "rho" not in origin.settings:
        return ""
    best, rho = proved, None
    for multiples in _MULTIPLES:
        for value in (float(f"{origin.settings['rho'] * multiple:.1g}") for multiple in multiples):
            try:
                recording = Recording(rebuild(problem, rho=value))
            except ProblemError:
                break
            domain = domain_of(problem, recording.opening)
            theory = Theory(recording, domain, np.inf, MAX_ITERATIONS, tolerance, deadline)
            if not theory.contracts:  # that depends on the rows, and not on rho
                return "" if rho is None else _suggestion(rho, best, proved)
            count = min(
                c.bound.meets(tolerance) for c in opening_claims(theory, deadline.share(0.1))
            )
            if not count < best:
                break
            best, rho = count, value
    return "" if rho is None else _suggestion(rho, best, proved)


def _suggestion(rho: float, count: float, proved: float) -> str:
    if 2 * count > proved:
        return ""
    return (
        f"With rho={rho:g}, K={int(count)} is proved at once, though the runs may be slower. "
        "`tune` with a tolerance compares values."
    )


def dependent_limits(recording: Recording, reached: Reached, needed: int) -> list[str]:
    """Say that the rows are dependent, and name some that a slow run has active together."""
    origin = recording.problem._origin
    if not (isinstance(origin, Recipe) and isinstance(origin.family, QP)):
        return []
    rows = origin.family.bounds_as_rows()
    limited = np.flatnonzero((np.isfinite(rows.l) | np.isfinite(rows.u)) & rows.A.any(axis=1))
    directions = rows.A / (np.linalg.norm(rows.A, axis=1, keepdims=True) + 1e-300)
    if len(limited) <= len(rows.q) and not len(_dependent(directions[limited])):
        return []
    lines = [
        f"The {len(limited)} limited rows on {len(rows.q)} variables are linearly dependent. Where "
        "such rows are active together, a run can drift for long at a level residual. Limits on "
        "inputs alone, or soft limits, avoid that."
    ]
    for active in _active_sets(recording, rows, reached, min(needed, _MOST_ITERATIONS_AGAIN)):
        active = np.intersect1d(active, limited)
        if len(together := active[_dependent(directions[active])]):
            names = ", ".join(
                row_label(rows, row).removeprefix("row ") for row in together[:_ROWS_NAMED]
            )
            more = f" and {len(together) - _ROWS_NAMED} more" * (len(together) > _ROWS_NAMED)
            return [
                *lines,
                f"In a slow run, these dependent rows are at their limits together: {names}{more}.",
            ]
    return lines


def _active_sets(recording: Recording, rows: QP, reached: Reached, needed: int) -> list[Indices]:
    points, found = reached.best_points(_RUNS, max(needed - 1, 1)), []
    runs, x = Runs(recording.script(needed), points), points[: recording.opening.parameter_size]
    l, u = rows.l[:, None] + rows.l_x @ x, rows.u[:, None] + rows.u_x @ x
    for share in _LOOKS:
        while runs.k < max(int(share * (needed - 1)), 1):
            norms = runs.advance()
        values = rows.A @ runs.state[: len(rows.q)]
        found += [
            np.flatnonzero(column)
            for column in (np.minimum(values - l, u - values) < _NEAR * norms).T
        ]
    return found[::-1]


def _dependent(rows: Array) -> Indices:
    """Return the rows that have a part in some vanishing combination."""
    if not len(rows):
        return np.zeros(0, dtype=int)
    left, values, _ = np.linalg.svd(rows)
    null = left[:, np.count_nonzero(values > 1e-9 * values[0]) :]
    return np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-7)
