"""What stands in the way of a proof, and what would help, in the terms of the user's QP."""

from __future__ import annotations

import math

import numpy as np

from pyomo_fov._algorithms.catalogue import rebuild
from pyomo_fov._algorithms.method import Recipe
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_ITERATIONS
from pyomo_fov._graph.replay import Runs
from pyomo_fov._ledger.reached import Reached
from pyomo_fov._problems.qp import QP, row_label
from pyomo_fov._programs.extent import domain_of
from pyomo_fov._questions.later_bound import why_none
from pyomo_fov._questions.limit.answer import USEFUL
from pyomo_fov._recording.problem import VerificationProblem
from pyomo_fov._recording.recording import Recording
from pyomo_fov._theory.opening import opening_claims
from pyomo_fov._theory.theory import Theory
from pyomo_fov._tubes.cover import Pieces

_NEARLY = 5  # times the needed K
_RUNS, _LOOKS = 4, (0.5, 0.8, 1.0)  # the slowest runs, at these shares of the needed K
_MOST_ITERATIONS_AGAIN = 3_000
_NEAR = 3  # a row this many residuals from a limit counts as active
_ROWS_NAMED = 12


def shortfall(theory: Theory | None, pieces: Pieces | None, needed: int) -> list[str]:
    """Say why the proved K is far above the needed one."""
    if theory is None:
        return []
    if not theory.has_rate:
        return [f"No rate of convergence is proved, as {theory.reason}."]
    if theory.decays and not any(decay.bounds_residual for _, decay in theory.decays):
        return [f"The rate of convergence is of no use, as {why_none(theory)}."]
    lines = []
    if theory.derived and theory.contracts:
        gain = 1 - theory.derived.contraction.factor
        lines.append(
            f"With any of the limits active, an iteration is only sure to gain {100 * gain:.2g}%. "
            "A better proof must show which limits are never active together."
        )
    elif not theory.attraction:
        lines.append("The step never moves two runs apart, but is not sure to bring them closer.")
    aim = (_NEARLY if theory.contracts else USEFUL) * needed
    if pieces is not None and pieces.examined and pieces.worst > aim:
        share = min(math.floor(100 * pieces.share_within(aim)), 99)
        lines.append(
            f"After {pieces.examined:,} pieces, K={aim} is proved on "
            f"{f'about {share}%' if share else 'less than 1%'} of the set. A smaller set, fewer "
            "parameters or more time would raise that."
        )
    return lines


def provable_setting(
    problem: VerificationProblem, tolerance: float, deadline: Deadline
) -> tuple[float, int] | None:
    """Return the other rho for which the rate alone proves the least K, and that K."""
    origin = problem._origin
    if not isinstance(origin, Recipe) or "rho" not in origin.settings:
        return None
    found = []
    for factor in (10**0.5, 10**-0.5):
        rho, least = origin.settings["rho"], math.inf
        while not deadline.passed:
            rho = float(f"{rho * factor:.1g}")
            count = _proved_at_once(problem, rho, tolerance, deadline)
            if not count < least:
                break
            least = count
            found.append((int(count), rho))
    return (min(found)[1], min(found)[0]) if found else None


def _proved_at_once(
    problem: VerificationProblem, rho: float, tolerance: float, deadline: Deadline
) -> float:
    try:
        recording = Recording(rebuild(problem, rho=rho))
    except ProblemError:
        return math.inf
    domain = domain_of(problem, recording.opening, deadline)
    theory = Theory(recording, domain, np.inf, MAX_ITERATIONS, tolerance, deadline)
    claims = opening_claims(theory, deadline.share(0.1)) if theory.contracts else []
    return min((claim.bound.meets(tolerance) for claim in claims), default=math.inf)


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
