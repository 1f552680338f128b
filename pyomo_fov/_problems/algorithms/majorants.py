"""A rate bounds only a residual that is linear in the move, which a violation or a 1-norm is not.

So each carries a *majorant*: a part or a multiple of the KKT residual whose norm is never less.
For a user's own residual, such as `min(z, gradient)`, one is derived from the recorded step.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_fov._core.arrays import Indices
from pyomo_fov._core.margins import RECORDED_PAD
from pyomo_fov._graph.recording.problem import VerificationProblem, changed, parts_of
from pyomo_fov._graph.recording.recording import Recording
from pyomo_fov._graph.tracer.deviating import or_else
from pyomo_fov._graph.tracer.operations import Vector, stack
from pyomo_fov._graph.twins import MoveRows, move_rows
from pyomo_fov._problems.algorithms.inputs import Family
from pyomo_fov._problems.algorithms.measures import Residual
from pyomo_fov._problems.qp import QP

_MOST_SIGNALS = 1_000  # the search for twins takes their cube


@dataclass(frozen=True, eq=False)
class Majorised:
    """A problem's `residual`, with its majorant and the norm that is taken of that."""

    residual: Residual
    majorant: Residual
    norm: float

    def __call__(self, new: Any, old: Any, x: Vector, k: int) -> Any:
        return self.residual(new, old, x, k)


def majorised(
    measure: Any, residual: Residual, kkt: Residual, family: Family, loose: Indices | None
) -> Residual:
    """Give a measure's residual its majorant, if it has one. `loose` is as in `Method`."""
    if measure == "kkt_1norm":
        return Majorised(residual, _times_root_of_size(kkt), 2)
    if measure == "violation" and isinstance(family, QP):
        primal = _primal_part(residual, kkt, family.bounds_as_rows(), loose)
        return Majorised(residual, primal, np.inf)
    return residual


@dataclass(frozen=True, eq=False)
class _OfTheMove:
    """A residual whose bounds also cover the rest of its rows."""

    rows: MoveRows

    def __call__(self, new: Any, old: Any, x: Vector, k: int) -> Vector:
        before = stack(*map(np.ravel, parts_of(old)))
        entries = self.rows.matrix @ (stack(*map(np.ravel, parts_of(new))) - before)
        return or_else(entries, lambda: entries + self.rows.rest @ stack(1.0, x, before))


def majorant_of(
    problem: VerificationProblem, recording: Recording | None = None
) -> VerificationProblem | None:
    """Return the same runs, with a residual whose bounds hold for the problem's own too."""
    majorant: Residual | None
    # A residual can be put into another problem, where what is known of its method does not hold.
    is_as_built = problem._origin is not None and problem.norm == np.inf
    if is_as_built and isinstance(problem.residual, Majorised):
        majorant = problem.residual.majorant
        norm = problem.residual.norm
    else:
        majorant = _derived(problem, recording)
        norm = problem.norm
    return majorant and changed(
        problem, residual=majorant, norm=norm, rate=None, notes=(), drift=None, shift=None
    )


def _derived(problem: VerificationProblem, recording: Recording | None) -> Residual | None:
    """It pays by way of a rate, so the step must be the same for every `k`."""
    is_own = problem._origin is None and problem.residual is not None
    if not is_own or problem.rate is not None or problem.error is not None:
        return None
    recording = recording or Recording(problem, open_ended=True)
    graph = recording.start_graph
    is_small = max(recording.stage_size) <= _MOST_SIGNALS
    if recording.steady_from != 0 or graph.is_paired or recording.measure or not is_small:
        return None
    with np.errstate(all="ignore"):
        rows = move_rows(recording.stage(1), graph.state_signals)
    is_finite = rows is not None and all(np.isfinite(part).all() for part in rows)
    return _OfTheMove(rows) if rows is not None and is_finite else None


def _times_root_of_size(kkt: Residual) -> Residual:
    def residual(new: Any, old: Any, x: Vector, k: int) -> Vector:
        entries = stack(*parts_of(kkt(new, old, x, k)))
        return RECORDED_PAD * len(entries) ** 0.5 * entries

    return residual


def _primal_part(violation: Residual, kkt: Residual, rows: QP, loose: Indices | None) -> Residual:
    """A loose row is within its entry of a point between its limits. `z` keeps to the others."""
    is_limited = np.isfinite(rows.l) | np.isfinite(rows.u)

    def residual(new: Any, old: Any, x: Vector, k: int) -> Any:
        z = parts_of(new)[0]
        entries = stack(*parts_of(kkt(new, old, x, k)))[len(z) :]
        named = np.arange(len(entries)) if loose is None else loose
        limited = np.flatnonzero(is_limited[named])
        parts = [entries[limited]] if len(limited) else []
        kept = np.abs(rows.A[np.setdiff1d(np.flatnonzero(is_limited), named)]).sum(axis=1)
        is_power_of_two = np.frexp(kept)[0] == 0.5
        if not is_power_of_two.all():  # a limit was rounded when it was divided
            return violation(new, old, x, k)
        if len(kept):  # this entry is 0, but its bound covers the error in z
            parts.append(kept.max() * or_else(0.0 * z[:1], lambda: 0.0 * z[:1], z))
        return stack(*parts)

    return residual
