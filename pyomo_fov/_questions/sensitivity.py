"""How far from the optimum a point with a small KKT residual can be.

A built-in algorithm's `z` is the exact optimum of a QP whose cost and limits are off by its
residual. So whatever bounds the residual also bounds the distance, for any number of parameters.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_fov._algorithms.method import Method
from pyomo_fov._core.arrays import Array, Indices
from pyomo_fov._core.deadline import Deadline
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.sets import Polyhedron
from pyomo_fov._problems.forms import width_range
from pyomo_fov._problems.qp import QP
from pyomo_fov._questions.explicit import whitening
from pyomo_fov._rates.fit import BoxNorm
from pyomo_fov._rates.stated import hessian
from pyomo_fov._theory.slater import room_in

Sensitivity = Callable[[Array], Array]  # from bounds on the residual to bounds on the distance

_PAD = 1.01  # covers the rounding of inverses of the condition below
_LARGEST_CONDITION = 1e8


def sensitivity(
    method: Method, parameters: Polyhedron, chosen: Indices, deadline: Deadline
) -> Sensitivity | None:
    """Return the least of the bounds that apply, if any does."""
    family, P = method.family, hessian(method.family)
    keeps_to_limits = "y" not in method.state and "v" not in method.state
    if len(P) != method.state["z"]:  # a Lasso that is run as a larger QP
        return None
    rows = family.bounds_as_rows() if isinstance(family, QP) and not keeps_to_limits else None
    bounds = [] if rows is None else [_by_limits(rows, parameters, chosen)]
    try:
        T, _ = whitening(P)
    except ProblemError:
        pass
    else:
        linear = _by_independence(P, T, rows, chosen)
        bounds.append(
            linear if linear or rows is None else _by_room(rows, parameters, chosen, deadline)
        )
    found = [bound for bound in bounds if bound is not None]
    if not found:
        return None
    return lambda residuals: np.min([bound(residuals) for bound in found], axis=0)


def _by_independence(P: Array, T: Array, rows: QP | None, chosen: Indices) -> Sensitivity | None:
    """With independent rows, a shift of `z` undoes that of the limits, and only the cost is off.

    For `T'PT = I`, a cost that is off by `g` moves `z[i]` by at most `|T[i]| |T'g|`.
    """
    shift: Array = np.zeros((len(P), 0))
    if rows is not None:
        A = rows.A[np.isfinite(rows.l) | np.isfinite(rows.u)]
        if len(A) > len(P) or (len(A) and not np.linalg.cond(A) < _LARGEST_CONDITION):
            return None
        shift = np.linalg.pinv(A, rcond=0.0).astype(float)
    cost = _of_unit_box(T.T) + _of_unit_box(T.T @ P @ shift)
    gain = (np.linalg.norm(T, axis=1) * cost + np.abs(shift).sum(axis=1))[chosen].max()
    return lambda residuals: _PAD * gain * residuals


def _by_room(
    rows: QP, parameters: Polyhedron, chosen: Indices, deadline: Deadline
) -> Sensitivity | None:
    """Otherwise `d'Pd <= g'd + residual * (|y|_1 + |y*|_1)`, and room in the rows bounds those."""
    if (room := room_in(rows, parameters, deadline)) is None:
        return None
    least, gain = room.in_rows.min(), np.linalg.norm(room.T[chosen], axis=1).max()
    of_cost = _of_unit_box(room.T.T)

    def bound(residuals: Array) -> Array:
        small = np.minimum(residuals, least / 2)
        push = of_cost * small
        multipliers = (room.distance**2 + 2 * (room.distance + push) ** 2) / (2 * least)
        return np.where(
            residuals <= small, _PAD * gain * (push + np.sqrt(small * multipliers)), np.inf
        )

    return bound


def _by_limits(rows: QP, parameters: Polyhedron, chosen: Indices) -> Sensitivity | None:
    """Both points are within a variable's own limits, give or take the residual."""
    sizes = np.abs(rows.A[:, chosen]) * (np.count_nonzero(rows.A, axis=1) == 1)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        widths = np.where(sizes > 0, width_range(rows, parameters)[1][:, None] / sizes, np.inf)
    if not len(widths) or not np.isfinite(widths.min(axis=0)).all():
        return None
    width, gain = (
        widths.min(axis=0).max(),
        1 / np.take_along_axis(sizes, widths.argmin(axis=0)[None], 0).min(),
    )
    return lambda residuals: (1 + 1e-9) * (width + gain * residuals)


def _of_unit_box(matrix: Array) -> float:
    return float(BoxNorm(matrix)(np.ones(matrix.shape[1]))) if matrix.size else 0.0
